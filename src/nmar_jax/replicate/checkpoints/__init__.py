"""Folders of finished replicates, from which a run resumes."""
