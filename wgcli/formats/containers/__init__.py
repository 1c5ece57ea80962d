"""Readers of the formats whose arrays are kept in HDF5, netCDF or MATLAB's files."""
