"""Whether the intervals of the methods that use the fieldwork cover the truth, and how they fail. All is simulated.

python -m benchmarks.coverage.fieldwork
"""

import warnings

import jax
import jax.numpy as jnp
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
    "two attempts, few and steep": (POOLED, RepeatedCalls(n=1000, fall=2.5, gamma_y=-1.2)),
    "two attempts, difference 0.2": (POOLED, RepeatedCalls(n=4000, difference=0.2)),
    "four attempts": (EACH, RepeatedCalls(n=4000, attempts=4, gamma_0=-0.7, fall=0.5)),
    "four attempts, difference 0.6": (EACH, RepeatedCalls(n=4000, attempts=4, gamma_0=-0.7, fall=0.5, difference=0.6)),
    "four attempts, pooled": (POOLED, RepeatedCalls(n=4000, attempts=4, gamma_0=-0.7, fall=0.5)),
    "eight attempts, the last sparse": (EACH, RepeatedCalls(n=1500, attempts=8, gamma_0=-0.7, fall=1.0)),
    "areas": (AREAS, AreaRates()),
    "areas that are alike": (AREAS, AreaRates(n=2500, between=0.1)),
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
        mean, other = fit.mean(OF[quantity]), fit._compared
        rejects = fit.test_overidentification().p_value < 0.05 if len(fit._solved.surplus[0]) else np.nan
        warns = np.nan if other is None else other.is_material
        rows.append((mean.estimate, *mean.ci, mean.is_robust, mean.reaches_end, rejects, warns))
    estimate, low, high, is_robust, is_open, rejects, warns = np.array(rows, float).T
    truth = scenario.truth(seed=1)[quantity]
    found = {
        "refused": samples - len(rows),
        "bias / sd": (estimate.mean() - truth) / estimate.std(),
        "covers, %": 100 * np.mean((low <= truth) & (truth <= high)),
        "robust, %": 100 * is_robust.mean(),
        "reaches an end, %": 100 * is_open.mean(),
        "test rejects, %": 100 * rejects.mean(),
        "warns of pooling, %": 100 * warns.mean(),
    }
    return {label: value for label, value in found.items() if not np.isnan(value)}


def _skewed_panel(key: jax.Array, spread: float = 0.6) -> nj.Draw:
    """Draw log-normal answers, whose largest are nearly always lost."""
    panel_key, response_key, fresh_key = jax.random.split(key, 3)
    first, noise = jax.random.normal(panel_key, (2, 2000))
    before, after = jnp.exp(spread * first), jnp.exp(spread * (0.7 * first + 0.51**0.5 * noise))
    stayed = jax.random.bernoulli(response_key, jax.nn.sigmoid(1 + 0.3 * before - 0.5 * after))
    fresh = {"after": jnp.exp(spread * jax.random.normal(fresh_key, (1000,)))}
    truth = {"mean": jnp.exp(spread**2 / 2), "response/after": -0.5}
    return nj.Draw({"before": before, "after": after}, stayed, truth=truth, refreshment=fresh)


def surplus_powers(samples: int) -> pd.DataFrame:
    """Compare linearised and bootstrap errors with the truth when a surplus total is heavy-tailed."""
    squared = nj.Calibration(response="before + after", auxiliary="before + after + I(after**2)")
    models = {"no surplus": PANEL, "its square": squared}
    table = nj.simulate(nj.Scenario(_skewed_panel, outcome="after"), models, samples, seed=1, bootstrap=200).table
    return table[["bias", "empirical_se", "mean_se", "bootstrap_se", "coverage", "bootstrap_coverage"]].dropna()


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--only", default="", help="the cases whose names have this text")
    asked = parser.parse_args()
    warnings.simplefilter("ignore", nj.NmarWarning)
    describe_machine()
    print(f"The default 95% interval in {asked.samples} samples")
    for name, case in CASES.items():
        if asked.only in name:
            found = measured(*case, samples=asked.samples)
            print(f"{name:<34}", *(f"{label} {value:.1f}" for label, value in found.items()), sep="   ", flush=True)
    if asked.only in "surplus powers":
        show("\nA refreshment sample of a skewed outcome, with surplus powers", surplus_powers(asked.samples), 4)
