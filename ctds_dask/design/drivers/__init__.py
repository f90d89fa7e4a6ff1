"""Drivers. A new one is a subclass of `Driver`, which registers its `kind` when its module is imported."""

from ctds_dask.design.drivers import fields, places, product, rasters, selection, table_value, targets
from ctds_dask.design.drivers.base import DirectionalDriver, Driver, Needs, Surroundings

__all__ = [
    "DirectionalDriver",
    "Driver",
    "Needs",
    "Surroundings",
    "fields",
    "places",
    "product",
    "rasters",
    "selection",
    "table_value",
    "targets",
]
