"""Tables, triangles and lists of entries in text."""
