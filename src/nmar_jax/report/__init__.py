"""Results in forms meant for other programs."""
