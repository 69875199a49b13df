"""Expressions: arithmetic on columns, computed by walking a syntax tree. Only what is listed here can run.

Numeric work goes through an array namespace, so one expression serves NumPy on a frame and `jax.numpy` inside `jit`.
"""

import ast
import copy
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from nmar_jax.core.compile.pytrees import AnyArray, constant
from nmar_jax.data.formulas.fixing import FUNCTIONS, Fixing
from nmar_jax.data.formulas.size import require_short
from nmar_jax.data.formulas.syntax import MALFORMED, Source
from nmar_jax.data.formulas.transforms import Applied, BasisColumn, Estimated, Intervals, Relabelled, transforms_in
from nmar_jax.data.table import Coded, Column, MissingValuesError, Table, as_numbers, traceable
from nmar_jax.errors import DataError, listing, suggestion

_ARITHMETIC = {ast.Add: "add", ast.Sub: "subtract", ast.Mult: "multiply", ast.Div: "divide", ast.Pow: "power"}
_ARITHMETIC |= {ast.FloorDiv: "floor_divide", ast.Mod: "mod"}
_ORDERINGS = {ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge}
_COMPARISONS = {ast.Eq: operator.eq, ast.NotEq: operator.ne, **_ORDERINGS}
_LOGIC = {ast.And: operator.and_, ast.Or: operator.or_}
_ONE_ARGUMENT = "I abs arcsinh cbrt ceil cos exp expm1 floor log log10 log1p log2 sign sin sqrt tanh"
_ARGUMENTS = dict.fromkeys(_ONE_ARGUMENT.split(), 1) | {"maximum": 2, "minimum": 2, "clip": 3, "where": 3}
_NOT_SMOOTH = ("C", "abs", "ceil", "clip", "floor", "maximum", "minimum", "sign", "where")


