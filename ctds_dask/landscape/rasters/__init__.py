"""A user's raster files, as they are."""
