import json
from pathlib import Path

import numpy as np
import pytest
from designs import random_design
from samples import MAR, fitted, simulated

import nmar_jax as nj
from nmar_jax.cli.flags import DesignFlags, FileFlags
from nmar_jax.cli.surveys import load_survey


@pytest.mark.parametrize(
    ("flags", "fpc"),
    [
        ({"stages": ["unit0,unit1"], "fpc": ["fpc0, fpc1"]}, ["fpc0", "fpc1"]),
        ({"stages": ["unit0", "unit1"], "fpc": ["0.1", "none"]}, [0.1, None]),
    ],
)
def test_the_flags_give_the_design_that_the_arguments_do(tmp_path, flags, fpc):
    frame, design = random_design(7)
    frame.to_csv(path := tmp_path / "survey.csv", index=False)
    given = DesignFlags(weights="w", strata=["stratum"], poisson=True, degrees_of_freedom=5.0, **flags)
    found, expected = load_survey(path, "y", [], given, FileFlags()), nj.Survey(frame, "y", **design | {"fpc": fpc})
    assert (repr(found), found._checked.degrees_of_freedom) == (repr(expected), 5)
    for ours, theirs in zip(
        found._checked.sampling.labels.levels, expected._checked.sampling.labels.levels, strict=True
    ):
        np.testing.assert_array_equal(ours.unit, theirs.unit)
        assert ours.fpc == (None if theirs.fpc is None else pytest.approx(theirs.fpc))


def test_a_reference_is_read_with_the_volunteers_codes_and_its_own_design(command):
    volunteers, reference = simulated().fillna(-7), simulated(seed=1).drop(columns="y")
    volunteers.assign(u=-9).to_csv("survey.csv", index=False)
    reference.assign(u=-9).rename(columns=str.upper).to_csv("ref.csv", index=False, sep="|")
    design = DesignFlags(
        reference=Path("ref.csv"),
        reference_weights="w",
        reference_strata=["stratum"],
        reference_clusters=["psu"],
        reference_read=["separator=|"],
    )
    found = load_survey("survey.csv", "y", [], design, FileFlags(missing=["y=-7", "-9"]))
    expected = nj.Reference(reference, weights="w", strata="stratum", clusters="psu")
    assert repr(found) == repr(nj.Survey(simulated(), "y", reference=expected))
    assert found._checked.arguments["reference"].data["u"].isna().all()
    line = "weights survey.csv --method respondent-mean --outcome y --reference ref.csv -o ref.csv"
    assert "overwrite the input" in command(line).stderr


@pytest.mark.slow
def test_gaps_in_covariates(command):
    frame = simulated().assign(z=lambda frame: frame["z"].where(frame.index % 50 > 0))
    frame.to_csv("survey.csv", index=False)
    line = "fit survey.csv --method mar-weighting --outcome y --response x+z --weights w --json"
    assert "--missing-covariates" in command(line).stderr
    printed = json.loads(command(f"{line} --missing-covariates drop").stdout)
    assert printed["mean"]["estimate"] == pytest.approx(fitted(MAR, frame.dropna(subset="z")).mean().estimate)
    assert "12 rows" in printed["missing_covariates"]["z"]
    assert (
        "12 rows"
        in command(f"{line.replace('fit', 'weights')} --missing-covariates drop --bootstrap 50 -o w.csv").stderr
    )
