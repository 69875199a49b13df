"""Some rows of a model matrix, which is an array or is held by level."""

from dataclasses import replace
from typing import Any

from jaxtyping import Bool, Float, Int

from nmar_jax.core.compile.pytrees import AnyArray, namespace
from nmar_jax.core.sums.terms import Block, Levels, Terms


def on_rows(block: Block, rows: Int[AnyArray, " m"] | slice) -> Any:
    """Return `block[rows]`, in the block's own form."""
    if not isinstance(block, Terms):
        return block[rows]
    factors = [
        Levels(own.codes[rows], None if own.values is None else own.values[rows], own.count) for own in block.factors
    ]
    return replace(block, numbers=block.numbers[:, rows], factors=tuple(factors))


def masked(block: Block, kept: Bool[AnyArray, " n"]) -> Any:
    """Put zeros in the other rows, whatever they held. A vector will do too."""
    xp = namespace(block, kept)
    if not isinstance(block, Terms):
        return xp.where(kept, block.T, 0).T

    def of_levels(own: Levels) -> Levels:
        values = None if own.values is None else xp.where(kept, own.values, 0.0)
        return Levels(xp.where(kept, own.codes, own.count), values, own.count)

    return replace(block, numbers=xp.where(kept, block.numbers, 0.0), factors=tuple(map(of_levels, block.factors)))


def entries(terms: Terms) -> tuple[Int[AnyArray, "e n"], Float[AnyArray, "e n"]]:
    """Return the positions and values of the few raw columns that may not be zero in each row."""
    xp = namespace(terms)
    first = len(terms.numbers)
    positions, values = [xp.broadcast_to(xp.arange(first)[:, None], terms.numbers.shape)], [terms.numbers]
    for own in terms.factors:
        positions.append(first + xp.minimum(own.codes, own.count - 1))
        values.append(own.weighted((own.codes < own.count) * 1.0))
        first += own.count
    return xp.vstack(positions), xp.vstack(values)


def written_out(block: Block, rows: Int[AnyArray, " m"]) -> Float[AnyArray, "m p"]:
    """Return a few rows as an array."""
    if not isinstance(block, Terms):
        return block[rows]
    terms = on_rows(block, rows).unabsorbed()
    positions, values = entries(terms)
    return (values[..., None] * terms.rotation[positions]).sum(axis=0)
