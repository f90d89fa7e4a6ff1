# Eight fishers near Albany, New York (S. LaPoint), from the raw Movebank export and three mismatched rasters.
catalog: ../data_catalog.yaml
telemetry: fishers
timezone: America/New_York
grid: {resolution: 100}
imputation: {model: ctcrw, draws: 10, step: 1min, error_sd: 15}
drivers:
  land_use: {kind: location, raster: land_use}
  uphill: {kind: gradient, raster: elevation}
  human_density: {kind: location, raster: human_density, standardize: true}
  persistence: {kind: persistence}
methods: [rubin, group_lasso]
seed: 1
