"""Sums of a kernel over many points in the plane, in O(m) steps (Fong and Darve 2009)."""
