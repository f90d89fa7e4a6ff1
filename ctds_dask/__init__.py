"""What drives animal movement: the continuous-time discrete-space (CTDS) model on Dask.

The names in `__all__` are the public API. Each is imported on first use, so that `ctds --help` is quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ctds_dask import plots
    from ctds_dask.commands.check import check
    from ctds_dask.commands.compare.compare import compare
    from ctds_dask.commands.connect.connect import connect
    from ctds_dask.commands.delayed.graphs import delayed
    from ctds_dask.commands.forecast.forecast import forecast
    from ctds_dask.commands.maps.make import make_maps
    from ctds_dask.commands.ranges.ranges import ranges
    from ctds_dask.commands.results import Results, open_results
    from ctds_dask.commands.run import calibrate, run
    from ctds_dask.commands.simulation.simulate import simulate
    from ctds_dask.commands.stages import Stages
    from ctds_dask.design.drivers import DirectionalDriver, Driver, Needs
    from ctds_dask.design.fix_clusters import find_clusters
    from ctds_dask.errors import CtdsError, InputError
    from ctds_dask.runs.status import status

_HOMES = {
    "CtdsError": "errors",
    "DirectionalDriver": "design.drivers",
    "Driver": "design.drivers",
    "InputError": "errors",
    "Needs": "design.drivers",
    "Results": "commands.results",
    "Stages": "commands.stages",
    "calibrate": "commands.run",
    "check": "commands.check",
    "compare": "commands.compare.compare",
    "connect": "commands.connect.connect",
    "delayed": "commands.delayed.graphs",
    "find_clusters": "design.fix_clusters",
    "forecast": "commands.forecast.forecast",
    "make_maps": "commands.maps.make",
    "open_results": "commands.results",
    "ranges": "commands.ranges.ranges",
    "run": "commands.run",
    "simulate": "commands.simulation.simulate",
    "status": "runs.status",
}
__all__ = [
    "CtdsError",
    "DirectionalDriver",
    "Driver",
    "InputError",
    "Needs",
    "Results",
    "Stages",
    "calibrate",
    "check",
    "compare",
    "connect",
    "delayed",
    "find_clusters",
    "forecast",
    "make_maps",
    "open_results",
    "plots",
    "ranges",
    "run",
    "simulate",
    "status",
]


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module("ctds_dask.plots")
    if name == "__version__":
        return import_module("importlib.metadata").version("ctds-dask")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
