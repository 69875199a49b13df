"""Effective draws of delta per second in the model PONI: the batched Gibbs sampler against JAGS, on the same data sets.

    python -m benchmarks.speed.gibbs_vs_jags

The data are simulated, and the priors are the paper's. Both programs get one core, and their times include the
warm-up. JAGS runs on the paper's latent form, with its glm module, and on the form with z integrated out.
"""

import os
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import nmar_jax as nj
from benchmarks.harness import arguments, describe_machine, finish_r, has_r_package, report, start_r
from nmar_jax.models.cluster.arrays import on_survey
from nmar_jax.models.parts.mixing import mixing


def by_gibbs(surveys: list[nj.Survey], draws: int) -> tuple[np.ndarray, float, float]:
    """Draws of delta, one column per data set; the seconds that they took; and those of compiling."""
    model = nj.ClusterModel(outcome="y ~ x", chains=1, warmup=draws // 4, draws=draws, prior_unit=1.0)
    template = model._prepare(surveys[0]._checked.sample).problem.arrays
    batch = jax.tree.map(
        lambda *leaves: np.stack(leaves), *(on_survey(template, s._checked, padded=False)[:2] for s in surveys)
    )
    with jax.enable_x64(True):
        keys, began = jax.random.split(jax.random.key(1), len(surveys)), time.process_time()
        sample = jax.jit(jax.vmap(lambda arrays, members, key: arrays.named(arrays.gibbs(members, key))["delta"][0]))
        compiled, ready = sample.lower(*batch, keys).compile(), time.process_time()
        delta = np.asarray(compiled(*batch, keys)).T
    return delta, time.process_time() - ready, ready - began


def by_jags(surveys: list[nj.Survey], form: str, draws: int) -> tuple[np.ndarray, float]:
    with tempfile.TemporaryDirectory() as folder:
        data, output = Path(folder) / "sets.csv", Path(folder) / "delta.txt"
        pd.concat([survey.data.assign(set=i) for i, survey in enumerate(surveys)]).to_csv(data, index=False)
        seconds = finish_r(start_r("jags_poni.R", data, form, draws // 4, draws, output))["seconds"]
        return np.loadtxt(output, ndmin=2), seconds


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--sets", type=int, default=16)
    parser.add_argument("--draws", type=int, default=8000, help="per data set, after a quarter as many")
    options = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    describe_machine()
    surveys = [nj.scenarios.TwoStageClusters().sample(1, replicate) for replicate in range(options.sets)]
    delta, seconds, compiling = by_gibbs(surveys, options.draws)
    ours = mixing(delta[None]).effective_draws
    report(
        f"nmar-jax, on {options.sets} data sets of 200 units",
        {
            "effective draws per second; per sweep": f"{ours.sum() / seconds:,.0f}; {ours.mean() / options.draws:.4f}",
            "sampling; compiling, once": f"{seconds:.1f} s; {compiling:.1f} s",
        },
    )
    for form in ("latent", "collapsed") if has_r_package("rjags") else ():
        other, used = by_jags(surveys, form, options.draws)
        theirs = mixing(other[None]).effective_draws
        rate, ratio = theirs.sum() / used, ours.sum() / theirs.sum() * used
        gap = np.abs(delta.mean(axis=0) - other.mean(axis=0)) / delta.std(axis=0) / np.sqrt(1 / ours + 1 / theirs)
        rows = {
            "effective draws per second; per sweep": f"{rate:,.1f}; {theirs.mean() / options.draws:.4f}",
            "sampling": f"{used:.1f} s",
            "nmar-jax's rate over it; with compiling": f"{ratio / seconds:.0f}x; {ratio / (seconds + compiling):.1f}x",
            "gaps of the means, in errors: median; largest": f"{np.median(gap):.2f}; {gap.max():.2f}",
        }
        report(f"JAGS, {form} form", rows)


if __name__ == "__main__":
    main()
