"""The delta adjustments that every fit with imputed values offers."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence

from nmar_jax.core.compile.precision import in_float64
from nmar_jax.errors import require_level
from nmar_jax.inference.estimands.builder import By
from nmar_jax.inference.imputation.shifts import Shift
from nmar_jax.inference.sensitivity.arms import Arms, DeltaByArm, Effect, delta_by_arm
from nmar_jax.inference.sensitivity.delta import DeltaAdjustment, delta_adjustment
from nmar_jax.inference.sensitivity.limits import checked_threshold
from nmar_jax.inference.sensitivity.shifters import Shifter


class Shifting(ABC):
    """The part of a fit that shifts its nonrespondents."""

    @abstractmethod
    def _shifter(self) -> Shifter:
        """Return how this fit shifts them, or raise an error that says why it cannot."""

    @in_float64
    def delta_adjustment(
        self,
        values: Sequence[float] | None = None,
        *,
        pattern: Shift = 1,
        of: str | None = None,
        by: By = None,
        threshold: float | None = None,
        level: float = 0.95,
    ) -> DeltaAdjustment:
        """Estimate the mean with the nonrespondents shifted by each value, as `impute(delta=)` shifts them.

        For a treatment effect, use `delta_by_arm`.

        Args:
            values: By default they reach about one standard deviation, 2 in the log-odds, or 0.5 in the log-mean.
            pattern: What each value is multiplied by, in any form that `delta` takes, such as "region == 'north'".
            of, by: As for `mean`.
            threshold: A value of the mean whose tipping point is shown.
        """
        threshold = None if threshold is None else checked_threshold(threshold)
        return delta_adjustment(self._shifter(), values, pattern, of, by, threshold, require_level(level))

    @in_float64
    def delta_by_arm(
        self,
        arm: str,
        control: Hashable,
        *,
        treated: Hashable | None = None,
        values: Sequence[float] | None = None,
        control_values: Sequence[float] | None = None,
        of: str | None = None,
        adjust_for: str | None = None,
        effect: Effect = "difference",
        threshold: float = 0.0,
        level: float = 0.95,
    ) -> DeltaByArm:
        """Estimate a trial's treatment effect with each arm's nonrespondents shifted by a delta of their own.

        Args:
            arm: The column of arms. The model's `outcome=` must have it, and the terms of `adjust_for`.
            control, treated: Its two levels to compare. The second is needed only if there are more, and those others
                are not shifted.
            values: The treated arm's deltas. By default, eleven that reach twice as far as `delta_adjustment`'s.
            control_values: The control arm's, by default the same. Give `[0]` to shift the treated arm alone.
            of: As for `mean`, such as "score - baseline" or "score < 10".
            adjust_for: Covariates, as in "baseline + centre", for an analysis of covariance.
            effect: The arm's coefficient in a linear, a logistic or a log-linear regression.
            threshold: The effect whose tipping points are shown, such as a margin of non-inferiority.

        Examples:
            >>> import nmar_jax as nj
            >>> import pandas as pd
            >>> scores = [9, 8, 10, 9, None, 6, 5, 7, 6, None]  # invented
            >>> trial = pd.DataFrame({"arm": ["drug"] * 5 + ["placebo"] * 5, "score": scores})
            >>> fit = nj.fit(nj.RegressionImputation(outcome="score ~ arm"), nj.Survey(trial, "score"))
            >>> shifted = fit.delta_by_arm("arm", "placebo", values=[-20, -10, 0], control_values=[0])
            >>> shifted.table["estimate"].round(1).tolist()
            [-1.0, 1.0, 3.0]
        """
        grids = values if control_values is None else control_values, values
        checked = checked_threshold(threshold), require_level(level)
        return delta_by_arm(self._shifter(), Arms(arm, control, treated), grids, of, adjust_for, effect, *checked)
