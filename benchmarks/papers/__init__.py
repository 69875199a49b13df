"""These scripts rerun the papers' simulations, beside the published figures."""
