"""The command `nmar-jax sensitivity`."""

from dataclasses import dataclass
from typing import Annotated

from nmar_jax.cli.flags import DesignFlags, File, FileFlags, ModelFlags, OutputFlags, Seed, Texts, option, with_groups
from nmar_jax.cli.methods import Method
from nmar_jax.cli.options import grid
from nmar_jax.cli.questions import EstimandFlags, SubjectFlags, Threshold
from nmar_jax.cli.runtime import plain_messages
from nmar_jax.cli.source import Source
from nmar_jax.errors import NmarError

Grids = list[float] | dict[str, list[float] | float | None] | None


@dataclass(frozen=True)
class GridFlags:
    values: Annotated[Texts, option("-1,0,1 or first:last:count. For several, repeat TERM=GRID.", metavar="GRID")] = (
        None
    )
    odds_ratios: Annotated[Texts, option("The grid as odds ratios of responding: 1/3,1,3.", metavar="GRID")] = None
    parameter: Annotated[Texts, option("A term to fix, on its default grid. Repeat.", metavar="TERM")] = None

    def __post_init__(self) -> None:
        if self.values and self.odds_ratios:
            raise NmarError("--values and --odds-ratios are two ways to give the same grid. Keep one.")
        _ = self.grids  # Parsing refuses a bad flag before the file is read.

    @property
    def grids(self) -> Grids:
        """A list is for the model's first parameter. In a dict, None stands for a term's default grid."""
        flag = "--values" if self.values else "--odds-ratios"
        entries = [entry.rpartition("=") for entry in self.values or self.odds_ratios or ()]
        given = {name.strip(): grid(flag, text) for name, _, text in entries}
        terms = self.parameter or []
        if len(given) < len(entries) or ("" in given and max(len(given), len(terms)) > 1):
            raise NmarError(f"Give each term one grid, by name, as in {flag} y=1,2 {flag} x:y=1,2.")
        if "" in given:
            return {terms[0]: given[""]} if terms else given[""]
        named = {name: points if len(points) > 1 else points[0] for name, points in given.items()}
        return {**dict.fromkeys(terms), **named} or None


@with_groups
def sensitivity(
    file: File,
    method: Method,
    model: ModelFlags,
    fixed: GridFlags,
    subject: SubjectFlags,
    estimands: EstimandFlags,
    design: DesignFlags,
    reading: FileFlags,
    outputs: OutputFlags,
    robust: Annotated[bool, option("Add an interval that allows for a weak instrument.", "--robust")] = False,
    threshold: Threshold = None,
    seed: Seed = None,
) -> None:
    """Vary how response depends on the outcome. No instrument is needed."""
    with plain_messages() as caught:
        source = Source(file, method, model, design, reading)
        if seed is not None and method != "cluster-model":
            raise NmarError("This curve draws nothing at random. Leave out --seed.")
        kinds = [*estimands.sums, *estimands.ratios, *(estimands.regress or ()), *estimands.shares[:1]]
        kinds += estimands.lowest[:1]
        if len(kinds) > 1 or len(estimands.contrasts) > 1:
            raise NmarError(
                "A curve follows one quantity. Keep one of --estimand, --quantile, --lorenz, --ratio and --regress, "
                "and at most one --contrast."
            )

        from nmar_jax.cli.curves import asked_curve
        from nmar_jax.cli.showing import check_outputs, show
        from nmar_jax.report.findings import curve_finding

        check_outputs(outputs, source.inputs)
        chosen, survey = source.read([*subject.texts, *estimands.texts], seed=seed)
        values, ratios = (None, fixed.grids) if fixed.odds_ratios else (fixed.grids, None)
        curve = asked_curve(chosen, survey, values, ratios, subject, estimands, threshold)
        finding = curve_finding("Sensitivity", curve, curve.robust_interval() if robust else None)
        show(finding, chosen, survey, outputs, source.inputs, caught)
