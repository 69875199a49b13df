"""A model refuses an option that its annotation does not list."""

import pytest

import nmar_jax as nj

BOTH = {"outcome": "y ~ x + z", "response": "y + x"}
TOTALS = {"response": "y", "auxiliary": "x"}

CHOICES = [
    (nj.AugmentedWeighting, BOTH, ["family"]),
    (nj.Calibration, TOTALS, ["link", "weighting"]),
    (nj.ClusterModel, BOTH, ["family", "mechanism", "sampler"]),
    (nj.DoublyRobust, BOTH | {"shadow": "w"}, ["family"]),
    (nj.EmpiricalLikelihood, TOTALS, ["link"]),
    (nj.FullLikelihood, BOTH, ["family"]),
    (nj.Heckman, BOTH, ["family", "method", "errors"]),
    (nj.MarWeighting, {"response": "x"}, ["link"]),
    (nj.MissingInformation, BOTH, ["link", "family", "respondents"]),
    (nj.ProxyPatternMixture, {"outcome": "y ~ x"}, ["family"]),
    (nj.PseudoLikelihood, {"outcome": "y ~ x"}, ["family"]),
    (nj.RegressionImputation, {"outcome": "y ~ x"}, ["small_groups"]),
    (nj.RespondentsEL, TOTALS, ["link", "sampling", "gamma", "errors"]),
    (nj.RespondentsLikelihood, BOTH, ["link", "family", "gamma"]),
    (nj.ReweightedRegression, BOTH, ["link"]),
    (nj.SelectionModel, BOTH, ["link", "family"]),
    (nj.StratifiedSelection, BOTH, ["pooling", "integration"]),
    (nj.WeightingClasses, {"by": "x"}, ["empty"]),
]


@pytest.mark.parametrize(("kind", "arguments", "options"), CHOICES, ids=[kind.__name__ for kind, _, _ in CHOICES])
def test_unknown_choice(kind, arguments, options):
    for option in options:
        for value in ("other", 3):
            with pytest.raises(nj.NmarError, match=f"{option}={value!r} is not known. Choose from '"):
                kind(**arguments, **{option: value})


def test_none_and_links_only_where_annotated():
    link = nj.bounded_link(1, 5)
    assert nj.SelectionModel(**BOTH, link=link, family=None).link == link
    for wrong in ({"link": None}, {"family": link}):
        with pytest.raises(nj.NmarError, match="is not known"):
            nj.SelectionModel(**BOTH, **wrong)
