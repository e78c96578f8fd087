"""From the factors to the inverse, its parts, or a solution."""
