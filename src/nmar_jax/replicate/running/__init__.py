"""Running chunks of replicates on threads or on Dask workers."""
