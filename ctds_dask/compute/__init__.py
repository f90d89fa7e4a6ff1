"""Dask and clusters. Nothing here knows of animals."""
