"""Numba and NumPy on plain arrays. Kernels are serial and release the GIL; dask supplies the parallelism."""