@constant
@dataclass(frozen=True)
class Expression:
    """A column, or arithmetic on columns. Two expressions are equal if their syntax trees are."""

    text: str
    tree: ast.expr

    @cached_property
    def _meaning(self) -> str:
        return ast.dump(self.tree)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Expression) and self._meaning == other._meaning

    def __hash__(self) -> int:
        return hash(self._meaning)

    @property
    def is_smooth(self) -> bool:
        """Whether it is free of jumps and kinks."""
        rough = (ast.Compare, ast.BoolOp, ast.Not, ast.Invert, ast.FloorDiv, ast.Mod, ast.MatMult)
        return not any(
            isinstance(node, rough)
            or _is_call(node, *_NOT_SMOOTH)
            or (isinstance(node, Applied) and not node.transform.is_smooth)
            for node in ast.walk(self.tree)
        )

    @property
    def is_logical(self) -> bool:
        """Whether it is a condition, and so 0 or 1 whatever its columns hold."""
        tree = self.tree
        while isinstance(tree, ast.Call) and _is_call(tree, "I") and tree.args:
            tree = tree.args[0]
        connective = getattr(tree, "op", None)
        return isinstance(tree, ast.Compare | ast.BoolOp) or isinstance(connective, ast.Not | ast.Invert | ast.MatMult)

    @cached_property
    def variables(self) -> list[str]:
        """The columns that it reads."""
        functions = {id(node.func) for node in ast.walk(self.tree) if isinstance(node, ast.Call)}
        names = (node for node in ast.walk(self.tree) if isinstance(node, ast.Name) and id(node) not in functions)
        return list(dict.fromkeys(node.id for node in names))

    def evaluate(self, lookup: Callable[[str], object], xp: ModuleType = np) -> Any:
        """Return the value, which is NaN wherever it depends on a missing one.

        `lookup` returns a column by name. If it has an attribute `estimates`, that supplies the estimated summaries.
        """
        with np.errstate(all="ignore"):
            return _Evaluator(self.text, lookup, xp, getattr(lookup, "estimates", None) or {}).value(self.tree)

    def on(self, table: Table, needed: np.ndarray, purpose: str) -> Column:
        """Return one value per row, and refuse any that is missing or infinite on the rows in the mask `needed`."""
        values = self._column(table)
        unusable = needed & (values.isna() if isinstance(values, pd.Categorical) else ~np.isfinite(values))
        if unusable.any():
            raise self._unusable_error(table, unusable, purpose)
        return values

    def _column(self, table: Table) -> Column:
        values = self._categories(table) if _is_call(self.tree, "C") else self.evaluate(table.column)
        if isinstance(values, Coded):
            return pd.Categorical.from_codes(np.broadcast_to(values.codes, len(table)), values.categories)
        if isinstance(values, pd.Categorical):
            return values
        return np.broadcast_to(as_numbers(values, self.text), len(table))

    def columns(self, table: Table, *, estimates: bool = False) -> list["Expression"]:
        """Fix its knots, cuts and centres on a table, and list its columns. A spline's or polynomial's are numbered.

        With `estimates`, its means and quantiles are left for a fit to estimate.
        """
        if not any(_is_call(node, *FUNCTIONS) for node in ast.walk(self.tree)):
            return [self]
        table = table.observed or table
        fixing = Fixing(self.text, lambda tree: Expression(self.text, tree)._column(table), table.counts, estimates)  # noqa: SLF001
        trees = fixing.columns(copy.deepcopy(self.tree))
        if len(trees) == 1:
            return [Expression(self.text, trees[0])]
        return [Expression(f"{self.text}[{k}]", tree) for k, tree in enumerate(trees, 1)]

    def equates(self, column: str) -> list[object]:
        """List what it tests for equality with a smooth function of a column.

        Such a test is never true of a value that is drawn from a continuous distribution.
        """
        found: list[object] = []
        for node in ast.walk(self.tree):
            match node:
                case ast.Compare(one, [ast.Eq() | ast.NotEq() | ast.In() | ast.NotIn()], [other]) | ast.BinOp(
                    one, ast.MatMult(), other
                ):
                    for side, target in ((Expression("", one), other), (Expression("", other), one)):
                        if column in side.variables and side.is_smooth:
                            found.append(target.value if isinstance(target, ast.Constant) else target)
        return found

    @property
    def estimated(self) -> list[Estimated]:
        """The means and quantiles in it that a fit is to estimate."""
        return [transform for transform in transforms_in(self.tree) if isinstance(transform, Estimated)]

    def cuts(self, column: str) -> bool:
        """Return whether it cuts a column, or something computed from that, into intervals."""
        nodes = (node for node in ast.walk(self.tree) if isinstance(node, Applied))
        return any(isinstance(node.transform, Intervals) and column in Expression("", node).variables for node in nodes)

    @property
    def as_written(self) -> str:
        """The text, without the number that a spline's or polynomial's column has."""
        return self.text.rpartition("[")[0] if isinstance(self.tree, Applied) and self.text[-1] == "]" else self.text

    @property
    def without_basis(self) -> "Expression":
        """The variable of a spline or polynomial, or the expression itself."""
        if isinstance(self.tree, Applied) and isinstance(self.tree.transform, BasisColumn):
            return Expression(ast.unparse(self.tree.argument), self.tree.argument)
        return self

    @property
    def without_coding(self) -> "Expression":
        """The argument of C(...), or the expression itself."""
        if isinstance(self.tree, ast.Call) and _is_call(self.tree, "C") and self.tree.args:
            return Expression(ast.unparse(self.tree.args[0]), self.tree.args[0])
        return self

    def _categories(self, table: Table) -> pd.Categorical:
        """Return the value of C(column, levels=[...]), with the listed levels first."""
        assert isinstance(self.tree, ast.Call)
        options = {keyword.arg: keyword.value for keyword in self.tree.keywords}
        order = options.pop("levels", ast.List([]))
        is_literal = isinstance(order, ast.List) and all(isinstance(item, ast.Constant) for item in order.elts)
        if len(self.tree.args) != 1 or options or not is_literal:
            raise DataError(f"Cannot read {self.text!r}. Write C(column), or C(column, levels=['reference', ...]).")
        inner = self.without_coding
        if isinstance(inner.tree, ast.Name):
            table.require_one_spelling(inner.tree.id)
            labels = table.categories(inner.tree.id)
        else:
            labels = pd.Categorical(inner._column(table))  # noqa: SLF001
        first = list(dict.fromkeys(_known_label(label, labels, self.text) for label in ast.literal_eval(order)))
        return labels.reorder_categories(first + [label for label in labels.categories if label not in first])

    def _unusable_error(self, table: Table, unusable: np.ndarray, purpose: str) -> DataError:
        """Return the error that says why the expression has no finite value on the rows in a mask."""
        for name in self.variables:
            column = table.categories(name) if name in table.faults else table.column(name)
            missing = unusable & pd.isna(column)
            if missing.any():
                remedy = "Fill in those values, or leave the column out."
                message = f"Column {name!r} is missing in {table.rows(missing)}, where {purpose} needs it. {remedy}"
                return MissingValuesError(message, name, missing)
            if isinstance(column, np.ndarray) and np.isinf(column[unusable]).any():
                rows = table.rows(unusable & np.isinf(column))
                return DataError(f"Column {name!r} is infinite in {rows}, where {purpose} needs it. Correct them.")
        for node in ast.walk(self.tree):
            if isinstance(node, Applied) and isinstance(node.transform, Intervals):
                cut, variable = (Expression(self.text, tree)._column(table) for tree in (node, node.argument))  # noqa: SLF001
                outside = unusable & pd.isna(cut) & ~pd.isna(variable)
                if outside.any():
                    return DataError(
                        f"The values in {table.rows(outside)} are outside the breaks of {self.text!r}. End the breaks "
                        "with -Inf and Inf, or for a value on the outermost one, add include.lowest=TRUE."
                    )
        problem = f"{self.text!r} is not a finite number in {table.rows(unusable)}"
        if _is_call(self.tree, "log", "log2", "log10"):
            remedy = "Use log1p, cbrt or the untransformed values."
            return DataError(f"{problem}: it takes the log of a non-positive value (zero or negative). {remedy}")
        return DataError(
            f"{problem}. Look for a log or root of a non-positive value, a division by zero, or an overflow."
        )


