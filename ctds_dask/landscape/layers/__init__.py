"""Rasters warped to the grid, stored as Zarr and read by chunk."""
