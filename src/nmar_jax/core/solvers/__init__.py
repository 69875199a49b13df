"""Solvers that run under `jit` and `vmap`, and that report failure as a status."""
