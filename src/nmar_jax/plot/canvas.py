"""The colours, labels and axes that the plots share."""

from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from nmar_jax.data.files.printable import printable
from nmar_jax.errors import NmarError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE, ORANGE, GREY = "#1f5fa8", "#c75b12", "#6b7280"
LONGEST_LABEL = 48
Panels: TypeAlias = "Axes | Sequence[Axes] | np.ndarray | None"


def pyplot() -> ModuleType:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise NmarError("Plots need matplotlib. Install it with pip install 'nmar-jax[plot]'.") from None
    return pyplot


def label(*parts: object) -> str:
    """Join users' text into a label that is not read as mathematics and does not crowd out the plot."""
    text = printable(", ".join(str(part) for part in parts if part != ""))
    return (text if len(text) <= LONGEST_LABEL else f"{text[: LONGEST_LABEL - 3]}...").replace("$", r"\$")


def index_label(key: object) -> str:
    """Return the label of a table's row, whose key is a tuple if the index has several levels."""
    return label(*key) if isinstance(key, tuple) else label(key)


def name_rows(ax: "Axes", keys: Sequence[object]) -> None:
    """Label the vertical axis with a table's rows, the first at the top."""
    ax.set_yticks(range(len(keys)), list(map(index_label, keys)))
    ax.set_ylim(len(keys) - 0.5, -0.5)


def require(plot: str, result: object, kind: type, source: str) -> None:
    if not isinstance(result, kind):
        raise NmarError(f"plot.{plot} takes the result of {source}, not a {type(result).__name__}.")


def panels(ax: Panels, rows: int, columns: int, size: tuple[float, float], **sharing: bool) -> np.ndarray:
    """Return the given axes, or new ones, as a flat array."""
    if ax is None:
        _, ax = pyplot().subplots(rows, columns, figsize=size, layout="constrained", **sharing)
    axes = np.asarray(ax).ravel()
    if len(axes) != rows * columns:
        raise NmarError(f"This plot has {rows * columns} panels, so ax must hold that many axes. Or leave it out.")
    for one in axes:
        one.spines[["top", "right"]].set_visible(False)
    return axes


def panel(ax: Panels, height: float = 4.0) -> "Axes":
    return panels(ax, 1, 1, (7.0, height))[0]


def legend(ax: "Axes") -> None:
    """Put the legend above the axes, where it hides nothing."""
    ax.legend(frameon=False, ncols=4, loc="lower left", bbox_to_anchor=(0, 1), fontsize="small", borderaxespad=0.2)
