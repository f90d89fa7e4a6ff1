"""A study's data on one grid, and the animals that can be fitted."""
