"""How well a fitted chain predicts fixes that it was not fitted to."""
