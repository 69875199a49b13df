"""Building models from flags or from TOML. Neither jax nor pandas is imported until one is built."""

import dataclasses
import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import nmar_jax
from nmar_jax.cli.flags import ModelFlags, given, option
from nmar_jax.cli.options import named_values, split_names
from nmar_jax.cli.specification import respelt_step, step_arguments
from nmar_jax.errors import NmarError, require_choice, suggestion

if TYPE_CHECKING:
    from nmar_jax.models.base import Model

Made = TypeVar("Made")

_EXPORTS = Path(nmar_jax.__file__).with_suffix(".pyi").read_text(encoding="utf-8")
METHODS = {
    re.sub(r"(?<=[a-z])(?=[A-Z])", "-", name).lower(): name
    for name in re.findall(r"^from \.models\.(?!custom|chain)\S+ import (\w+)", _EXPORTS, re.MULTILINE)
}
"""Each exported model that needs no function of the user's, by its name in the command."""

Method = Annotated[str, option(f"One of {', '.join(METHODS)}.")]

WITHOUT_OUTCOME = ("mar-weighting", "heckman", "stratified-selection", "cluster-model")
"""Their response terms cannot use the outcome."""

_TERMS = ("outcome", "response", "auxiliary", "sample_auxiliary", "shadow", "smooth_on", "shared")
_COLUMNS = (*_TERMS, "attempt", "cause", "by", "random_slopes")


def flag(argument: str) -> str:
    return "--two-step" if argument == "method" else "--" + argument.replace("_", "-")


def class_name(method: object) -> str:
    if not isinstance(method, str) or method not in (*METHODS, *METHODS.values()):
        raise NmarError(f"There is no method {method!r}. {suggestion(str(method), METHODS)}")
    return METHODS.get(method, method)


def model_class(method: object) -> type["Model"]:
    return getattr(nmar_jax, class_name(method))


def _limits(link: object) -> tuple[float, float] | None:
    """Read a link such as "bounded:1.2,4". Any other has no limits."""
    if not isinstance(link, str) or not link.strip().startswith("bounded"):
        return None
    try:
        lower, upper = map(float, link.strip().removeprefix("bounded:").split(","))
    except ValueError:
        raise NmarError(
            f"Cannot read the link {link!r}. Write the least and the greatest adjustment, as in bounded:1.2,4."
        ) from None
    return lower, upper


def _with_link(arguments: dict[str, object]) -> dict[str, object]:
    limits = _limits(arguments.get("link"))
    return arguments if limits is None else arguments | {"link": nmar_jax.bounded_link(*limits)}


def required_outcome(flags: ModelFlags) -> str:
    if flags.outcome is None:
        raise NmarError("Name the column that nonrespondents lack in --outcome.")
    return flags.outcome


def construct(
    kind: Callable[..., Made], arguments: Mapping[str, object], owner: str, show: Callable[[str], str]
) -> Made:
    """Call `kind(**arguments)`, with a clear error for an argument too many or too few, or of the wrong type."""
    wanted = inspect.signature(kind).parameters
    for name, value in arguments.items():
        if name not in wanted:
            offer = suggestion(show(name), map(show, wanted)) if wanted and show is not flag else "Leave it out."
            raise NmarError(f"{owner} does not take {show(name)}. {offer}")
        plain = wanted[name].annotation
        if plain in (bool, int, float, str) and type(value) not in (plain, int if plain is float else plain):
            words = {bool: "true or false", int: "a whole number", float: "a number", str: "text in quotes"}
            raise NmarError(f"{owner} needs {words[plain]} for {show(name)}, not {value!r}.")
    lacking = [name for name, p in wanted.items() if p.default is p.empty and name not in arguments]
    if lacking:
        raise NmarError(f"{owner} needs {' and '.join(map(show, lacking))}.")
    return kind(**arguments)


def model_arguments(flags: ModelFlags) -> dict[str, Any]:
    """Turn the flags into a model's arguments. A bare column in --outcome belongs to the survey alone."""
    arguments = given(flags)
    arguments |= named_values("--model-option", arguments.pop("model_option", ()))
    _limits(arguments.get("link"))  # Refuses a bad link before jax is imported.
    if "~" not in arguments.get("outcome", "~"):
        del arguments["outcome"]
    if arguments.pop("two_step", False):
        arguments["method"] = "two_step"
    if flags.phases and flags.phases != "each":
        arguments["phases"] = named_values("--phases", [f"phases=[{flags.phases}]"])["phases"]
    if flags.cause_order:
        arguments["cause_order"] = split_names(flags.cause_order)
    if flags.by and len(flags.by) == 1:
        arguments["by"] = flags.by[0]
    return arguments


def build_model(method: str, arguments: dict[str, object], seed: int | None = None) -> "Model":
    kind = model_class(method)
    fields = inspect.signature(kind).parameters
    if "outcome" not in fields:
        arguments = {name: value for name, value in arguments.items() if name != "outcome"}
    elif "outcome" not in arguments and fields["outcome"].default is fields["outcome"].empty:
        raise NmarError(f"The method {method} needs a formula in --outcome, such as 'log(income) ~ age'.")
    if seed is not None and "seed" in fields:
        arguments = arguments | {"seed": seed}
    return construct(kind, _with_link(arguments), f"The method {method}", flag)


def followed_by(
    model: "Model", steps: object, source: Path, names: Sequence[str] = (), decimal: str | None = None
) -> "Model":
    """Return a model with the steps that some TOML tables describe."""
    from nmar_jax.models.chain.stored import KINDS

    for number, arguments in enumerate(step_arguments(steps, source, names, decimal), 1):
        owner = f"In {source}, step {number}"
        kind = arguments.pop("step", None)
        if kind is None:
            raise NmarError(f'{owner} needs step = "calibrate" or step = "trim".')
        require_choice(f"{owner}: step", kind, KINDS)
        model = nmar_jax.Chain(model, (respelt_step(construct(KINDS[kind], arguments, owner, repr), names),))
    return model


def models_from_toml(tables: object, source: Path) -> dict[str, "Model"]:
    if not isinstance(tables, dict) or not tables or not all(isinstance(table, dict) for table in tables.values()):
        raise NmarError(
            f'{source} needs a table for each model, such as [models.naive] with method = "respondent-mean".'
        )
    models = {}
    for name, table in tables.items():
        arguments = dict(table)
        kind = model_class(arguments.pop("method", name))
        if arguments.pop("two_step", False):
            arguments["method"] = "two_step"
        steps = arguments.pop("steps", [])
        model = construct(kind, _with_link(arguments), f"In {source}, the model {name!r}", repr)
        models[name] = followed_by(model, steps, source)
    return models


def respelt(model: Any, names: Sequence[str]) -> "Model":
    """Return the model with its columns spelt as the file spells them."""
    from nmar_jax.data.files.names import spelt

    def spell(value: object) -> object:
        if isinstance(value, list | tuple):
            return list(map(spell, value))
        return spelt(value, names) if isinstance(value, str) else value

    if isinstance(model, nmar_jax.Chain):
        return nmar_jax.Chain(respelt(model.model, names), tuple(respelt_step(step, names) for step in model.steps))
    return dataclasses.replace(model, **{k: spell(v) for k, v in vars(model).items() if k in _COLUMNS})


def column_texts(arguments: Mapping[str, object]) -> list[str]:
    """List those of a model's arguments that name columns."""
    lists = (value if isinstance(value, list) else [value] for name, value in arguments.items() if name in _COLUMNS)
    return [text for texts in lists for text in texts if isinstance(text, str)]
