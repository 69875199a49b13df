"""A survey or a model is saved as the public name of its class and its arguments, so a new one needs no code here."""

import dataclasses
import inspect
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import cast

import pandas as pd

import nmar_jax
from nmar_jax.core.distributions.links import LINKS, Link
from nmar_jax.data.files.names import words_in
from nmar_jax.data.survey import Survey, checked
from nmar_jax.data.table import Table
from nmar_jax.errors import DataError, NmarError, listing
from nmar_jax.models.base import Model
from nmar_jax.replicate.checkpoints.fingerprint import describe
from nmar_jax.storage import migration
from nmar_jax.storage.frames import Tagged
from nmar_jax.storage.values import Unknown, can_be_saved


def is_public_class(kind: type) -> bool:
    return kind.__name__ in nmar_jax.__all__ and getattr(nmar_jax, kind.__name__) is kind


def _public_class(name: str, arguments: Mapping[str, object]) -> Callable[..., object]:
    kind = getattr(nmar_jax, name) if name in nmar_jax.__all__ else None
    if not isinstance(kind, type):
        raise Unknown(name)
    unknown = arguments.keys() - inspect.signature(kind).parameters.keys()
    if unknown:
        raise Unknown(f"{name}({min(unknown)}=)")
    return kind


def _texts(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _texts(item)


def _used_part(frame: pd.DataFrame, texts: list[str]) -> pd.DataFrame:
    """Return the columns that the texts name. The index is kept if they name it too, or if it only numbers the rows."""
    names = list(map(str, frame.columns))
    used = {*texts, *(word for text in texts for word in words_in(text, names))}
    frame = frame.loc[:, [name in used for name in names]]
    is_numbered = frame.index.dtype.kind == "i" and frame.index.name in (None, "line", "row")
    if is_numbered or not used.isdisjoint(frame.index.names):
        return frame
    # Labels may be names or IDs. Positions from 0 could match other rows' labels in a join.
    return frame.set_axis(pd.RangeIndex(-len(frame), 0))


def data_set_parts(value: object, model: Model, keep: Collection[str] | None) -> object:
    """Return the frame and arguments of a survey, and of any argument that has a frame. Other values are unchanged.

    A frame keeps the columns that the arguments, the model or `keep` name. If `keep` is None, it keeps all.
    """
    frame = getattr(value, "data", None) if is_public_class(type(value)) else None
    if not isinstance(frame, pd.DataFrame):
        return value
    given = checked(cast(Survey, value)).arguments
    if keep is not None:
        # Known values have their terms as keys.
        terms = [term for known in given.values() if isinstance(known, Mapping) for term in known]
        frame = _used_part(frame, [*_texts([given, terms, vars(model)]), *keep])
        keep = [*keep, *terms, *([str(given["outcome"])] if given.get("refreshment") else [])]
    for name, column in frame.items():
        if column.dtype == object and not can_be_saved(column):
            raise DataError(f"The column {name!r} holds objects that cannot be saved. Convert it to text or numbers.")
    arguments = {name: data_set_parts(argument, model, keep) for name, argument in given.items()}
    return Tagged("data_set", [type(value).__name__, frame, arguments])


def built_data_set(name: str, frame: pd.DataFrame, arguments: dict[str, object]) -> object:
    table = Table(frame)
    table.if_absent = " A saved fit has only the columns that it uses, and those that save was given in keep=."
    arguments = migration.survey_arguments(arguments)
    return _public_class(name, arguments)(table, **arguments)


def _options(model: object) -> dict[str, object]:
    """Return a model's arguments, with a built-in link as its name."""
    if not dataclasses.is_dataclass(model):
        return {}
    options = {field.name: getattr(model, field.name) for field in dataclasses.fields(model) if field.init}
    return {
        name: value.name if isinstance(value, Link) and value is LINKS.get(value.name) else value
        for name, value in options.items()
    }


def model_parts(model: Model) -> Tagged:
    """Return every option, so that a change of a default changes nothing, and the names of those that hold code."""
    options = _options(model)
    plain = {name: value for name, value in options.items() if can_be_saved(value)}
    code = sorted(options.keys() - plain.keys())
    return Tagged("model", [type(model).__name__, is_public_class(type(model)), plain, code])


def _same(one: object, other: object) -> bool:
    return one == other if isinstance(other, Link) else describe(one) == describe(other)


def built_model(
    model: Model | None,
    functions: Mapping[str, object],
    name: str,
    is_public: bool,
    options: dict[str, object],
    code: list[str],
) -> object:
    """Build a saved model with the user's `functions`, or check the user's `model` against it."""
    if model is not None:
        if type(model).__name__ != name:
            raise NmarError(f"The saved model is a {name}, but model= is a {type(model).__name__}. Give the same one.")
        given = _options(model)
        for key, value in options.items():
            if not _same(given.get(key), value):
                raise NmarError(f"The saved model had {key}={value!r}. Give the same one as model=.")
        return model
    if not is_public:
        raise NmarError(f"The saved model is of your own class {name}, and a file holds no code. Give it as model=.")
    stray = sorted(functions.keys() - set(code))
    if stray:
        raise NmarError(f"The saved {name} had no function of yours as {listing(stray)}. Leave that out of functions=.")
    if not all(callable(functions.get(key)) or isinstance(functions.get(key), Link) for key in code):
        wanted = ", ".join(f"{key!r}: ..." for key in code)
        raise NmarError(
            f"The saved {name} used your own code, which a file does not hold. Give it again, as in "
            f"load(path, functions={{{wanted}}})."
        )
    return _public_class(name, options)(**options, **functions)
