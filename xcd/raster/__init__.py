"""The data model: grids, coordinates, images and results."""
