"""Points of a radial kernel, each regressed on a few neighbours in place of all other points (Vecchia 1988)."""
