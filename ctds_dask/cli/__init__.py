"""The command line. Heavy modules are imported inside the commands, so that `--help` is quick."""

from ctds_dask.cli.program import app, main

__all__ = ["app", "main"]
