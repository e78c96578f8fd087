"""From a matrix to checked factors, and what that costs."""
