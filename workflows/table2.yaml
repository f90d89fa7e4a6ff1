# The setting of Table 2 of Hanks, Hooten & Alldredge (2015). Run it with `python workflows/table2.py`.
catalog: ../data_catalog.yaml
telemetry: lions
animals: [AM80]
start: 2011-03-27 02:00
end: 2011-04-10 04:00
grid: {like: not_forest}
imputation: {model: ctcrw, draws: 5, step: 6min, error_sd: 2.5}
drivers:
  not_forest: {kind: location, raster: not_forest}
  to_kill: {kind: toward_features, features: kill_sites}
  to_mother: {kind: toward_animal, animal: AF79}
methods: [rubin, group_lasso]
lasso: {penalties: 20}
intervals: model  # as in the paper. Without this line they are robust
seed: 1
