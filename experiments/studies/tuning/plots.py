"""One panel per variance, and one row of panels per pilot size."""

from typing import Any

from matplotlib.figure import Figure

from ...runner.figures import (
    TRUTH,
    draw_estimates,
    method_colour,
    new_figure,
    with_legend,
)
from ...runner.result import Row
from ...runner.selection import column, select
from .curves import ESTIMATORS


def work_figure(rows: list[Row], pilots: list[int]) -> Figure:
    variances = sorted({row["variance"] for row in rows})
    figure, grid = new_figure(len(pilots), len(variances), panel=(3.8, 3.6), squeeze=False)
    for panels, pilot in zip(grid, pilots, strict=True):
        for axes, variance in zip(panels, variances, strict=True):
            _draw_panel(axes, select(rows, pilot=pilot, variance=variance), pilot, variance)
        panels[0].set_ylabel("(n0 + E[R]) × variance")
    return with_legend(figure)


def _draw_panel(axes: Any, rows: list[Row], pilot: int, variance: float) -> None:
    for method in ESTIMATORS:
        colour = method_colour(method)
        curve = select(rows, kind="curve", method=method)
        for x, y, line in [("terms_by_bound", "bound", "--"), ("terms", "exact", "-")]:
            axes.plot(
                column(curve, x), column(curve, y), line, color=colour, label=f"{method}: {y}"
            )
        [best] = select(rows, kind="best", method=method)
        axes.plot(best["terms_by_bound"], best["bound"], "*", color=colour, markersize=10)
    for method in [*ESTIMATORS, "ClippedCycling", "AdaptiveCycling"]:
        if points := select(rows, kind="simulated", method=method):
            measured = (column(points, key) for key in ("terms", "measured", "stderr"))
            draw_estimates(axes, method, *measured, label=f"{method}: measured")
    axes.axhline(variance, **{**TRUTH, "linestyle": ":"}, label="delta-method limit")
    if pilot:
        axes.axvline(pilot, color="0.7", linewidth=1, zorder=0, label="E[R] = n0")
    axes.set(xscale="log", yscale="log", xlabel="E[R]", title=f"σ² = {variance:g}, n0 = {pilot}")
