"""Whether Heckman's binary and Student's t models cover at 95%, on simulated samples that follow them.

python -m benchmarks.coverage.heckman_families
"""

import jax
import jax.numpy as jnp
from scipy.special import ndtr

import nmar_jax as nj
from benchmarks.harness import arguments, describe_machine, show

ROWS = {"bernoulli": 1000, "student_t": 600}
BETA, GAMMA, RHO, DF = (0.3, 0.6, 0.4), (0.5, 0.3, 0.8), 0.5, 4


def draw(key, family):
    x, u, z, latent, noise, *more = jax.random.normal(key, (5 + DF, ROWS[family]))
    divisor = jnp.sqrt(sum(part**2 for part in more) / DF) if family == "student_t" else 1.0
    y = BETA[0] + BETA[1] * x + BETA[2] * u + (RHO * latent + (1 - RHO**2) ** 0.5 * noise) / divisor
    responded = GAMMA[0] + GAMMA[1] * x + GAMMA[2] * z + latent / divisor > 0
    truth = {"mean": BETA[0], "outcome/x": BETA[1], "response/z": GAMMA[2], "ancillary/rho": RHO}
    if family == "bernoulli":
        y, truth["mean"] = (y > 0) * 1.0, ndtr(BETA[0] / (1 + BETA[1] ** 2 + BETA[2] ** 2) ** 0.5)
    else:
        truth |= {"ancillary/sigma": 1.0, "ancillary/df": DF * 1.0}
    return nj.Draw({"x": x, "u": u, "z": z, "y": y}, responded, truth=truth)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--replicates", type=int, default=400)
    parser.add_argument("--families", nargs="+", default=list(ROWS))
    options = parser.parse_args()
    describe_machine()
    for family in options.families:
        model = nj.Heckman(outcome="y ~ x + u", response="x + z", family=family)
        scenario = nj.Scenario(draw, outcome="y", parameters={"family": family})
        table = nj.simulate(scenario, {family: model}, options.replicates, seed=1).table.loc[family]
        columns = ["truth", "mean", "empirical_se", "mean_se", "coverage", "coverage_mcse", "failed"]
        show(f"{family}, {ROWS[family]:,} units", table.dropna(subset="truth")[columns])


if __name__ == "__main__":
    main()
