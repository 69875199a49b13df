"""Means, totals and the other population quantities, with their intervals."""
