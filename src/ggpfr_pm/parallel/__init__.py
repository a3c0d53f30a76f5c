"""Running work over the chunks, on threads or on a Dask cluster."""
