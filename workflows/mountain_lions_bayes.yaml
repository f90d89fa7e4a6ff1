# The Bayes row of Table 1 of Hanks, Hooten & Alldredge (2015): 20,000 draws, each from a path of its own.
catalog: ../data_catalog.yaml
telemetry: lions
animals: [AM80]
start: 2011-03-27 02:00
end: 2011-04-17 02:00
grid: {like: not_forest}
imputation: {model: ctcrw, draws: 50, step: 6min, error_sd: 2.5}
drivers:
  not_forest: {kind: location, raster: not_forest}
  to_kill: {kind: toward_features, features: kill_sites}
  to_mother: {kind: toward_animal, animal: AF79}
  persistence: {kind: persistence}
methods: [rubin, bayes]
bayes: {draws: 20000}
intervals: model  # as in the paper. Without this line they are robust
seed: 1
