"""A specification file, which holds a command's flags and the steps that follow its model."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

import nmar_jax
from nmar_jax.cli.runtime import plain_messages
from nmar_jax.errors import DataError, suggestion

_PATHS = ("output", "known", "reference", "refreshment", "checkpoint")
_NAMING_COLUMNS = ("terms", "totals", "means", "equal_within")
_FROM_KNOWN = ("totals", "means", "population_size")


def _read(path: Path) -> dict[str, Any]:
    from nmar_jax.data.files.opening import read_toml

    return {key.replace("-", "_"): value for key, value in read_toml(path, None, "Correct it.").items()}


def _as_flag(key: str, value: object, is_repeated: bool, path: Path) -> object:
    """Return a setting as the command line would give it, with any file's path taken from the specification's."""
    values = value if isinstance(value, list) else [value]
    if not all(isinstance(one, str | int | float) for one in values) or (isinstance(value, list) and not is_repeated):
        remedy = 'Name a file in known = "totals.csv", or give them to a step.' if key in _FROM_KNOWN[:2] else ""
        wanted = "text or numbers" if is_repeated else "one text or number"
        raise DataError(f"In {path}, {key} takes {wanted}, as its flag does. {remedy}".strip())
    texts = [str(one) for one in values]
    if key in _PATHS or key == "totals":
        texts = [text if key == "totals" and "=" in text else str(path.parent / text) for text in texts]
    return texts if is_repeated else texts[0]


def _set_defaults(context: typer.Context, path: Path | None) -> Path | None:
    """Make the file's settings the defaults of the command's flags, so that a flag overrules them."""
    if path is None:
        return None
    flags = {
        name.removeprefix("--").replace("-", "_"): flag
        for flag in context.command.params
        for name in flag.opts
        if name.startswith("--") and name != "--spec"
    }
    defaults = {}
    with plain_messages():
        for key, value in _read(path).items():
            if key not in (*flags, "steps"):
                raise DataError(f"{path} has the unknown setting {key!r}. {suggestion(key, [*flags, 'steps'])}")
            if key != "steps":
                defaults[str(flags[key].name)] = _as_flag(key, value, flags[key].multiple, path)
    context.default_map = defaults
    return path


Specification = Annotated[
    Path | None,
    typer.Option(
        "--spec",
        help="A TOML file of any of these flags, and of steps that calibrate or trim.",
        metavar="FILE",
        show_default=False,
        is_eager=True,
        callback=_set_defaults,
    ),
]


def _tables(steps: object, source: Path) -> list[dict[str, Any]]:
    if not isinstance(steps, list) or not all(isinstance(step, dict) for step in steps):
        raise DataError(f'In {source}, start each step with a line [[steps]], and then step = "calibrate" or "trim".')
    return [{key.replace("-", "_"): value for key, value in step.items()} for step in steps]


def read_steps(path: Path | None) -> list[dict[str, Any]]:
    return [] if path is None else _tables(_read(path).get("steps", []), path)


def _known_file(step: dict[str, Any], source: Path) -> Path | None:
    return source.parent / step["totals"] if isinstance(step.get("totals"), str) else None


def files_of(steps: list[dict[str, Any]], source: Path) -> list[Path]:
    """List the specification and the files that its steps name, which no output may replace."""
    return [source, *filter(None, (_known_file(step, source) for step in steps))]


def _with_known_file(step: dict[str, Any], source: Path, names: Sequence[str], decimal: str | None) -> dict[str, Any]:
    path = _known_file(step, source)
    if path is None:
        return step
    known = nmar_jax.read_known(path, names=names, decimal=decimal)
    others = {key: value for key, value in step.items() if key != "totals"}
    for key in known:
        if key not in _FROM_KNOWN:
            raise DataError(f"{path} gives {key}, which a calibration does not take. Leave it out.")
        if key in others:
            raise DataError(f"{key} is given both in {path} and in {source}. Keep one.")
    return others | known


def respelt_step(step: Any, names: Sequence[str]) -> Any:
    """Spell a step's columns as the survey's file does."""
    from nmar_jax.data.files.names import spelt

    def spell(value: object) -> object:
        if isinstance(value, dict):
            return {spelt(term, names): known for term, known in value.items()}
        if isinstance(value, tuple):
            return list(map(spell, value))
        return spelt(value, names) if isinstance(value, str) else value

    return replace(step, **{key: spell(value) for key, value in vars(step).items() if key in _NAMING_COLUMNS})


def step_arguments(steps: object, source: Path, names: Sequence[str], decimal: str | None) -> list[dict[str, Any]]:
    """Return the keys of each step's TOML table, with any file of totals read."""
    return [_with_known_file(step, source, names, decimal) for step in _tables(steps, source)]
