import pickle
from dataclasses import replace

import numpy as np
import pytest

import nmar_jax as nj
from nmar_jax.replicate.running.job import run_serially
from nmar_jax.replicate.running.runner import run_batches
from nmar_jax.studies import model_run as module

MODEL = nj.ClusterModel(outcome="y ~ x", mechanism="response_rate", chains=1, warmup=30, draws=120, imputations=20)
SCENARIO = nj.scenarios.TwoStageClusters(mechanism="mar")


@pytest.fixture(scope="module")
def ran():
    """The study, and the jobs that it gave the runner."""
    jobs = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, "run_batches", lambda job, *rest: jobs.append(job) or run_batches(job, *rest))
        return nj.simulate(SCENARIO, {"rerr": MODEL}, 96, seed=1, grid={"mechanism": ["mar", "outcome"]}), jobs


def test_the_model_is_right_under_its_mechanism_and_fails_under_another(ran):
    table = ran[0].table
    right, wrong = (table.loc[mechanism, "rerr", "mean"] for mechanism in ("mar", "outcome"))
    assert not table["failed"].any()
    assert abs(right["bias"]) < 3 * right["bias_mcse"]
    assert right["mean_se"] == pytest.approx(right["empirical_se"], rel=0.2)
    assert right["coverage"] > 0.88
    assert wrong["bias"] == pytest.approx(3.08, abs=0.6)
    assert ran[0].tests.loc[("outcome", "rerr", "mar"), "rejected"] > 0.9


@pytest.mark.slow
def test_a_replicate_that_overflows_its_arrays_gets_the_same_answer(ran):
    job, replicates = ran[1][0], np.array([5, 2])
    expected, cramped = run_serially(job, replicates), run_serially(replace(job, clusters=7, chunk_size=1), replicates)
    np.testing.assert_allclose(cramped["estimate"], expected["estimate"], rtol=1e-7)
    np.testing.assert_allclose(expected["estimate"][:, 0], ran[0].draws.loc["mar", "rerr", "mean"]["estimate"][[5, 2]])


def test_the_job_survives_pickling(ran):
    job, replicates = ran[1][0], np.arange(3)
    np.testing.assert_array_equal(
        run_serially(pickle.loads(pickle.dumps(job)), replicates)["se"], run_serially(job, replicates)["se"]
    )


def test_what_cannot_be_batched_is_refused():
    with pytest.raises(nj.NmarError, match="cannot batch NUTS"):
        nj.simulate(SCENARIO, replace(MODEL, sampler="nuts"), 2, seed=1)
    with pytest.raises(nj.NmarError, match="no bootstrap"):
        nj.simulate(SCENARIO, MODEL, 2, seed=1, bootstrap=10)
