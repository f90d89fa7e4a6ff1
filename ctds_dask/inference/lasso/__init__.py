"""The lasso and the group lasso on stacked imputations, as a map-reduce over animals.

`score` is the map: it turns one animal's rows into losses, gradients and p × p Hessians, for many penalties
and folds at once. `path` is the driver, and sees only their sums.
"""
