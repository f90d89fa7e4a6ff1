"""Variances that hold when the model is wrong, from what a fit leaves unexplained."""
