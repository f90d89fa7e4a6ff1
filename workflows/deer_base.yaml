# A candidate of docs/start/worked-example.md: does the red deer use forest more than open ground?
catalog: ../data_catalog.yaml
telemetry: deer
grid: {resolution: 200, crs: "EPSG:3035"}
imputation: {error_sd: 10, draws: 3}
drivers:
  forest: {kind: location, raster: deer_forest}
  select_forest: {kind: selection, raster: deer_forest}
methods: [exact]
exact: {states: 2}
