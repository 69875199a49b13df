"""A warm replicate of each method that uses the fieldwork, against Calibration's on the same simulated rows.

python -m benchmarks.speed.fieldwork
"""

import time
from collections.abc import Callable
from functools import partial

import jax
import numpy as np

import nmar_jax as nj
from benchmarks.harness import arguments, describe_machine
from nmar_jax.scenarios import AreaRates, RefreshedPanel, RepeatedCalls

Run = Callable[[int], object]
"""Makes this many replicates."""

LEVELS = 50


def bootstrap(model: object, survey: nj.Survey) -> Run:
    return partial(nj.fit(model, survey).bootstrap, seed=1, progress=False)


def study(model: object, scenario: nj.Scenario) -> Run:
    return partial(nj.simulate, scenario, model, seed=1, progress=False)


def callbacks(rows: int, response: str, **options: object) -> tuple[Run, Run]:
    """Calibration has the same response terms, and the outcome's known mean in place of the attempts."""
    frame = RepeatedCalls(n=rows, attempts=4, gamma_0=-0.7).sample(seed=1).data.assign(area=np.arange(rows) % LEVELS)
    return (
        bootstrap(nj.Callbacks(response=response, attempt="attempt", **options), nj.Survey(frame, "y")),
        bootstrap(nj.Calibration(response=response, auxiliary=response), nj.Survey(frame, "y", means={"y": 0.0})),
    )


def areas(rows: int) -> tuple[Run, Run]:
    survey = AreaRates(n=rows, areas=LEVELS).sample(seed=1)
    model = partial(nj.Calibration, response="log(income)", auxiliary="C(area)")
    return bootstrap(model(weighting="group_sizes"), survey), bootstrap(model(), survey)


def refreshment(rows: int) -> tuple[Run, Run]:
    panel = RefreshedPanel(n=rows, fresh=rows // 2).sample(seed=1)
    model = nj.Calibration(response="before + after", auxiliary="before + after")
    return bootstrap(model, panel), bootstrap(model, nj.Survey(panel.data, "after", means={"after": 0.2}))


def _draw(key: jax.Array, n: int) -> nj.Draw:
    """Draw two attempts, and an instrument for Calibration."""
    data_key, response_key = jax.random.split(key)
    x, z, noise = jax.random.normal(data_key, (3, n))
    y = 0.5 * x + 0.6 * z + 0.6 * noise
    first, second = jax.random.uniform(response_key, (2, n)) < jax.nn.sigmoid(0.3 * x - 0.6 * y)
    attempt = first + 2.0 * (second & ~first)
    return nj.Draw({"x": x, "z": z, "y": y, "attempt": attempt}, first | second, truth={"mean": 0.0})


def callbacks_study(rows: int) -> tuple[Run, Run]:
    scenario = nj.Scenario(_draw, outcome="y", parameters={"n": rows // 4})
    models = nj.Callbacks(response="x + y", attempt="attempt"), nj.Calibration(response="x + y", auxiliary="x + z")
    return study(models[0], scenario), study(models[1], scenario)


CASES = {
    "Callbacks, two phases": (partial(callbacks, response="x + y", phases=[2]), 2000),
    "Callbacks, four phases": (partial(callbacks, response="x + y", phases="each"), 2000),
    f"Callbacks, {LEVELS} levels": (partial(callbacks, response="x + y + C(area)", phases=[2]), 400),
    f"Callbacks, {LEVELS} levels shared": (
        partial(callbacks, response="x + y + C(area)", phases=[2], shared="C(area)"),
        400,
    ),
    "Callbacks, a study of a quarter the rows": (callbacks_study, 1500),
    f"group_sizes, {LEVELS} areas": (areas, 400),
    "refreshment, half as large": (refreshment, 2000),
}


def milliseconds(run: Run, replicates: int) -> float:
    """Return the CPU time of one replicate, in the quicker of two runs after one that compiles."""
    found = []
    for _ in range(3):
        began = time.process_time()
        run(replicates)
        found.append(time.process_time() - began)
    return 1000 * min(found[1:]) / replicates


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--rows", type=int, default=20_000)
    parser.add_argument("--only", default="", help="the cases whose names have this text")
    asked = parser.parse_args()
    describe_machine()
    print(f"{f'CPU milliseconds a replicate, {asked.rows:,} rows':<44}{'method':>8}{'Calibration':>13}{'ratio':>7}")
    for name, (case, replicates) in CASES.items():
        if asked.only in name:
            own, theirs = (milliseconds(run, replicates) for run in case(asked.rows))
            print(f"{name:<44}{own:8.2f}{theirs:13.2f}{own / theirs:7.2f}", flush=True)
