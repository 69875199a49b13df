"""These scripts check on simulated data that intervals cover and that samplers agree."""
