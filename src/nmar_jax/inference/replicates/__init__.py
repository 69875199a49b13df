"""A fit's bootstrap, jackknife and tests of fit."""
