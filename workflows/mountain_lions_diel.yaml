# Figure 3 of Hanks, Hooten & Alldredge (2015): each driver's effect by time of day, under the Bayesian lasso.
# As in the paper, the intercept does not vary, and the run warns of it.
catalog: ../data_catalog.yaml
telemetry: lions
animals: [AM80]
start: 2011-03-27 02:00
end: 2011-04-17 02:00
grid: {like: not_forest}
imputation: {model: ctcrw, draws: 50, step: 6min, error_sd: 2.5}
drivers:
  not_forest: {kind: location, raster: not_forest, varying: &diel {period: 24h, knots: 6h}}
  to_kill: {kind: toward_features, features: kill_sites, varying: *diel}
  to_mother: {kind: toward_animal, animal: AF79, varying: *diel}
  persistence: {kind: persistence, varying: *diel}
methods: [rubin, group_lasso, mi_group_lasso, bayes_lasso]
intervals: model  # as in the paper. Without this line they are robust
seed: 1
