"""Tiles in memory and on disk, and what lets a job continue from them."""
