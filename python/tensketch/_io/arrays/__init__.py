"""The files that hold arrays: NumPy, MATLAB, HDF5, netCDF and Zarr."""
