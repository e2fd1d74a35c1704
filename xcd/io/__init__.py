"""Rasters, vectors and model files, in and out."""
