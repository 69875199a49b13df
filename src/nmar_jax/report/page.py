"""A comparison, a curve or bounds as one HTML page that needs no other file or connection."""

import base64
from collections.abc import Sequence
from html import escape
from typing import TYPE_CHECKING

from nmar_jax import plot
from nmar_jax.data.files.printable import printable
from nmar_jax.data.survey import Survey
from nmar_jax.errors import NmarError
from nmar_jax.inference.comparison import Comparison
from nmar_jax.models.base import Model
from nmar_jax.report.findings import Finding, picture

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 60em; margin: 2em auto;
  padding: 0 1em; overflow-wrap: break-word; }
h1 { font-size: 1.6em; } h2 { font-size: 1.2em; margin-top: 2em; } h4 { margin: 1.2em 0 .3em; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; display: block; overflow-x: auto; }
th, td { padding: .25em .8em; border-bottom: 1px solid #d9dee5; text-align: right; vertical-align: top; }
tbody th, thead th:first-child { text-align: left; white-space: nowrap; }
img { max-width: 100%; margin-top: 1em; } details { margin: .6em 0; } summary { cursor: pointer; font-weight: 600; }
"""


def _text(value: object) -> str:
    return escape(printable(str(value)))


def _image(axes: "Axes", description: str) -> str:
    encoded = base64.b64encode(picture(axes, "svg")).decode()
    return f'<img alt="{_text(description)}" src="data:image/svg+xml;base64,{encoded}">'


def _finding(finding: Finding) -> str:
    try:
        image = _image(finding.draw(), finding.title)
    except NmarError as error:
        image = f"<p>There is no plot. {_text(error)}</p>"
    beside = "".join(section.html() for section in finding.sections)
    values = f"<details><summary>Values</summary>{finding.result._repr_html_()}</details>"
    return f"<h2>{_text(finding.title)}</h2>\n{image}\n{beside}{values}"


def comparison_page(comparison: Comparison, survey: Survey, findings: Sequence[Finding], doubts: list[str]) -> str:
    """Return the HTML of a comparison. `doubts` are the warnings that its table does not hold."""
    parts = [
        comparison._repr_html_(),
        _image(plot.forest(comparison), "Each method's estimate and interval"),
        "<p>Each interval takes its own model to be true. The spread between methods shows what they leave out.</p>",
        *map(_finding, findings),
        "<h2>Fits</h2>",
    ]
    parts += [f"<details><summary>{_text(n)}</summary>{f._repr_html_()}</details>" for n, f in comparison.fits.items()]
    return _page(f"{comparison.quantity}, by method", survey, doubts, parts)


def finding_page(finding: Finding, model: Model, survey: Survey, doubts: list[str]) -> str:
    """Return the HTML of one model's curve or bounds."""
    parts = [f"<p><code>{_text(model)}</code></p>", _finding(finding)]
    return _page(f"If nonresponse depends on {survey.outcome}", survey, doubts, parts)


def _page(title: str, survey: Survey, doubts: list[str], parts: list[str]) -> str:
    warnings = (f"<p><strong>Warning:</strong> {_text(doubt)}</p>" for doubt in doubts)
    parts = [f"<h1>{_text(title)}</h1><p>{_text(survey)}</p>", *warnings, *parts]
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        '<meta http-equiv="Content-Security-Policy" content="default-src \'none\'; img-src data:; '
        f"style-src 'unsafe-inline'\"><title>{_text(title)}</title><style>{_STYLE}</style>"
    )
    return f'<!doctype html>\n<html lang="en"><head>{head}</head>\n<body>\n' + "\n".join(parts) + "\n</body></html>\n"
