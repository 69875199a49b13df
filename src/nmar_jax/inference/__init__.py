"""From a solution to estimates, standard errors and tests."""
