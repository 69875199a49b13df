import warnings
from functools import partial

import numpy as np
import pytest
from samples import CALIBRATION, CHANG_KOTT, LIKELIHOOD, simulated

import nmar_jax as nj
from nmar_jax.core.solvers.optimisers import optimiser_for
from nmar_jax.core.solvers.search import _starts

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)
    import jaxopt

SURVEY = nj.Survey(simulated(), "y", weights="w")
CASES = {
    "lbfgs on a profile": (LIKELIHOOD, "lbfgs"),
    "lbfgs with a metric": (CHANG_KOTT, "lbfgs"),
    "jaxopt minimiser": (CALIBRATION, partial(jaxopt.BFGS, tol=1e-9)),
    "jaxopt least squares": (CALIBRATION, partial(jaxopt.GaussNewton, tol=1e-9)),
}


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(("model", "solver"), CASES.values(), ids=CASES)
def test_other_solvers_reach_newtons_solution_by_themselves(model, solver):
    newton = nj.fit(model, SURVEY)
    np.testing.assert_allclose(nj.fit(model, SURVEY, solver=solver).params, newton.params, atol=1e-8)

    solved = newton._solved
    start = np.asarray(_starts(solved.point.problem, solved.point.multiplicity))[0]
    alone = optimiser_for(solver)(solved.point.problem, solved.point.multiplicity, start)
    np.testing.assert_allclose(alone, solved.solution.params[:3], atol=1e-5)


@pytest.mark.parametrize("solver", ["bfgs", jaxopt.BFGS(np.sum), jaxopt.FixedPointIteration])
def test_an_unusable_solver_is_refused(solver):
    with pytest.raises(nj.NmarError, match="jaxopt"):
        nj.fit(CALIBRATION, SURVEY, solver=solver)
