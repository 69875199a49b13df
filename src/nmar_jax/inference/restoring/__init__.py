"""This folder takes a result apart into plain values and builds it again, for files and for pickle."""
