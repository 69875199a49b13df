"""This module writes a comparison as one HTML page that needs no other file, script or connection."""

import base64
import io
from html import escape
from typing import Any

from nmar_jax import plot
from nmar_jax.data.files.printable import printable
from nmar_jax.data.survey import Survey
from nmar_jax.inference.comparison import Comparison
from nmar_jax.inference.sensitivity.curve import Sensitivity
from nmar_jax.plot.canvas import pyplot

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


def _image(axes: Any, description: str) -> str:
    picture = io.BytesIO()
    axes.figure.savefig(picture, format="svg", metadata={"Date": None, "Creator": None})
    pyplot().close(axes.figure)
    encoded = base64.b64encode(picture.getvalue()).decode()
    return f'<img alt="{_text(description)}" src="data:image/svg+xml;base64,{encoded}">'


def comparison_page(comparison: Comparison, survey: Survey, curves: dict[str, Sensitivity], doubts: list[str]) -> str:
    """Return the HTML of a comparison. `doubts` are warnings that belong to no one model."""
    parts = [
        f"<h1>{_text(comparison.quantity)}, by method</h1><p>{_text(survey)}</p>",
        *(f"<p><strong>Warning:</strong> {_text(doubt)}</p>" for doubt in doubts),
        comparison._repr_html_(),
        _image(plot.forest(comparison), "Each method's estimate and interval"),
        "<p>Each interval takes its own model to be true. The spread between methods shows what they leave out.</p>",
    ]
    for name, curve in curves.items():
        parts += [
            f"<h2>Sensitivity of {_text(name)}</h2>",
            _image(plot.sensitivity(curve), "The estimate against the fixed parameter"),
            f"<details><summary>Values</summary>{curve._repr_html_()}</details>",
        ]
    parts.append("<h2>Fits</h2>")
    parts += [f"<details><summary>{_text(n)}</summary>{f._repr_html_()}</details>" for n, f in comparison.fits.items()]
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        '<meta http-equiv="Content-Security-Policy" content="default-src \'none\'; img-src data:; '
        f"style-src 'unsafe-inline'\"><title>{_text(comparison.quantity)}</title><style>{_STYLE}</style>"
    )
    return f'<!doctype html>\n<html lang="en"><head>{head}</head>\n<body>\n' + "\n".join(parts) + "\n</body></html>\n"
