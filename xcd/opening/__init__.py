"""From what a user gives, whether files, products or xarray objects, to images on one grid."""
