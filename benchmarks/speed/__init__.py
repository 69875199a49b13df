"""These scripts measure time and memory, beside peers in R and NumPy."""