def column_expression(name: str) -> Expression:
    return Expression(name, ast.Name(name, ast.Load()))


def parse_expression(text: str, table: Table, *, estimates: bool = False) -> Expression:
    """Parse a column's name, or arithmetic on columns with `backticks` around names that are not identifiers."""
    first, *others = parse_unfixed(text, table).columns(table, estimates=estimates)
    if others:
        raise DataError(f"{text!r} has {len(others) + 1} columns where one is needed. Use the variable itself, or cut.")
    return first


def parse_unfixed(text: str, table: Table) -> Expression:
    """Parse an expression, but leave it to `columns` to fix any knots, cuts and centres."""
    if not isinstance(text, str):
        raise DataError(f"Expected a column name or an expression, but got a {type(text).__name__}.")
    if text in table.names:
        return column_expression(text)
    require_short(text)
    try:
        return Expression(text, Source(text).tree())
    except MALFORMED:
        raise DataError(
            f"{text!r} is neither a column nor an expression. {suggestion(text, table.names)} "
            "Inside an expression, put `backticks` around a name with spaces."
        ) from None


def _is_call(node: ast.AST, *names: str) -> bool:
    return isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in names


def _known_label(label: object, labels: pd.Categorical | Coded, text: str) -> object:
    if isinstance(label, np.ndarray | list | pd.Categorical | Coded):
        raise DataError(f"In {text!r}, a column of categories can only be compared with a label, as in g == 'a'.")
    if label not in list(labels.categories):
        raise DataError(f"{text!r} names the level {label!r}, but the levels are {listing(labels.categories)}.")
    return label


