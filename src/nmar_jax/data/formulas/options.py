"""Reading the arguments of `bs`, `cut` and their like. They are written as in R, and never run as code."""

import ast
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

import numpy as np

from nmar_jax.data.limits import MOST_LEVELS
from nmar_jax.errors import DataError

SIGNATURES = {
    "bs": "x df knots degree intercept Boundary.knots",
    "ns": "x df knots intercept Boundary.knots",
    "poly": "x degree raw",
    "cut": "x breaks labels include.lowest right dig.lab",
    "scale": "x center scale",
    "factor": "x levels labels",
    "as.factor": "x",
    "relevel": "x ref",
    "seq": "from to by length.out",
    "quantile": "x probs na.rm",
    **dict.fromkeys(("min", "max", "range", "mean", "median", "sd"), "x na.rm"),
}
SUMMARIES = ("quantile", "min", "max", "range", "mean", "median", "sd")
_WORDS = {"TRUE": True, "T": True, "FALSE": False, "F": False, "NULL": None, "Inf": math.inf, "inf": math.inf}
_ARITHMETIC = {ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: np.power}


class Observed(NamedTuple):
    """A variable's distinct values in the data, in increasing order, and the number of units that have each."""

    values: np.ndarray
    counts: np.ndarray

    @property
    def range(self) -> np.ndarray:
        return self.values[[0, -1]]

    @property
    def mean(self) -> float:
        return float(np.average(self.values, weights=self.counts))

    def spread(self, centre: float) -> float:
        """Return the root mean square about a centre, with the divisor n - 1."""
        return math.sqrt(self.counts @ (self.values - centre) ** 2 / max(self.counts.sum() - 1, 1))

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        """Return R's default quantiles, which are Hyndman and Fan's type 7."""
        reached = np.cumsum(self.counts)
        rank = 1 + (reached[-1] - 1) * probabilities
        low, high = (self.values[np.searchsorted(reached, end)] for end in (np.floor(rank), np.ceil(rank)))
        return np.where(low == high, low, (1 - rank % 1) * low + rank % 1 * high)


def _literal(node: ast.expr) -> object:
    """Return the constant that a node spells, or else the node."""
    if isinstance(node, ast.Name):
        return _WORDS.get(node.id, node)
    return node.value if isinstance(node, ast.Constant) else node


