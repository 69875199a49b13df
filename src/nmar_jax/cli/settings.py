"""The settings of a Monte Carlo study, read from a TOML file."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import nmar_jax
from nmar_jax.cli.methods import construct, models_from_toml
from nmar_jax.data.files.opening import read_toml
from nmar_jax.errors import DataError, NmarError, suggestion

_DESIGNS = ("SimpleRandom", "Poisson", "Stratified", "TwoStagePPS")
_KEYS = ["scenario", "models", "replicates", "seed", "grid", "estimands"]
_KEYS += ["bootstrap", "kind", "goodness_of_fit", "level", "mcse", "robust", "paper"]


def read_settings(path: Path, keys: Sequence[str]) -> dict[str, object]:
    """Read a TOML file that may have only these keys."""
    settings = read_toml(path, None, "Correct it.")
    for key in settings:
        if key not in keys:
            raise DataError(f"{path} has the unknown setting {key!r}. {suggestion(key, keys)}")
    return settings


def _table(value: object, name: str, path: Path) -> dict[str, object]:
    if not isinstance(value, dict):
        raise DataError(f"{path} needs a table [{name}].")
    return dict(value)


def _named(arguments: dict[str, object], choices: list[str], what: str, path: Path) -> object:
    """Build the scenario or design that a table names, from the table's other keys."""
    name = str(arguments.pop("name", ""))
    found = {choice.lower(): choice for choice in choices}.get(name.replace("-", "").lower())
    if found is None:
        raise NmarError(f"In {path}, the {what} has the name {name!r}, which is not known. {suggestion(name, choices)}")
    return construct(getattr(nmar_jax.scenarios, found), arguments, f"In {path}, the {what} {found}", repr)


class StudyFile(NamedTuple):
    """The arguments of `simulate`, the files that were read, and any arguments of `paper_table`."""

    settings: dict[str, Any]
    inputs: list[Path]
    paper: dict[str, Any]


def read_study(path: Path) -> StudyFile:
    settings = read_settings(path, _KEYS)
    inputs = [path]
    scenario = _table(settings.get("scenario"), "scenario", path)
    if "file" in scenario:
        inputs.append(path.parent / str(scenario.pop("file")))
        options = _table(scenario.pop("read", {}), "scenario.read", path) | {"path": inputs[-1]}
        design = _named(_table(scenario.get("design"), "scenario.design", path), list(_DESIGNS), "design", path)
        frame = construct(nmar_jax.read, options, f"In {path}, [scenario.read]", repr)
        scenario = {"name": "FromFrame"} | scenario | {"frame": frame, "design": design}
    choices = [name for name in nmar_jax.scenarios.__all__ if name not in _DESIGNS]
    estimands: dict[str, object] = {}
    for name, value in _table(settings.get("estimands", {}), "estimands", path).items():
        table = _table(value, f"estimands.{name}", path)
        if "name" in table:
            estimands[name] = nmar_jax.Quantity(str(table.pop("name")), **table)
        else:
            kind = nmar_jax.Regression if "formula" in table else nmar_jax.Mean
            estimands[name] = construct(kind, table, f"In {path}, the estimand {name!r}", repr)
    settings |= {
        "scenario": _named(scenario, choices, "scenario", path),
        "models": models_from_toml(settings.get("models"), path),
        "estimands": estimands,
        "grid": _table(settings.get("grid", {}), "grid", path),
    }
    paper = _table(settings.pop("paper", {}), "paper", path)
    return StudyFile(settings, inputs, paper)
