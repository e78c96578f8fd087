"""Where a result goes."""
