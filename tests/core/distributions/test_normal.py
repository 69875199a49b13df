import jax
import mpmath
import numpy as np
import pytest

from nmar_jax.core.distributions import normal

POINTS = np.concatenate([np.linspace(-8, 8, 321), -np.geomspace(8, 37, 20), np.geomspace(8, 37, 20)])
FAR = -np.geomspace(37, 1e6, 20)


@pytest.mark.usefixtures("float64")
def test_the_normal_law_is_right_to_rounding_in_both_tails():
    with mpmath.workdps(400):
        cases = (
            (normal.cdf, mpmath.ncdf, POINTS),
            (normal.log_cdf, lambda x: mpmath.log(mpmath.ncdf(x)), np.append(POINTS, FAR)),
            (normal.mills, lambda x: mpmath.npdf(x) / mpmath.ncdf(x), np.append(POINTS, FAR)),
        )
        for ours, exact, points in cases:
            error = np.abs(np.asarray(ours(points)) / np.array([float(exact(mpmath.mpf(x))) for x in points]) - 1)
            # Rounding the argument's square costs the second term, and XLA's own log1p is off by up to 3e-14.
            assert np.all(error < (5e-14 if ours is normal.log_cdf else 5e-15) + 2e-16 * np.minimum(points**2, 1400))
    np.testing.assert_array_equal(normal.cdf(np.array([-np.inf, np.inf, np.nan])), [0, 1, np.nan])


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(("x", "other"), [(0.3, -1.2), (-2.0, 4.0), (0.0, 0.0), (-60.0, -61.5), (45.0, 44.0)])
def test_a_ratio_of_chances_and_its_slopes_are_right_where_both_underflow(x, other):
    with mpmath.workdps(60):
        ratio = mpmath.ncdf(x) / mpmath.ncdf(other)
        exact = ratio, ratio * mpmath.npdf(x) / mpmath.ncdf(x), -ratio * mpmath.npdf(other) / mpmath.ncdf(other)
    value, slopes = jax.value_and_grad(normal.cdf_ratio, (0, 1))(x, other)
    np.testing.assert_allclose([value, *slopes], list(map(float, exact)), rtol=1e-12)
