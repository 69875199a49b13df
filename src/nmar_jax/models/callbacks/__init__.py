"""Callbacks: early and late respondents share the outcome's coefficient."""
