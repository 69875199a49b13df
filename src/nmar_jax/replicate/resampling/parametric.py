"""Data sets drawn from a fitted model (Pfeffermann and Sikov 2011, section 5)."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from nmar_jax.core import abilities
from nmar_jax.core.abilities import Given
from nmar_jax.core.compile.pytrees import AnyArray, pytree, static
from nmar_jax.core.distributions.laws import Tilted
from nmar_jax.core.system import Problem
from nmar_jax.data.templates import on, realise
from nmar_jax.data.units import Sizes, Units, arrange


@pytree
class Unchanged:
    """A generator that returns the survey's own units."""

    units: Units

    def __call__(self, key: Array) -> Units:
        return replace(self.units, key=key)


@pytree
class FittedModel:
    """A fitted model to draw from. `units` has respondents first; `problem` and `arrays` are templates."""

    units: Units
    problem: Problem
    arrays: PyTree
    params: Array
    sizes: Sizes = static()
    outcome: str = static()

    def law(self, units: Units, view: str, given: Given) -> Tilted:
        arrangement = arrange(units, self.sizes)
        problem, arrays = realise((self.problem, on(view, self.arrays)), arrangement)
        law = abilities.law(problem.bind(arrangement.multiplicity), self.params, arrays, given)
        assert isinstance(law, Tilted)
        return law

    def with_outcome(self, units: Units, values: PyTree, key: Array) -> Units:
        """Return the units with new values of the outcome on the first rows."""
        before = units.columns[self.outcome]
        column = jax.tree.map(lambda old, new: old.at[: len(new)].set(new.astype(old.dtype)), before, values)
        return replace(units, columns={**units.columns, self.outcome: column}, key=key)


@pytree
class Conditional(FittedModel):
    """A generator of new outcomes for the same respondents."""

    def __call__(self, key: Array) -> Units:
        key, spare = jax.random.split(key)
        law = self.law(self.units, "respondents", "responded")
        return self.with_outcome(self.units, law.outcome(law.draw(key)), spare)


@pytree
class Unconditional(FittedModel):
    """A generator of outcomes and responses for the whole sample. Unlisted units get covariates by eq. 26."""

    sample_size: AnyArray | float | None
    """None if every unit is listed."""

    def __call__(self, key: Array) -> Units:
        donor_key, outcome_key, response_key, spare = jax.random.split(key, 4)
        units = self.units
        if self.sample_size is not None:
            missing = self.law(units, "respondents", "missing").mass()
            responded = self.law(units, "respondents", "responded").mass()
            running = jnp.cumsum((units.count * units.responded)[: len(missing)] * missing / responded)
            donors = jnp.searchsorted(running, running[-1] * (1 - jax.random.uniform(donor_key, units.count.shape)))
            rows = jnp.arange(len(donors))
            listed = units.count > 0
            units = replace(
                units.take(jnp.where(listed, rows, donors)),
                count=(rows < self.sample_size).astype(float),
                responded=listed & units.responded,
            )
        law = self.law(units, "everyone", "responded")
        assert law.tilt is not None
        values = law.untilted().draw(outcome_key)
        responded = jax.random.uniform(response_key, values.shape) < law.tilt(values)
        return replace(self.with_outcome(units, law.outcome(values), spare), responded=responded)
