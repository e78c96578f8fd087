"""The mathematics on tiles; no files, threads or printing."""
