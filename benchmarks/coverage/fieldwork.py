"""Whether the intervals of the methods that use the fieldwork cover the truth, and how they fail. All is simulated.

python -m benchmarks.coverage.fieldwork
"""

import warnings

import numpy as np
import pandas as pd

import nmar_jax as nj
from benchmarks.harness import arguments, describe_machine, show
from nmar_jax.scenarios import AreaRates, RefreshedPanel, RepeatedCalls

POOLED = nj.Callbacks(response="x + y", attempt="attempt")
EACH = nj.Callbacks(response="x + y", attempt="attempt", phases="each")
AREAS = nj.Calibration(response="log(income)", auxiliary="C(area)", weighting="group_sizes")
PANEL = nj.Calibration(response="before + after", auxiliary="before + after")
OF = {"mean": None, "product": "before * after", "change": "after - before"}

CASES = {
    "two attempts": (POOLED, RepeatedCalls(n=4000)),
    "two attempts, 1,000 units": (POOLED, RepeatedCalls(n=1000)),
    "two attempts, few late answers": (POOLED, RepeatedCalls(n=4000, fall=1.5)),
    "two attempts, hardly any late": (POOLED, RepeatedCalls(n=1000, fall=2.5)),
    "two attempts, difference 0.2": (POOLED, RepeatedCalls(n=4000, difference=0.2)),
    "four attempts": (EACH, RepeatedCalls(n=4000, attempts=4, gamma_0=-0.7, fall=0.5)),
    "four attempts, difference 0.6": (EACH, RepeatedCalls(n=4000, attempts=4, gamma_0=-0.7, fall=0.5, difference=0.6)),
    "four attempts, pooled": (POOLED, RepeatedCalls(n=4000, attempts=4, gamma_0=-0.7, fall=0.5)),
    "areas": (AREAS, AreaRates()),
    "areas that are alike": (AREAS, AreaRates(between=0.05)),
    "areas with their own effect": (AREAS, AreaRates(area_effect=-0.5)),
    # A panel's mean is the refreshment sample's under any model, so most of these cases take a product of both waves.
    "refreshment": (PANEL, RefreshedPanel(), "product"),
    "refreshment, 100 fresh units": (PANEL, RefreshedPanel(n=1000, fresh=100), "product"),
    "refreshment, and few dropouts": (PANEL, RefreshedPanel(n=1000, fresh=100, gamma_0=2.5), "product"),
    "refreshment, interaction 0.5": (PANEL, RefreshedPanel(interaction=0.5), "product"),
    "refreshment, biased by 0.1": (PANEL, RefreshedPanel(bias=0.1), "change"),
}


def measured(model: object, scenario: nj.Scenario, quantity: str = "mean", *, samples: int) -> dict[str, float]:
    """Fit each sample as a user would, so that the interval is the default one."""
    rows = []
    for seed in range(samples):
        try:
            fit = nj.fit(model, scenario.sample(seed=seed))
        except nj.NmarError:
            continue
        mean, tests = fit.mean(OF[quantity]), fit._tests()
        rejects = tests["overidentification"].p_value < 0.05 if "overidentification" in tests else np.nan
        rows.append((mean.estimate, *mean.ci, fit._robust.is_needed, rejects))
    estimate, low, high, is_robust, rejects = np.array(rows, float).T
    truth = scenario.truth(seed=1)[quantity]
    return {
        "refused": samples - len(rows),
        "bias / sd": (estimate.mean() - truth) / estimate.std(),
        "covers, %": 100 * np.mean((low <= truth) & (truth <= high)),
        "robust, %": 100 * is_robust.mean(),
        "test rejects, %": 100 * rejects.mean(),
    }


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--only", default="", help="the cases whose names have this text")
    asked = parser.parse_args()
    warnings.simplefilter("ignore", nj.NmarWarning)
    describe_machine()
    found = {name: measured(*case, samples=asked.samples) for name, case in CASES.items() if asked.only in name}
    show(
        f"The default 95% interval in {asked.samples} samples",
        pd.DataFrame(found).T,
        1,
    )
