"""The two samplers of ClusterModel against each other, for every mechanism, with and without random slopes.

    python -m benchmarks.coverage.gibbs_vs_nuts

It fails if a posterior mean differs by more than four Monte Carlo errors. The data are simulated.
"""

from dataclasses import replace

import numpy as np

import nmar_jax as nj
from benchmarks.harness import arguments, describe_machine

TRUTHS = {"outcome": "outcome", "cluster": "cluster", "response_rate": "cluster", "ignorable": "mar"}


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--mechanisms", nargs="+", choices=TRUTHS, default=list(TRUTHS))
    parser.add_argument("--draws", type=int, default=1000, help="per chain of NUTS; Gibbs takes five times as many")
    options = parser.parse_args()
    describe_machine()
    print("mechanism      slopes  largest gap / error  ratios of spreads  divergences  mean by Gibbs, by NUTS")
    largest = 0.0
    for mechanism in options.mechanisms:
        for slopes in (False, True):
            scenario = nj.scenarios.TwoStageClusters(
                mechanism=TRUTHS[mechanism], mean="random_slope" if slopes else "fixed_slope"
            )
            model = nj.ClusterModel(outcome="y ~ x", mechanism=mechanism, random_slopes=slopes, imputations=400)
            fits = [
                nj.fit(replace(model, sampler=sampler, draws=draws), scenario.sample(1))
                for sampler, draws in (("gibbs", 5 * options.draws), ("nuts", options.draws))
            ]
            gibbs, nuts = (fit.tidy() for fit in fits)
            error = np.sqrt(sum(table["se"] ** 2 / table["effective_draws"] for table in (gibbs, nuts)))
            gap, ratio = ((gibbs["estimate"] - nuts["estimate"]).abs() / error).max(), gibbs["se"] / nuts["se"]
            largest = max(largest, gap)
            means = ", ".join(f"{mean.estimate:.3f} ({mean.se:.3f})" for mean in (fit.mean() for fit in fits))
            print(
                f"{mechanism:<15}{slopes!s:<8}{gap:<21.2f}{ratio.min():.3f} to {ratio.max():<10.3f}"
                f"{fits[1].diagnostics.divergences:<13}{means}",
                flush=True,
            )
    if largest > 4:
        raise SystemExit("The samplers disagree.")


if __name__ == "__main__":
    main()
