"""Matrices in and out, one file a format, behind the interface in `source`."""
