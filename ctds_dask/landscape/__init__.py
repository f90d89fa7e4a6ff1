"""Rasters and features to one grid, read by chunk."""
