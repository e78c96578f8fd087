"""Solvers around a solver."""
