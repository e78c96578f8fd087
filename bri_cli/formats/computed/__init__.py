"""Matrices whose entries are computed on demand."""
