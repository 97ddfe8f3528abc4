"""Stand-ins for the functions of other libraries. See `tensketch.compat.tensorly`."""
