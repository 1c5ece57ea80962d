"""Readers of the formats that are kept in HDF5 or netCDF."""
