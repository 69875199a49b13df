"""These scripts measure the package. Run each from the checkout, as `python -m benchmarks.speed.waiting`."""
