"""One file a method: what it takes, what it costs, its solver."""
