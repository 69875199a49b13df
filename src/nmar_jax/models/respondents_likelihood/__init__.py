"""The respondents' likelihood of Pfeffermann and Sikov (2011)."""
