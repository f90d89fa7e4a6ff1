"""`ctds_dask.delayed`: the pipeline as Dask graphs that a user holds."""
