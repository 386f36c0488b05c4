"""One look for every figure, with the same colour for a method wherever it appears."""

import re
import zlib
from typing import Any

from matplotlib.figure import Figure

from .methods import ALIASES

# How to draw an exact answer, as in `axes.axhline(0, **TRUTH, label="exact")`.
TRUTH: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1}

# The palette of Okabe and Ito, and some of Paul Tol's, both made for colour-blind readers.
_COLOURS = {
    "ClippedCycling": "#0072B2",
    "AdaptiveCycling": "#661100",
    "Cycling": "#009E73",
    "Simple": "#E69F00",
    "MVUE": "#56B4E9",
    "Multilevel": "#CC79A7",
    "SingleTerm": "#332288",
    "CoupledIMH": "#999933",
    "SUMO": "#777777",
    "Regenerative": "#882255",
    "PlugIn": "#D55E00",
}
_SPARE_COLOURS = ["#44AA99", "#AA4499", "#117733", "#CC6677", "#6699CC", "#DDCC77"]


def new_figure(
    rows: int = 1, columns: int = 1, *, panel: tuple[float, float] = (4.8, 3.6), **options: Any
) -> tuple[Figure, Any]:
    """Returns a figure and its axes, like `pyplot.subplots` but with no global state.

    Args:
        rows: The number of rows of panels.
        columns: The number of columns of panels.
        panel: The width and height of each, in inches.
        **options: For `Figure.subplots`, such as `sharey` or `squeeze`.
    """
    figure = Figure(figsize=(panel[0] * columns, panel[1] * rows), layout="constrained")
    axes = figure.subplots(rows, columns, **options)
    for each in figure.axes:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def method_colour(label: str) -> str:
    """The colour of the method that `label` starts with, so "Multilevel (sum)" is Multilevel's.

    Any other label gets a spare colour, the same in every run.
    """
    name = re.split(r"\W", label)[0]
    spare = _SPARE_COLOURS[zlib.crc32(label.encode()) % len(_SPARE_COLOURS)]
    return _COLOURS.get(ALIASES.get(name, name), spare)


def literal(text: str) -> str:
    """Makes Matplotlib draw a user's text as it is.

    Left alone, it reads text between dollar signs as a formula, and leaves out of a legend any
    label that starts with an underscore.
    """
    escaped = text.replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped
