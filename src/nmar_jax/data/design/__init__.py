"""A survey's sampling design, as its columns describe it."""
