import numpy as np

from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.statistics import Quantiles


@in_float64
def test_quantiles_over_atoms_are_exact_on_any_scale():
    atoms, seen = np.array([[-1e300, -2.0], [1e-200, np.inf]]), np.array([0.0, 3.0, -1e-9, 7.0])
    ordered = np.sort(np.append(atoms, seen))
    observed = Quantiles(seen, np.zeros(4, int), 1, np.argsort(seen), (np.arange(8)[None] + 0.5) / 8)
    imputed = Quantiles(None, np.zeros(2, int), 1, None, observed.probabilities)
    np.testing.assert_array_equal(observed.with_atoms(np.ones(4), imputed, atoms, np.ones((2, 2))), ordered)
