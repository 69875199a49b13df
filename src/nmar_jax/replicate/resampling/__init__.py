"""Where each replicate's data come from."""
