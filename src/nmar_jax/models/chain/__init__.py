"""A model followed by steps that calibrate or trim its weights."""
