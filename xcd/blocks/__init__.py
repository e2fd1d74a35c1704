"""The only place that builds dask graphs: halos, reductions, samples and stitching."""
