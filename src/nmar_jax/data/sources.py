"""Finding where the user gave each auxiliary's target, and checking the tables of known totals."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations, pairwise
from typing import cast

import pandas as pd

from nmar_jax.core.compile.pytrees import constant
from nmar_jax.data.formulas.expressions import Expression
from nmar_jax.data.formulas.matrices import Matrix, Term
from nmar_jax.data.formulas.transforms import transforms_in
from nmar_jax.data.known_values import factors_of, level_text
from nmar_jax.data.sample import Sample
from nmar_jax.errors import DataError, listing

ROUNDING = 5e-3
"""How far published totals may miss the population size, or each other."""

Cell = tuple[str, ...]


@constant
@dataclass(frozen=True)
class Source:
    """Where the user gave one column's target: a key of `totals`, `means` or `sample_means`."""

    argument: str
    key: str
    cells: tuple[str, ...] | None = None
    """If that entry is a table, the cells that add up to the target."""
    is_share: bool = False
    """Whether the table counts units. It is then scaled to the population size."""


REFRESHMENT = Source("refreshment", "")
"""The source of a column whose target is a refreshment sample's mean."""


@dataclass(frozen=True, eq=False)
class Given:
    """One entry of a survey's totals or means."""

    sample: Sample
    argument: str
    key: str

    @property
    def value(self) -> float | dict[str, float]:
        return getattr(self.sample, self.argument)[self.key]

    @cached_property
    def factors(self) -> list[str]:
        return self._spelt(self.key)

    def _spelt(self, text: str) -> list[str]:
        """Split a term into its factors, each in a standard spelling without spaces or backticks."""
        columns = self.sample.table.names
        factors = []
        for factor in factors_of(text, columns):
            if factor not in columns:
                factor = factor.replace("`", "")
            if factor not in columns:
                factor = "".join(factor.replace("^", "**").replace('"', "'").split())
            factors.append(factor)
        return factors

    def is_called(self, name: str) -> bool:
        """Return whether this is the entry for a term or a column, whatever its spaces and its order of factors."""
        return sorted(self.factors) == sorted(self._spelt(name))

    def place(self, factor: Expression) -> int | None:
        """Return a factor's position in the key, which may leave out its C()."""
        names = [":".join(self._spelt(text)) for text in (factor.text, factor.without_coding.text)]
        return next((self.factors.index(name) for name in names if name in self.factors), None)

    def covers(self, factors: Iterable[Expression]) -> bool:
        """Return whether the key names all these factors."""
        return all(self.place(factor) is not None for factor in factors)


def entries(sample: Sample, arguments: Iterable[str]) -> list[Given]:
    return [Given(sample, argument, key) for argument in arguments for key in getattr(sample, argument)]


@dataclass(frozen=True, eq=False)
class _Table:
    """An entry that is given by level. It holds counts of units or, with `numbers`, the totals of their product."""

    given: Given
    numbers: frozenset[Expression]
    by: list[Expression | None]
    """Its factors; None for one that the matrix lacks."""
    cells: dict[str, Cell]
    values: dict[str, float]

    def margin(self, factors: Sequence[Expression]) -> dict[Cell, list[str]]:
        """Return the table's cells by their levels of some factors."""
        found = defaultdict(list)
        for label, cell in self.cells.items():
            found[tuple(cell[self.by.index(factor)] for factor in factors)].append(label)
        return dict(found)

    def sums(self, factors: Sequence[Expression]) -> dict[Cell, float]:
        return {cell: sum(self.values[label] for label in labels) for cell, labels in self.margin(factors).items()}


def _split(label: str, levels: list[set[str]]) -> Cell | None:
    """Split a cell's label into a level of each factor. A level may have colons of its own."""
    parts = label.split(":")
    cuts = ((0, *inner, len(parts)) for inner in combinations(range(1, len(parts)), len(levels) - 1))
    ways = (tuple(level_text(":".join(parts[a:b])) for a, b in pairwise(ends)) for ends in cuts)
    return max(ways, key=lambda way: sum(map(set.__contains__, levels, way)), default=None)


def _by_level(given: Given, name: str) -> DataError:
    return DataError(f"{given.argument} gives {name!r} by level, but the formula uses a number. Write C({name}).")


