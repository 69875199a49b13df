"""Help and usage errors, which come before jax or pandas is imported."""

import json
import subprocess
import sys

from nmar_jax.cli.main import app

FIT = "fit s.csv --method calibration --outcome y"
REFUSED = {
    "fit s.csv --method calibrate --outcome y": "Did you mean 'calibration'",
    f"{FIT} --link bounded:2": "as in bounded:1.2,4",
    f"{FIT} --estimand median": "Choose from",
    f"{FIT} --quantile 50": "between 0 and 1",
    f"{FIT} --ratio a+b/c": "in brackets",
    f"{FIT} --contrast a=1,a=-1": "each level once",
    f"{FIT} --contrast a=1,b": "each level once",
    f"{FIT} --regress-family gamma": "Add --regress",
    f"{FIT} --level 95": "between 0 and 1",
    f"{FIT} --interval bca --jackknife": "Add --bootstrap",
    f"{FIT} --bootstrap 9 --jackknife": "Choose one",
    f"{FIT} --sensitivity --domain g": "use nmar-jax sensitivity",
    f"{FIT} --output a.csv --save ./a.csv": "Two outputs",
    "weights s.csv --method calibration --outcome y -o o.csv --jackknife --seed 1": "Leave out --seed",
    "impute s.csv --method calibration --outcome y -o o.csv --delta 1 --delta 2": "Give --delta once",
    f"{FIT} --reference-weights w": "Add --reference FILE",
    f"{FIT} --reference r.csv --reference-read shet=2": "Did you mean 'sheet'",
    f"{FIT} --missing-covariates mean": "Choose from",
    "compare s.csv --outcome y --outcome-range 0,1": "Add --report",
    "sensitivity s.csv --method calibration --outcome y --values 1 --odds-ratios 2": "Keep one",
    "sensitivity s.csv --method calibration --outcome y --values 0,1 --values y=0,1": "by name",
    "sensitivity s.csv --method calibration --outcome y --quantile 0.5 --estimand total": "one quantity",
    "bounds s.csv --outcome y": "Give either",
    "bounds s.csv --outcome y --odds-ratios 0.5": "at least 1",
    "bounds s.csv --outcome y --outcome-range 0,1 --seed 1": "belong to --odds-ratios",
    "delta s.csv --outcome y --values 0:1:1": "first:last:count",
    "delta s.csv --outcome y --plot p.jpg": ".png, .svg or .pdf",
}
SCRIPT = """
import json, sys
from typer.testing import CliRunner
from nmar_jax.cli.main import app
results = [CliRunner().invoke(app, line.split()) for line in sys.argv[1:]]
assert not {"jax", "pandas"} & sys.modules.keys()
print(json.dumps([(result.exit_code, result.stdout, result.stderr) for result in results]))
"""


def test_help_and_usage_errors_import_neither_jax_nor_pandas():
    helps = [f"{command.callback.__name__} --help" for command in app.registered_commands]
    results = json.loads(subprocess.check_output([sys.executable, "-c", SCRIPT, *REFUSED, *helps]))
    for (line, message), (status, _, error) in zip(REFUSED.items(), results, strict=False):
        assert (status, message in error) == (2, True), (line, error)
    assert all(status == 0 and "--output" in text for status, text, _ in results[len(REFUSED) :])
