"""This layer keeps fits, replicates and studies in files."""
