"""A sample of JAX's random stream, by which a checkpoint notices that a seed no longer gives the same draws."""

import math
from collections.abc import Collection, Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array, random

from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.compile.programs import program
from nmar_jax.replicate.resampling.schemes import seed_key

Stream = dict[str, float]
"""By distribution, a weighted sum of some draws."""

RESAMPLING = ("bits", "binomial", "rademacher")
"""What the bootstrap of units draws from."""
DISTRIBUTIONS = (*RESAMPLING, "uniform", "normal", "exponential", "bernoulli", "permutation", "poisson", "gamma")
"""What any scheme, model or scenario of this package draws from."""

_COUNT = 33


@program
def _draws(seed: Array, wanted: dict[str, None]) -> dict[str, Array]:
    """Draw from the wanted distributions, under a key derived as a replicate's is. Only those are compiled."""
    shape = (3, _COUNT // 3)
    key = random.split(random.fold_in(seed, 7), 3)[2]
    # These span the ranges in which a sampler changes its algorithm.
    sizes = np.geomspace(0.2, 500, _COUNT)
    arguments: dict[str, tuple[object, ...]] = {
        "bernoulli": (0.4, shape),
        "permutation": (_COUNT,),
        "binomial": (np.ceil(sizes), 0.3),
        "poisson": (sizes,),
        "gamma": (sizes,),
    }
    draws = {name: getattr(random, name)(key, *arguments.get(name, (shape,))) for name in wanted if name != "bits"}
    if "bits" in wanted:
        # A remainder depends on every bit, where a float would keep only the highest.
        widths = jnp.uint32, jnp.uint64
        draws["bits"] = sum((random.bits(key, shape, width) % 65521).astype(float) for width in widths)
    return draws


@in_float64
def current_stream(distributions: Collection[str]) -> Stream:
    if not distributions:
        return {}
    weights = np.sqrt(np.arange(2, _COUNT + 2))
    draws = _draws(seed_key(2**40 + 1), dict.fromkeys(distributions))
    return {name: float(weights @ np.ravel(values).astype(float)) for name, values in draws.items()}


def distributions_of(run: Mapping[str, object]) -> tuple[str, ...]:
    """Name the distributions that a run may draw from."""
    if run.get("seed") is None:
        return ()
    return RESAMPLING if run.get("kind") == "units" else DISTRIBUTIONS


def changed_since(recorded: Mapping[str, float]) -> list[str]:
    """Return the distributions whose draws now differ by more than two machines' rounding."""
    now = current_stream([name for name in recorded if name in DISTRIBUTIONS])
    return [name for name, value in recorded.items() if not math.isclose(now.get(name, math.nan), value, rel_tol=1e-9)]
