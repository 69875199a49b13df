"""Drawing respondents to stand in for nonrespondents.

Among units with the same covariates, the nonrespondents' law is the respondents' times the odds of nonresponse. So a
donor is drawn in proportion to its odds, from the respondents whose covariates predict the same outcome.
"""

from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from nmar_jax.data.formulas.matrices import Matrix, Term, build_matrix
from nmar_jax.data.formulas.offsets import Offset
from nmar_jax.data.gaps.indicators import lacking
from nmar_jax.data.table import Column, Table
from nmar_jax.data.targets import with_constant
from nmar_jax.inference.imputation.cluster_effects import effects_of_residuals
from nmar_jax.models.base import Prepared
from nmar_jax.models.parts.grouping import Classes

NEIGHBOURS = 10
"""About how many donors a nonrespondent chooses among, where no respondents share its prediction exactly."""

MOST_ITERATIONS = 2000
"""A limit for the regression on sparse columns, which as a rule is exact after a few dozen."""

Match = Literal["nearest", "rank", "rank_across_classes"]
"""A donor has the nearest prediction, or one of the same weighted rank. That gives each its exact share of the mass."""


class Candidates(NamedTuple):
    """The units on one side of a match: the donors, or those that want a value."""

    columns: Any
    """The standardised covariates. Those of a wide matrix are a sparse array of SciPy's."""
    terms: np.ndarray
    """Per column: the number of its term."""
    known: np.ndarray
    """Per unit and term: whether the unit has it. If not, its columns mean nothing."""
    classes: np.ndarray
    cluster: np.ndarray
    """All zero if clusters are to play no part."""
    mass: np.ndarray

    def take(self, rows: np.ndarray, mass: np.ndarray | None = None) -> "Candidates":
        """Return some of the rows, with new masses if given, which are raised to be positive."""
        own = (part[rows] for part in (self.known, self.classes, self.cluster, self.mass))
        taken = Candidates(self.columns[rows], self.terms, *own)
        return taken if mass is None else taken._replace(mass=np.maximum(mass, 1e-9 * np.abs(mass).mean() or 1.0))

    def with_covariate(self, values: np.ndarray) -> "Candidates":
        """Add a covariate that every unit has."""
        added = standardised(values)[:, None]
        if isinstance(self.columns, np.ndarray):
            columns = np.hstack([self.columns, added])
        else:
            columns = sparse.hstack([self.columns, sparse.csr_array(added)], "csr")
        known = np.pad(self.known, ((0, 0), (0, 1)), constant_values=True)
        return self._replace(columns=columns, terms=np.append(self.terms, self.known.shape[1]), known=known)


def matching_terms(prepared: Prepared) -> list[Term]:
    """Return the terms on which a donor should resemble a nonrespondent."""
    if prepared.covariates or prepared.law is None:
        return prepared.covariates
    return [term for term in dict.fromkeys(prepared.law.matrices[0].terms) if not isinstance(term, Offset)]


def candidates(table: Table, terms: list[Term], rows: np.ndarray) -> Candidates:
    """Describe every row of a table by the terms that it has. Only the rows in the mask will be matched."""

    def known(term: Term) -> np.ndarray:
        gaps = [lacking(table, name) for factor in term.factors for name in factor.variables]
        return rows & ~np.any(gaps, axis=0)

    terms = [term for term in terms if term.factors and known(term).any()]
    zeros = np.zeros(len(table), int)
    if [len(term.factors) for term in terms] == [1]:
        labels = terms[0].factors[0].on(table, known(terms[0]), "imputation")
        if isinstance(terms[0], Classes) or isinstance(labels, pd.Categorical):
            classes = np.where(known(terms[0]), pd.Categorical(labels).codes.astype(int) + 1, 0)
            return Candidates(
                np.zeros((len(table), 0)), zeros[:0], np.zeros((len(table), 0), bool), classes, zeros, zeros + 1.0
            )
    matrix = build_matrix(with_constant(terms), table, known, "imputation")
    numbers = {term: number for number, term in enumerate(dict.fromkeys(matrix.terms))}
    is_known = np.column_stack([known(term) for term in numbers])
    by_column = np.array([numbers[term] for term in matrix.terms[1:]], int)
    return Candidates(_columns(matrix)[:, 1:], by_column, is_known, zeros, zeros, zeros + 1.0)


def _columns(matrix: Matrix) -> Any:
    if not matrix.coding.pieces:
        return standardised(matrix.values)
    rows = np.arange(matrix.length)
    summary = matrix.summary(rows)
    scale = 1 / np.where(summary.high > summary.low, summary.spread, np.inf)
    return (matrix.sparse(rows, summary.mean) @ sparse.diags_array(scale)).tocsr()


def standardised(columns: np.ndarray) -> np.ndarray:
    shifted = columns - columns[0]
    return shifted / np.maximum(shifted.std(axis=0), 1e-300)


