"""From a matrix to triangular factors."""
