"""What is gathered from the input, and how results are held against it."""
