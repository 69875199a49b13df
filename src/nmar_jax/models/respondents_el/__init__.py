"""The respondents' empirical likelihood of Pfeffermann, Preminger and Sikov (2025)."""
