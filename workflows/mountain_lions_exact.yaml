# The lion of mountain_lions.yaml, with behavioural states and robust intervals. Fixes 4 h apart hardly show persistence.
catalog: ../data_catalog.yaml
telemetry: lions
animals: [AM80]
start: 2011-03-27 02:00
end: 2011-04-17 02:00
grid: {resolution: 200, crs: "EPSG:26713"}
imputation: {model: ctcrw, draws: 50, step: 6min, error_sd: 2.5}
drivers:
  not_forest: {kind: location, raster: not_forest}
  to_kill: {kind: toward_features, features: kill_sites}
  to_mother: {kind: toward_animal, animal: AF79}
methods: [rubin, exact]
exact: {approximate: false}
seed: 1