@dataclass
class Options:
    """One call's arguments, matched as in R: by name, by the start of a name, or by position."""

    call: ast.Call
    text: str
    """The whole expression, for messages."""
    observe: Callable[[ast.expr], Observed]
    from_data: bool = False
    """Whether any constant so far was taken from the data."""

    def __post_init__(self) -> None:
        assert isinstance(self.call.func, ast.Name)
        self.name = self.call.func.id
        names = SIGNATURES[self.name].split()
        usage = f"{self.name} takes {', '.join(names)}"
        given: dict[str, ast.expr] = {}
        for keyword in self.call.keywords:
            written = (keyword.arg or "**").replace("_", ".").rstrip(".").lower()
            found = [name for name in names if written and name.lower().startswith(written)]
            if len(found) != 1 or found[0] in given:
                self.refuse(f"{usage}, each once, and cannot place {keyword.arg or '**'}=")
            given[found[0]] = keyword.value
        free = [name for name in names if name not in given]
        # R would summarise all the arguments of min(x, z), and not take z for na.rm.
        if len(self.call.args) > len(free) - ("na.rm" in free):
            self.refuse(f"{usage}, and nothing more")
        given |= zip(free, self.call.args, strict=False)
        self.given = {name: node for name, node in given.items() if name == "x" or _literal(node) is not None}
        if "x" in names and "x" not in given:
            self.refuse(f"{self.name} needs a variable")

    def refuse(self, reason: str) -> NoReturn:
        raise DataError(f"Cannot read {self.text!r}: {reason}.")

    @property
    def observed(self) -> Observed:
        return self.observe(self.given["x"])

    def is_flag(self, name: str) -> bool:
        return name in self.given and isinstance(_literal(self.given[name]), bool)

    def flag(self, name: str, default: bool) -> bool:
        if name in self.given and not self.is_flag(name):
            self.refuse(f"{name} must be TRUE or FALSE")
        return bool(_literal(self.given[name])) if name in self.given else default

    def numbers(self, name: str) -> np.ndarray:
        if name not in self.given:
            self.refuse(f"{self.name} needs {name}=")
        with np.errstate(all="ignore"):
            values = self.evaluate(self.given[name], name)
        if np.isnan(values).any() or len(values) > MOST_LEVELS + 1:
            self.refuse(f"{name} must be at most {MOST_LEVELS:,} numbers, and none undefined")
        return values

    def number(self, name: str) -> float:
        values = self.numbers(name)
        if len(values) != 1 or not np.isfinite(values[0]):
            self.refuse(f"{name} must be one finite number")
        return float(values[0])

    def whole(self, name: str, default: int, least: int, most: int = MOST_LEVELS) -> int:
        value = self.number(name) if name in self.given else default
        if value != int(value) or not least <= value <= most:
            self.refuse(f"{name} must be a whole number from {least} to {most:,}")
        return int(value)

    def labels(self, name: str) -> list[str | float]:
        """Read one or more pieces of text, or else numbers."""
        node = self.given.get(name)
        items = node.elts if isinstance(node, ast.List | ast.Tuple) else [node]
        texts: list[str | float] = [
            item.value for item in items if isinstance(item, ast.Constant) and isinstance(item.value, str | bool)
        ]
        if len(texts) == len(items):
            return texts
        return [int(value) if value.is_integer() else value for value in self.numbers(name).tolist()]

    def evaluate(self, node: ast.expr, name: str) -> np.ndarray:
        """Return the numbers that an argument spells, such as `c(18, 65, Inf)` or `2 * median(x)`."""
        match _literal(node):
            case int() | float() as number if abs(number) < 1e308 or isinstance(number, float):
                return np.array([float(number)])
            case ast.List(items) | ast.Tuple(items):
                return np.concatenate([np.zeros(0), *(self.evaluate(item, name) for item in items)])
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return self.evaluate(operand, name) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(left, operator, right) if type(operator) in _ARITHMETIC:
                one, other = self.evaluate(left, name), self.evaluate(right, name)
                if 1 in (len(one), len(other)):
                    return _ARITHMETIC[type(operator)](one, other)
            case ast.Call(ast.Name("log" | "exp" | "sqrt" as function), [argument], []):
                return getattr(np, function)(self.evaluate(argument, name))
            case ast.Call(ast.Name(function)) as call if function in _CONSTANTS:
                inner = Options(call, self.text, self.observe)
                values = np.atleast_1d(_CONSTANTS[function](inner))
                self.from_data |= inner.from_data or function != "seq"
                return values
        hint = ". For several variables, write poly(x, 2) * poly(z, 2)" if self.name == "poly" else ""
        self.refuse(
            f"{name} must be numbers, such as 3, c(18, 65, Inf), seq(0, 90, 10) or quantile(x, c(0.25, 0.75)), and "
            f"not {ast.unparse(node)}{hint}"
        )


def _sequence(options: Options) -> np.ndarray:
    """Return the numbers of a call of R's `seq`."""
    start, end = options.number("from"), options.number("to")
    if "length.out" in options.given and "by" not in options.given:
        return np.linspace(start, end, options.whole("length.out", 2, 1))
    step = options.number("by") if "by" in options.given else math.copysign(1, end - start)
    if "length.out" in options.given or step == 0 or not 0 <= (end - start) / step <= MOST_LEVELS:
        options.refuse(f"seq must reach its end in at most {MOST_LEVELS:,} steps, given as by= or as length.out=")
    values = start + step * np.arange(int((end - start) / step + 1e-10) + 1)
    return np.clip(values, min(start, end), max(start, end))


def probabilities(options: Options) -> np.ndarray:
    """Return the probabilities at which a call of quantile, median, min, max or range takes quantiles."""
    usual = {"quantile": np.linspace(0, 1, 5), "median": [0.5], "min": [0.0], "max": [1.0], "range": [0.0, 1.0]}
    found = options.numbers("probs") if "probs" in options.given else np.asarray(usual[options.name])
    if np.any((found < 0) | (found > 1)):
        options.refuse("probs must be from 0 to 1")
    return found


def _quantiles(options: Options) -> np.ndarray:
    return options.observed.quantiles(probabilities(options))


_CONSTANTS: dict[str, Callable[[Options], np.ndarray | float]] = {
    "seq": _sequence,
    **dict.fromkeys(("quantile", "median", "min", "max", "range"), _quantiles),
    "mean": lambda options: options.observed.mean,
    "sd": lambda options: options.observed.spread(options.observed.mean),
}


def vector(values: np.ndarray) -> str:
    """Write numbers as a formula takes them."""
    return f"c({', '.join(f'{value:.8g}' for value in values)})"
