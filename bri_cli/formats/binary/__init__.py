"""Binary formats other than HDF5, and arrays in memory."""
