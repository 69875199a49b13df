"""This package reads a survey's sampling design from its columns."""