def _table(given: Given, numbers: frozenset[Expression], matrix: Matrix) -> _Table | None:
    """Read an entry as a table of the totals of `numbers`, or of counts if there are none. Return None if it is not."""
    if not isinstance(given.value, dict) or not given.covers(numbers) or len(given.factors) == len(numbers):
        return None
    levels = {factor: set(map(level_text, own)) for factor, own in matrix.coding.factors if own is not None}
    factors = {given.place(factor): factor for factor in levels}
    taken = set(map(given.place, numbers))
    by = [factors.get(at) for at in range(len(given.factors)) if at not in taken]
    known = [set() if factor is None else levels[factor] for factor in by]
    split = {label: _split(label, known) for label in given.value}
    cells = {label: cell for label, cell in split.items() if cell}
    if len(cells) < len(given.value) or (numbers and None in by):
        return None
    is_unmatched = not any(all(map(set.__contains__, known, cell)) for cell in cells.values())
    if numbers and is_unmatched and all(label.count(":") >= len(given.factors) - 1 for label in cells):
        raise _by_level(given, min(number.text for number in numbers))
    return _Table(given, numbers, by, cells, given.value)


def _check_table(table: _Table, factors: Sequence[Expression], matrix: Matrix) -> None:
    """Check that a table's margin over some factors has the respondents' cells, and no others."""
    sample, argument, key = table.given.sample, table.given.argument, table.given.key
    if table.numbers and argument != "totals":
        raise DataError(f"Means of {key!r} by level could be within each level or over all units. Give totals.")
    rows = pd.DataFrame({at: matrix.factors[factor.text][sample.respondents] for at, factor in enumerate(factors)})
    seen = dict.fromkeys(tuple(map(level_text, row)) for row in rows.drop_duplicates().itertuples(index=False))
    sums = table.sums(factors)
    lacking = sorted(":".join(cell) for cell in seen if cell not in sums)
    if lacking:
        raise DataError(f"The {argument} for {key!r} lack the level {listing(lacking)}. Give every level.")
    unseen = [":".join(cell) for cell, value in sums.items() if value and cell not in seen]
    if unseen:
        raise DataError(
            f"The respondents cannot reach the {argument} for {key!r}: none has the level {listing(unseen)}. "
            "Merge it with another level."
        )
    whole = sum(sums.values())
    expected = sample.size if argument == "totals" else 1.0
    if not table.numbers and abs(whole / expected - 1) > ROUNDING:
        raise DataError(
            f"The {argument} for {key!r} add up to {whole:,.8g}, not to {expected:,.8g}. Is a level missing?"
        )


def _require_known_sum(table: _Table, known: list[Given]) -> None:
    """Check a number's totals by level against its own total, if that is given too."""
    parts = table.values.values()
    for given in known:
        if isinstance(given.value, float) and len(given.factors) == len(table.numbers) and given.covers(table.numbers):
            whole = given.value * (1.0 if given.argument == "totals" else given.sample.size)
            if abs(whole - sum(parts)) > ROUNDING * sum(map(abs, parts)):
                raise DataError(
                    f"The totals of {given.key!r} and {table.given.key!r} contradict each other: they add up to "
                    f"{whole:,.8g} and {sum(parts):,.8g}. Correct one, or leave it out."
                )


def _require_agreement(one: _Table, other: _Table) -> None:
    """Check that two tables of counts have the same margin over the factors that they share."""
    shared = [factor for factor in one.by if factor is not None and factor in other.by]
    shares = [{cell: n / sum(t.values.values()) for cell, n in t.sums(shared).items()} for t in (one, other)]
    for cell in shares[0] | shares[1]:
        first, second = (share.get(cell, 0.0) for share in shares)
        if abs(first - second) > ROUNDING * max(first, second):
            raise DataError(
                f"The totals of {one.given.key!r} and {other.given.key!r} contradict each other: they give "
                f"{':'.join(cell)!r} {first:.2%} and {second:.2%} of the population. Correct one, or leave it out."
            )


def _by_name(known: list[Given], name: str) -> Given | None:
    return next((given for given in known if given.is_called(name)), None)


def require_stated_constants(term: Term) -> None:
    """Refuse a known total for a term whose knots, cuts or centre were chosen from this sample."""
    for factor in term.factors:
        for transform in transforms_in(factor.tree):
            if transform.spelt_out:
                raise DataError(
                    f"Known totals cannot serve {_as_written(term)!r}, since it is defined by this sample's own "
                    f"values. Use the plain variable; or state its constants, as in {transform.spelt_out}, and give "
                    "the population's totals of that term."
                )


def _as_written(term: Term) -> str:
    """Return a term's name without the number that a spline's or polynomial's column has."""
    return ":".join(factor.as_written for factor in term.factors)


