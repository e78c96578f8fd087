"""Text that lists a matrix entry by entry."""
