"""Rasters that are computed from others, on their own pixels, as they are read."""