@dataclass(frozen=True)
class _Evaluator:
    """Computes a syntax tree with the array namespace `xp`. True is 1, false is 0 and missing is NaN."""

    text: str
    lookup: Callable[[str], object]
    xp: ModuleType
    estimates: Mapping[Estimated, AnyArray]

    def value(self, node: ast.expr) -> object:
        match node:
            case ast.Name(name):
                return self.lookup(name)
            case ast.Constant(str() as label):
                return label
            case ast.Constant(int() | float() as number):
                # A float would turn a long ID into its neighbour.
                return number if 2**53 < number < 2**63 else float(number)
            case ast.List(items) | ast.Tuple(items) if items:
                return [self.value(item) for item in items]
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return -self.number(operand) if isinstance(sign, ast.USub) else self.number(operand)
            case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
                return self.compare(operator.eq, self.number(operand), 0.0)
            case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
                return getattr(self.xp, _ARITHMETIC[type(op)])(self.number(left), self.number(right))
            case ast.BinOp(left, ast.MatMult(), right):
                # @ stands for R's %in%, for which a missing value is in no list.
                among = self.value(right)
                found = self.relate(ast.In(), self.value(left), among if isinstance(among, list) else [among])
                return self.xp.nan_to_num(found)
            case ast.BoolOp(connective, operands):
                return self.combine(_LOGIC[type(connective)], [self.number(operand) for operand in operands])
            case ast.Compare(left, relations, rights):
                sides = [self.value(side) for side in (left, *rights)]
                return self.combine(operator.and_, list(map(self.relate, relations, sides, sides[1:])))
            case Applied(transform=Estimated() as summary) if summary in self.estimates:
                return self.estimates[summary]
            case Applied(transform=Relabelled() as relabel, argument=argument):
                levels = self.value(argument)
                return relabel(traceable(levels) if isinstance(levels, pd.Categorical) else levels, self.xp)  # type: ignore[arg-type]
            case Applied(transform=transform, argument=argument):
                return transform(self.number(argument), self.xp)
            case ast.Call(ast.Name("offset")):
                raise DataError(
                    f"{self.text!r} can only be a term of response= or of regress. In a normal outcome model, subtract "
                    "it on the left, as in 'I(y - z) ~ x'; in another, make it an ordinary term."
                )
            case ast.Call(ast.Name(name), arguments, []) if _ARGUMENTS.get(name) == len(arguments):
                return self.call(name, [self.number(argument) for argument in arguments])
        raise DataError(
            f"Cannot compute {ast.unparse(node)!r} in {self.text!r}. Expressions may use + - * / ** ^ // %, "
            f"comparisons, %in%, & | ! ~, and, or, not, and the functions {', '.join([*_ARGUMENTS, *FUNCTIONS])}, "
            "but no arithmetic on a factor. Compute anything else as a new column."
        )

    def number(self, node: ast.expr) -> AnyArray:
        return as_numbers(self.value(node), self.text, self.xp)

    def call(self, name: str, arguments: Sequence[AnyArray]) -> AnyArray:
        if name == "I":
            return arguments[0]
        result = getattr(self.xp, name)(*arguments)
        return self.unless_missing(result, arguments[:1]) if name == "where" else result

    def unless_missing(self, result: AnyArray, inputs: Sequence[AnyArray]) -> AnyArray:
        return self.xp.where(reduce(operator.or_, map(self.xp.isnan, inputs)), np.nan, result)

    def combine(self, connective: Callable[[AnyArray, AnyArray], AnyArray], operands: Sequence[AnyArray]) -> AnyArray:
        """Apply `and` or `or`. As in R, a missing operand does not matter if another one decides the result."""
        decisive = connective is operator.or_
        decided = reduce(operator.or_, (self.xp.abs(one) > 0 if decisive else one == 0 for one in operands))
        return self.xp.where(decided, float(decisive), self.unless_missing(np.array(float(not decisive)), operands))

    def relate(self, relation: ast.cmpop, left: object, right: object) -> AnyArray:
        if isinstance(relation, ast.In | ast.NotIn) and isinstance(right, list):
            found = self.combine(operator.or_, [self.compare(operator.eq, left, item) for item in right])
            return found if isinstance(relation, ast.In) else 1 - found
        if type(relation) not in _COMPARISONS:
            raise DataError(f"Cannot compute {self.text!r}. Compare with ==, !=, <, <=, >, >= or in [...].")
        return self.compare(_COMPARISONS[type(relation)], left, right)

    def compare(self, relation: Callable[..., AnyArray], left: object, right: object) -> AnyArray:
        if relation in (operator.eq, operator.ne):
            labels, label = (right, left) if isinstance(right, pd.Categorical | Coded) else (left, right)
            if isinstance(labels, Coded):
                code = labels.categories.index(_known_label(label, labels, self.text))
                return self.xp.where(labels.codes < 0, np.nan, relation(labels.codes, code))
            if isinstance(labels, pd.Categorical):
                return np.where(labels.isna(), np.nan, relation(labels, _known_label(label, labels, self.text)))
        sides = [as_numbers(side, self.text, self.xp) for side in (left, right)]
        if self.estimates:
            # An estimated quantile is one of the values, but NumPy and JAX may round a log of it differently.
            sides[0] = self.xp.where(self.xp.isclose(*sides, rtol=1e-13, atol=0.0), sides[1], sides[0])
        return self.unless_missing(relation(*sides), sides)
