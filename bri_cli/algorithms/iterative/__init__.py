"""Methods that only multiply by the matrix, or by its inverse."""
