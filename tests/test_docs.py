"""The examples, the code and links in the docs, and the docstrings from which the reference is made."""

import functools
import inspect
import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import nmar_jax as nj
from nmar_jax.cli.settings import read_study
from nmar_jax.models.base import Model

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


RUN = [
    pytest.param(page, id=page.name, marks=() if page.stem in ("README", "internals") else pytest.mark.slow)
    for page in PAGES
    if blocks(page, "python")
]


@pytest.mark.parametrize("page", RUN)
def test_a_pages_code_runs_without_a_warning_or_a_missing_number(page, capsys):
    plt.switch_backend("agg")
    exec("\n".join(blocks(page, "python")), {})
    plt.close("all")
    printed = capsys.readouterr().out
    assert not re.search(r"\bnan\b", printed)
    if page.name == "start.md":
        assert printed.split() == "".join(blocks(page, "text")).split()


def test_the_first_page_quotes_only_figures_that_its_code_prints():
    page = ROOT / "docs/start.md"
    prose = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    quoted, shown = (set(re.findall(r"\d\.\d\d+", text)) for text in (prose, "".join(blocks(page, "text"))))
    assert quoted
    assert quoted <= shown


def public_objects():
    for name in nj.__all__:
        value = getattr(nj, name)
        if inspect.ismodule(value):
            yield from ((f"{name}.{inner}", getattr(value, inner)) for inner in value.__all__)
        else:
            yield name, value


def test_every_public_name_is_in_the_reference():
    pages = runpy.run_path(str(ROOT / "docs/site/public_names.py"))["public_names"]()
    assert sorted(name for names in pages.values() for name in names) == sorted(dict(public_objects()))


def test_every_public_name_and_method_has_a_docstring():
    lacking = []
    for name, value in public_objects():
        # A dataclass or a named tuple without a docstring is given its signature as one.
        if not value.__doc__ or value.__doc__.startswith(f"{value.__name__}("):
            lacking.append(name)
        for member, method in inspect.getmembers(value) if inspect.isclass(value) else []:
            is_method = inspect.isfunction(method) or isinstance(method, property | functools.cached_property)
            if is_method and not member.startswith("_") and not inspect.getdoc(method):
                lacking.append(f"{name}.{member}")
    assert not lacking


@pytest.mark.parametrize("page", ["README.md", "docs/choosing.md"])
def test_every_model_is_listed(page):
    models = [name for name, value in public_objects() if inspect.isclass(value) and issubclass(value, Model)]
    assert not [name for name in models if not re.search(rf"`{name}\b", (ROOT / page).read_text(encoding="utf-8"))]


def test_links_lead_to_headings():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text(encoding="utf-8")):
            text = (page.parent / (target or page.name)).read_text(encoding="utf-8")
            headings = [re.sub(r"[^\w -]", "", line).lower().replace(" ", "-") for line in re.findall("#+ (.*)", text)]
            assert not anchor or anchor in headings, f"{page.name}: {target}#{anchor}"


def test_the_commands_study_file_is_read(tmp_path):
    (tmp_path / "study.toml").write_text(blocks(ROOT / "docs/command.md", "toml")[-1])
    assert list(read_study(tmp_path / "study.toml")[0]["models"]) == ["rel", "naive"]


@pytest.fixture
def example(monkeypatch):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        return runpy.run_path(str(ROOT / "examples" / name))

    return run


@pytest.mark.slow
def test_the_demo_recovers_the_mean_wage(example):
    found = example("wages.py", "40")
    assert found["fit"].mean().estimate == pytest.approx(found["truth"], abs=3 * found["replicates"].mean().se)


@pytest.mark.filterwarnings("ignore:The chains have not mixed")
@pytest.mark.slow
def test_the_outcome_specific_model_comes_nearer_the_mean_score(example):
    found = example("exam.py", "60")
    errors = {name: abs(fit.mean().estimate - found["complete"].estimate) for name, fit in found["fits"].items()}
    assert errors["outcome"] < errors["ignorable"]


@pytest.mark.slow
def test_real_nonresponse(example):
    assert list(example("gss_income.py")["comparison"].table["status"]) == ["ok"] * 3


@pytest.mark.slow
def test_a_new_estimator_in_under_30_lines(example):
    mean = example("own_estimator.py")["fit"].mean()
    assert abs(mean.estimate) < 3 * mean.se
    assert len((ROOT / "examples/own_estimator.py").read_text().splitlines()) < 30


@pytest.mark.slow
def test_the_chain_recovers_the_regions_indicators(example):
    table = example("indicators.py")["table"]
    assert table["truth"].between(table["ci_low"], table["ci_high"]).mean() > 0.9
    means = table.loc["Mean"]
    assert (means["respondents"] < means["ci_low"]).all()
