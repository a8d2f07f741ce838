"""Where work runs: threads or a Dask cluster, within a memory budget, with checkpoints."""