def _ranks(rng: np.random.Generator, keys: np.ndarray, classes: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """Return each unit's weighted rank in its class, from 0 to 1: a random point within its own share of the mass."""
    order = np.lexsort((rng.random(len(keys)), keys))
    totals = np.bincount(classes, mass)
    running = np.cumsum(mass[order])[np.argsort(order)] - mass * rng.random(len(keys))
    return (running - (np.cumsum(totals) - totals)[classes]) / totals[classes]


def _near(
    rng: np.random.Generator, scores: np.ndarray, donors: Candidates, wanted: Candidates, match: Match
) -> np.ndarray:
    """Draw for each wanted unit a donor of its class with a score near its own. The donors' scores come first."""
    classes = np.append(donors.classes, wanted.classes) * (match != "rank_across_classes")
    # These keys sort the units by class, and then by score.
    keys = classes * len(scores) + np.unique(scores, return_inverse=True)[1]
    held, keys = np.split(keys, [len(donors.mass)])
    classes = classes[len(donors.mass) :]
    order = np.argsort(held, kind="stable")
    held = held[order]
    shares = donors.mass[order] / donors.mass.sum()
    running, squares = (np.append(0.0, np.cumsum(part)) for part in (shares, shares**2))

    first, last = (np.searchsorted(held, edge * len(scores)) for edge in (classes, classes + 1))
    # All the donors stand for a class that has none.
    is_empty = first == last
    first, last = np.where(is_empty, 0, first), np.where(is_empty, len(held), last)
    start = running[first]
    total = running[last] - start
    low, high = ((running[np.searchsorted(held, keys, side)] - start) / total for side in ("left", "right"))
    if match != "nearest":
        low = high = _ranks(rng, keys, classes, wanted.mass)
    width = np.minimum(1.0, NEIGHBOURS * (squares[last] - squares[first]) / total**2)
    point = (low + high + np.maximum(high - low, width) * rng.uniform(-1, 1, len(keys))) / 2
    # Reflect the point at both ends, so that the extreme donors keep their share.
    point = 1 - np.abs(1 - np.abs(point))
    point = np.where(is_empty, rng.random(len(keys)), point)
    return order[np.clip(np.searchsorted(running, start + total * point, "right") - 1, first, last - 1)]


def _slopes(columns: Any, centre: np.ndarray, root: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the shortest coefficients that fit values best on the centred columns, with the weights `root**2`."""
    if isinstance(columns, np.ndarray):
        return np.linalg.lstsq((columns - centre) * root[:, None], values * root)[0]
    if not len(centre):
        return centre
    from scipy.sparse.linalg import LinearOperator, lsqr

    def times(slopes: np.ndarray) -> np.ndarray:
        return root * (columns @ slopes - centre @ slopes)

    def transposed(residuals: np.ndarray) -> np.ndarray:
        return (root * residuals) @ columns - (root @ residuals) * centre

    centred = LinearOperator(columns.shape, times, transposed, dtype=float)
    return lsqr(centred, values * root, atol=1e-14, btol=1e-14, conlim=1e12, iter_lim=MOST_ITERATIONS)[0]


def _matched(
    rng: np.random.Generator, values: np.ndarray, donors: Candidates, wanted: Candidates, match: Match
) -> np.ndarray:
    """Match on a prediction from the classes or the covariates, and from the clusters' effects."""
    mass = donors.mass
    values = (values - values.mean()) / (values.std() or 1.0)
    classes, cluster = np.append(donors.classes, wanted.classes), np.append(donors.cluster, wanted.cluster)
    class_mass = np.maximum(np.bincount(donors.classes, mass, classes.max() + 1), 1e-300)
    means = np.bincount(donors.classes, mass * values, len(class_mass)) / class_mass
    centre = mass @ donors.columns / mass.sum()
    slopes = _slopes(donors.columns, centre, np.sqrt(mass), values - means[donors.classes])
    fitted = np.append(donors.columns @ slopes, wanted.columns @ slopes) - centre @ slopes
    scores = np.round(means[classes] + fitted, 9)
    if cluster.any():
        scores += effects_of_residuals(rng, values - scores[: len(values)], donors.cluster, cluster.max() + 1)[cluster]
    return _near(rng, scores, donors, wanted, match)


def _by_outcome(
    rng: np.random.Generator, outcome: Column, donors: Candidates, wanted: Candidates, match: Match
) -> np.ndarray:
    if isinstance(outcome, np.ndarray):
        return _matched(rng, outcome, donors, wanted, match)
    # Categories have no one prediction, so each is set against all the later ones in turn.
    codes = outcome.codes
    chosen = np.zeros(len(wanted.mass), int)
    waiting = np.arange(len(wanted.mass))
    for level in np.unique(codes):
        if len(waiting):
            pool = np.flatnonzero(codes >= level)
            found = _matched(rng, (codes[pool] == level) * 1.0, donors.take(pool), wanted.take(waiting), match)
            chosen[waiting] = pool[found]
            waiting = waiting[codes[pool[found]] != level]
    return chosen


def draw_donors(
    rng: np.random.Generator, outcome: Column, donors: Candidates, wanted: Candidates, match: Match = "nearest"
) -> np.ndarray:
    """Return the position of a donor for each wanted unit, which is matched on the covariates that it has."""
    usable = wanted.known & donors.known.all(axis=0)
    pattern = np.zeros(len(usable), int)
    if usable.any():
        pattern = np.unique(np.packbits(usable, axis=1), axis=0, return_inverse=True)[1].ravel()
    chosen = np.zeros(len(usable), int)
    for rows in pd.Series(pattern).groupby(pattern).indices.values():
        kept = np.flatnonzero(usable[rows[0]][donors.terms])
        own, other = (part._replace(columns=part.columns[:, kept]) for part in (donors, wanted.take(rows)))
        # Ranks within a minority say little about its place among all.
        chosen[rows] = _by_outcome(rng, outcome, own, other, match if 2 * len(rows) > len(usable) else "nearest")
    return chosen
