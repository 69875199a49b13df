"""What a fit reports about its Markov chains."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class ChainDiagnostics:
    status: str
    """"converged", or "poorly_mixed" if any transition diverged, or if an earlier release saved unmixed chains."""
    r_hat: float
    """The largest over the parameters."""
    effective_draws: float
    """The fewest over the parameters."""
    divergences: int
    """Of NUTS."""
    degrees_of_freedom: float
    """Of the design, for complete data."""
