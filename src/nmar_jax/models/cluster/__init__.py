"""Yuan and Little's (2008) random-effects models, with their samplers."""
