"""One look for every figure, with the same colour for a method wherever it appears."""

import re
import zlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .methods import ALIASES

# How to draw an exact answer, as in `axes.axhline(0, **TRUTH, label="exact")`.
TRUTH: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1}

# The palette of Okabe and Ito, and some of Paul Tol's, both made for colour-blind readers.
# Methods that share a figure are the furthest apart.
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
    "PlugIn, z fixed": "#AA00AA",
    "Persistent": "#33BB44",
    "jd.fit": "#7B3FE4",
    "Laplace": "#00C2D1",
    "xlogit": "#8C510A",
    "SAEM": "#A0A0B4",
    "ELBO": "#DDCC77",
    "Independent MH": "#117733",
    "delta": "#EE3377",
    "root": "#445566",
    "jackknife": "#0000CC",
    "pivot": "#CCAA00",
    "percentile": "#44AA99",
    "bca": "#66BB00",
}
_SPARE_COLOURS = ["#88CCAA", "#AA4499", "#CC6677", "#6699CC", "#FFAABB", "#225555"]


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


def with_legend(figure: Figure, columns: int = 5, place: str = "lower center") -> Figure:
    """One legend outside the panels, for those that have none, with each label once."""
    handles = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
        if axes.get_legend() is None
    }
    style: dict[str, Any] = {"loc": f"outside {place}", "ncols": columns, "frameon": False}
    figure.legend(handles.values(), handles, **style)
    return figure


def draw_estimates(axes: Axes, method: str, x: Any, y: Any, stderr: Any, **style: Any) -> None:
    """A method's points, with bars of two standard errors each way."""
    usual: dict[str, Any] = {
        "fmt": "o",
        "markersize": 4,
        "color": method_colour(method),
        "label": method,
    }
    axes.errorbar(x, y, 2 * stderr, **usual | style)


def draw_strips(axes: Axes, values: Mapping[str, np.ndarray]) -> None:
    """A strip of dots for each method, from the top down."""
    for place, (method, own) in enumerate(values.items()):
        heights = place + np.linspace(-0.25, 0.25, len(own))
        axes.plot(own, heights, ".", color=method_colour(method), markersize=4)
    mark_lines(axes, values)


def mark_lines(axes: Axes, labels: Iterable[str]) -> None:
    """Names the heights 0, 1, 2 and so on, from the top down."""
    labels = list(labels)
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(len(labels) - 0.5, -0.5)


def mark_sizes(axes: Axes, sizes: Iterable[int], label: str) -> None:
    """A logarithmic x axis, with a tick at each size."""
    ticks = sorted(set(sizes))
    axes.set(xscale="log", xlabel=label)
    axes.set_xticks(ticks, map(str, ticks))
    axes.set_xticks([], minor=True)


def method_colour(label: str) -> str:
    """The colour of the method that `label` starts with, so "Multilevel (sum)" is Multilevel's.

    Any other label gets a spare colour, the same in every run.
    """
    names = [name for name in [*_COLOURS, *ALIASES] if re.match(rf"{re.escape(name)}\b", label)]
    if not names:
        return _SPARE_COLOURS[zlib.crc32(label.encode()) % len(_SPARE_COLOURS)]
    name = max(names, key=len)
    return _COLOURS[ALIASES.get(name, name)]


def literal(text: str) -> str:
    """Makes Matplotlib draw a user's text as it is.

    Left alone, it reads text between dollar signs as a formula, and leaves out of a legend any
    label that starts with an underscore.
    """
    escaped = text.replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped
