"""The workers of `parallel`, on dask.distributed."""
