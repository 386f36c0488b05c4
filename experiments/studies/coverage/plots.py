"""The figures of the coverage study."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ...runner.figures import (
    TRUTH,
    mark_sizes,
    method_colour,
    new_figure,
    with_legend,
)
from ...runner.result import Row
from ...runner.selection import column, select
from .shop import EXAMPLES

_MARKERS = {
    "delta": "o",
    "root": "x",
    "jackknife": "s",
    "pivot": "v",
    "percentile": "^",
    "bca": "D",
    "Multilevel": "*",
}


def coverage_figure(rows: list[Row], level: float) -> Figure:
    """One row of panels per example: coverage, width and bias against n."""
    figure, panels = new_figure(len(EXAMPLES), 3, panel=(3.7, 3.0), sharex=True)
    for example, (coverage, width, bias) in zip(EXAMPLES, panels, strict=True):
        lines = {name: _columns(rows, example, name) for name in _MARKERS}
        for name, line in lines.items():
            coverage.plot(line["n"], line["coverage"], label=name, **_style(name))
            width.semilogx(line["n"], line["width"] * np.sqrt(line["n"]), **_style(name))
        coverage.axhline(level, **TRUTH, label="exact")
        _draw_bias(bias, lines["delta"], "delta", "plug-in")
        _draw_bias(bias, lines["jackknife"], "jackknife", "jackknife")
        _draw_bias(bias, lines["Multilevel"], "Multilevel", "Multilevel")
        bias.set(yscale="log", ylabel="|bias|")
        bias.legend(frameon=False, loc="lower left", fontsize="small")
        coverage.set(ylabel="coverage")
        width.set(ylabel="median width × √n", ylim=(0, None), title=example.capitalize())
    for axes in panels[-1]:
        mark_sizes(axes, column(rows, "n"), "days, n")
    return with_legend(figure, len(_MARKERS) + 1)


def _draw_bias(axes: Any, line: dict[str, np.ndarray], name: str, label: str) -> None:
    if not line["exact_bias"].any():
        axes.plot([], [], **_style(name), linestyle="", label=f"{label}: unbiased")
        return
    size, margin = np.abs(line["bias"]), 2 * line["bias_stderr"]
    axes.errorbar(line["n"], size, margin, **_style(name), linestyle="", label=label)
    axes.plot(line["n"], np.abs(line["exact_bias"]), **TRUTH)


def _columns(rows: list[Row], example: str, interval: str) -> dict[str, np.ndarray]:
    chosen = select(rows, example=example, interval=interval)
    return {key: column(chosen, key) for key in chosen[0]}


def _style(name: str) -> dict[str, Any]:
    colour, marker = method_colour(name), _MARKERS[name]
    return {"color": colour, "marker": marker, "markersize": 4.5, "linewidth": 1.2}
