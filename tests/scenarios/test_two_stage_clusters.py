import numpy as np
import pandas as pd
import pytest

import nmar_jax as nj

Clusters = nj.scenarios.TwoStageClusters


def test_a_sample_has_equal_weights_and_the_same_units_before_deletion():
    sample, whole = (Clusters(complete=complete).sample(1, 3).data for complete in (False, True))
    assert sample["cluster"].value_counts().sort_index().to_dict() == dict.fromkeys(range(20), 10)
    assert np.ptp(sample["weight"]) < 1e-9
    assert whole["y"].notna().all()
    pd.testing.assert_frame_equal(sample, whole.assign(y=whole["y"].where(sample["y"].notna())))


@pytest.mark.parametrize("mechanism", ["mcar", "mar", "cluster", "mixed", "outcome"])
@pytest.mark.parametrize(("mean", "propensity"), [("fixed_slope", "linear"), ("cubic", "cubic")])
def test_about_sixty_percent_respond_and_the_sample_mean_is_unbiased(mechanism, mean, propensity):
    scenario = Clusters(mechanism=mechanism).with_parameters(mean=mean, propensity=propensity)
    rates = [scenario.sample(2, replicate).data["y"].notna().mean() for replicate in range(12)]
    means = [scenario.sample(2, replicate, complete=True).data["y"].mean() for replicate in range(12)]
    truth = scenario.truth(2)["mean"]
    assert np.mean(rates) == pytest.approx(0.6, abs=0.08)
    assert truth == pytest.approx(15, abs=2.5)
    assert np.mean(means) == pytest.approx(truth, abs=4 * np.std(means) / np.sqrt(12))


def test_unknown_settings_are_refused():
    with pytest.raises(nj.NmarError, match="mechanism='oni' is not known"):
        Clusters(mechanism="oni")
    with pytest.raises(nj.NmarError, match="Did you mean 'delta'"):
        Clusters().with_parameters(delt=1.0)
