"""Fields, and how they become dask graphs and are run."""
