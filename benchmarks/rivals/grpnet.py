"""Reads the arrays that benchmarks/lasso.py wrote to this folder, writes adelie's path, and prints the seconds."""

import time

import adelie
import numpy as np

z, tau, fold, penalties, bounds = map(np.fromfile, ("z", "tau", "fold", "lambda", "bounds"))
x = np.fromfile("x").reshape(-1, len(z)).T


def fit(rows):
    return adelie.grpnet(
        np.asfortranarray(x[rows]),
        adelie.glm.poisson(z[rows]),
        groups=bounds[:-1].astype(int),
        offsets=np.log(tau[rows]),
        lmda_path=penalties,
        early_exit=False,
        progress_bar=False,
    )


began = time.process_time()
fit(slice(None)).betas.toarray().tofile("theta")
for held_out in np.unique(fold):
    fit(fold != held_out)
print(time.process_time() - began)
