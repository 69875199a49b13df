"""A chain's steps as plain values, for saved results, checkpoints and the command. The names are a stored format."""

from collections.abc import Mapping
from typing import Any

from nmar_jax.errors import NmarError
from nmar_jax.models.base import AnyStep
from nmar_jax.models.chain.calibrate import Calibrate
from nmar_jax.models.chain.steps import Trim

KINDS: dict[str, type[AnyStep]] = {"calibrate": Calibrate, "trim": Trim}


def plain_step(step: AnyStep) -> dict[str, Any]:
    (kind,) = (name for name, own in KINDS.items() if isinstance(step, own))
    return {"step": kind} | {name: value for name, value in vars(step).items() if value is not None}


def stored_steps(steps: tuple[AnyStep, ...]) -> dict[str, Any]:
    """Return the entry "trim" for a chain that only trims, and otherwise "steps".

    The latter has no "trim" beside it, so a release that knows no steps fails to open it, and does not ignore them.
    """
    if not steps:
        return {"trim": None}
    if len(steps) == 1 and isinstance(steps[0], Trim):
        return {"trim": steps[0].multiple}
    return {"steps": list(map(plain_step, steps))}


def restored_steps(stored: Mapping[str, Any]) -> tuple[AnyStep, ...]:
    if stored.get("trim") is not None:
        return (Trim(stored["trim"]),)
    steps = []
    for plain in stored.get("steps", ()):
        try:
            steps.append(KINDS[plain["step"]](**{name: value for name, value in plain.items() if name != "step"}))
        except (KeyError, TypeError):
            raise NmarError(f"This release cannot take the step {plain.get('step')!r} as kept. Upgrade it.") from None
    return tuple(steps)