def _own_source(known: list[Given], matrix: Matrix, column: int) -> Source | None:
    """Find the entry that is one column's own number."""
    term = matrix.terms[column]
    name = matrix.names[column]
    own = [given for given in known if len(given.factors) == len(term.factors) and given.covers(term.factors)]
    is_by_level = any(level is not None for _, level in matrix.coding.columns[column])
    given = next(iter(own), None) or _by_name(known, name)
    if given is None:
        return None
    if is_by_level and own:
        levels = (dict(matrix.coding.factors)[factor] for factor in term.factors)
        example = ":".join(level_text(labels[0]) for labels in levels if labels is not None)
        raise DataError(
            f"{term.name!r} is categorical, so {given.argument} needs a number for each level, as in "
            f"{{{term.name!r}: {{{example!r}: ...}}}}."
        )
    if isinstance(given.value, dict):
        raise _by_level(given, name)
    return Source(given.argument, given.key)


def _of_term(known: list[Given], matrix: Matrix, term: Term) -> Iterator[tuple[Source | None, _Table | None]]:
    """Yield the source of each of a term's columns, from the smallest table that has all its factors."""
    levels = dict(matrix.coding.factors)
    numbers = frozenset(factor for factor in term.factors if levels[factor] is None)
    factors = [factor for factor in term.factors if factor not in numbers]
    covering = sorted((given for given in known if given.covers(term.factors)), key=lambda given: len(given.factors))
    has_own_number = not factors and covering and len(covering[0].factors) == len(numbers)
    tables = (_table(given, numbers, matrix) for given in covering)
    table = None if has_own_number else next((one for one in tables if one and set(factors) <= set(one.by)), None)
    if table is not None:
        _check_table(table, [factor for factor in table.by if factor and (numbers or factor in factors)], matrix)
        _require_known_sum(table, known)
    margin = cache(lambda factors: cast(_Table, table).margin(factors))
    for column in (column for column, own in enumerate(matrix.terms) if own == term):
        name = matrix.names[column]
        written = _as_written(term)
        if table is not None or any(_by_name(known, key) for key in (written, term.name, name)):
            require_stated_constants(term)
        if written != term.name and _by_name(known, written):
            raise DataError(f"{written!r} has several columns, so give a total or mean for each, such as {name!r}.")
        if table is None:
            yield _own_source(known, matrix, column), None
            continue
        parts = [(*matrix.coding.factors[at], level) for at, level in matrix.coding.columns[column]]
        cell = {factor: level_text(own[level]) for factor, own, level in parts if own and level is not None}
        labels = tuple(margin(tuple(cell)).get(tuple(cell.values()), ()))
        yield Source(table.given.argument, table.given.key, labels, not numbers), table


def is_given(known: list[Given], matrix: Matrix, column: int) -> bool:
    """Return whether the entries give a column's target."""
    term = matrix.terms[column]
    sources = [source for source, _ in _of_term(known, matrix, term)] if term.factors else [None]
    return sources[column - matrix.terms.index(term)] is not None


def require_whole_terms(matrix: Matrix, sources: Sequence[Source | None]) -> None:
    """Refuse a factor with only some of its totals known, as its first level would take up all the sampling error."""
    known = {frozenset(term.factors): s.key for term, s in zip(matrix.terms, sources, strict=True) if s}
    levels = dict(matrix.coding.factors)
    for term in dict.fromkeys(term for term, source in zip(matrix.terms, sources, strict=True) if source is None):
        whole = frozenset(term.factors)
        margins = [whole, *(whole - {factor} for factor in whole if levels[factor] is not None)]
        keys = [known[margin] for margin in margins if margin in known]
        if keys:
            raise DataError(
                f"The known total of {keys[0]!r} fixes only a part of the auxiliary {term.name!r}. Give a table of "
                f"{term.name!r} with every level, or take that term out of the auxiliaries."
            )


def find_sources(known: list[Given], matrix: Matrix) -> tuple[list[Source | None], list[Given]]:
    """Return each column's source, and the entries that weights will match if they match those."""
    found: list[tuple[Source | None, _Table | None]] = []
    # A factor in which the respondents have one level has no column, and its table must still be checked.
    single = [Term((factor,)) for factor, own in matrix.coding.factors if own is not None and len(own) == 1]
    for term in dict.fromkeys([*matrix.terms, *single]):
        found += _of_term(known, matrix, term) if term.factors and known else [(None, None)] * matrix.terms.count(term)
    sources = [source for source, _ in found]
    counted = [set(t.factors) for t, (source, _) in zip(matrix.terms, found, strict=True) if source and source.is_share]
    counted += [set(term.factors) for term in single]
    keys = {(source.argument, source.key) for source in sources if source}
    tables = filter(None, (_table(given, frozenset(), matrix) for given in known))
    met = [t for t in tables if (t.given.argument, t.given.key) in keys or any(set(t.by) <= own for own in counted)]
    for one, other in combinations(met, 2):
        _require_agreement(one, other)
    keys |= {(table.given.argument, table.given.key) for table in met}
    return sources, [given for given in known if (given.argument, given.key) in keys]
