"""Taking a result apart into plain values and building it again, for files and for pickle."""
