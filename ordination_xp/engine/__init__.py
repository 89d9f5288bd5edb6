"""Runs a function over batches, on threads, devices or Dask. Nothing here knows an ordination."""
