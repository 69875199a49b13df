import numpy as np
import pytest
from designs import random_design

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
