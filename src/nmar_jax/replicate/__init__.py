"""The batch runner and the resampling schemes that feed it."""
