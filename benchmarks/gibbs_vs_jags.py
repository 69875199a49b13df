"""Effective draws of delta per second in the model PONI: the batched Gibbs sampler against JAGS, on the same data sets.

    python benchmarks/gibbs_vs_jags.py

The data are simulated, and the priors are the paper's. Seconds are those of the processor, summed over its cores, and
include the warm-up. JAGS runs with its glm module, on the paper's latent form and on the one with z integrated out.
"""

import argparse
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from harness import describe_machine, finish_r, has_r_package, report, start_r

import nmar_jax as nj
from nmar_jax.inference.mixing import mixing
from nmar_jax.models.cluster_recipe import on_survey


def by_gibbs(surveys: list[nj.Survey], draws: int) -> tuple[np.ndarray, float, float]:
    """Draws of delta, one column per data set; the seconds that they took; and those of compiling."""
    model = nj.ClusterModel(outcome="y ~ x", chains=1, warmup=draws // 4, draws=draws, prior_unit=1.0)
    template = model._prepare(surveys[0]._sample).problem.arrays["recipe"]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *(on_survey(template, s, padded=False)[:2] for s in surveys))
    with jax.enable_x64(True):
        keys, began = jax.random.split(jax.random.key(1), len(surveys)), time.process_time()
        sample = jax.jit(jax.vmap(lambda recipe, members, key: recipe.named(recipe.gibbs(members, key))["delta"][0]))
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
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sets", type=int, default=16)
    parser.add_argument("--draws", type=int, default=8000, help="per data set; a quarter as many for collapsed JAGS")
    options = parser.parse_args()
    describe_machine()
    surveys = [nj.scenarios.TwoStageClusters().sample(1, replicate) for replicate in range(options.sets)]
    delta, seconds, compiling = by_gibbs(surveys, options.draws)
    ours = mixing(delta[None]).effective_draws
    rows = {
        "nmar-jax, effective draws per second": f"{ours.sum() / seconds:,.0f} ({ours.mean() / len(delta):.3f} a sweep)",
        "nmar-jax, sampling; compiling, once": f"{seconds:.1f} s; {compiling:.1f} s",
    }
    forms = {"latent": options.draws, "collapsed": options.draws // 4} if has_r_package("rjags") else {}
    for form, draws in forms.items():
        other, used = by_jags(surveys, form, draws)
        theirs = mixing(other[None]).effective_draws
        rate, gap = theirs.sum() / used, (delta.mean(axis=0) - other.mean(axis=0)) / delta.std(axis=0)
        rows |= {
            f"JAGS, {form}, effective draws per second": f"{rate:,.1f} ({theirs.mean() / draws:.4f} a sweep, {used:.0f} s)",
            "  nmar-jax over it; with compiling": (
                f"{ours.sum() / seconds / rate:.0f}x; {ours.sum() / (seconds + compiling) / rate:.0f}x"
            ),
            "  median gap of the means, in posterior spreads": f"{np.median(np.abs(gap)):.2f}",
        }
        report(f"{options.sets} data sets of 200 units, against the {form} form", rows)
        rows = {}
    if rows:
        report(f"{options.sets} data sets of 200 units", rows)


if __name__ == "__main__":
    main()
