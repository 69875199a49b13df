"""Limits on the size of data and formulas. Each is checked before the work that it guards."""

from nmar_jax.errors import DataError

MOST_ROWS = 50_000_000
MOST_LEVELS = 1_000
"""A factor may have more only if it has `UNITS_PER_LEVEL` on average, which an ID has not."""
UNITS_PER_LEVEL = 4
MOST_ABSORBED = 100_000
"""The columns of a matrix's largest factor or interaction, in a model that absorbs it."""
MOST_COLUMNS = 2_000
"""The other columns of one model matrix, and so also the terms of one formula."""
MOST_PAIRS = 50_000_000
"""All the columns times those that are not absorbed, which is the size of their table of cross products."""
MOST_CELLS = 2_000_000_000
"""Rows times columns of a model matrix that is held as an array: 16 GB."""
MOST_FACTORS = 10
"""The factors in one interaction."""
MOST_CHARACTERS = 20_000
MOST_BRACKETS = 30
MOST_DEPTH = 150
"""Operations inside one another in an expression. A sum of n columns is n deep."""

ID_HINT = "The usual cause is an ID column used as a factor: leave it out."


def require_rows(count: int, source: object) -> None:
    if count > MOST_ROWS:
        raise DataError(
            f"{source} has more than {MOST_ROWS:,} rows, which is the limit. Merge identical rows and give their "
            "number as counts, or take a subsample."
        )
