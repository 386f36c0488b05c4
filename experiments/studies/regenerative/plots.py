"""One column of panels per target."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from ...models.exponential_proposal import TARGETS
from ...runner.figures import (
    TRUTH,
    draw_estimates,
    mark_sizes,
    method_colour,
    new_figure,
    with_legend,
)
from ...runner.result import Row
from ...runner.selection import column, distinct, select


def bias_figure(rows: list[Row]) -> Figure:
    figure, (above, below) = new_figure(2, len(TARGETS), panel=(4.8, 3.3))
    for target, slope_axes, budget_axes in zip(TARGETS, above, below, strict=True):
        _draw_slopes(slope_axes, select(rows, kind="slope", target=target))
        _draw_budgets(budget_axes, select(rows, kind="budget", target=target))
        slope_axes.set_title(target)
        slope_axes.legend(frameon=False, loc="lower left", fontsize="small")
    return with_legend(figure, 8)


def convergence_figure(rows: list[Row], samples: int) -> Figure:
    figure, panels = new_figure(1, len(TARGETS), sharey=True)
    noise = stats.kstwobign.ppf(0.95) / np.sqrt(samples)
    for target, axes in zip(TARGETS, panels, strict=True):
        for method in "Regenerative", "Independent MH":
            points = select(rows, kind="sampler", target=target, method=method)
            style = {"color": method_colour(method), "markersize": 4, "label": method}
            axes.plot(column(points, "draws"), column(points, "distance"), "o-", **style)
        axes.axhspan(noise / 4, noise, color="0.9", label="exact samples")
        axes.set(yscale="log", xlabel="mean draws per sample", title=target)
    panels[0].set_ylabel("Kolmogorov distance")
    panels[0].legend(frameon=False)
    return figure


def _draw_slopes(axes: Any, rows: list[Row]) -> None:
    for method in ["SNIS", "Regenerative"]:
        points = select(rows, method=method)
        sizes = column(points, "size")
        draw_estimates(
            axes, method, sizes, np.abs(column(points, "bias")), column(points, "stderr")
        )
        label = "leading terms" if method == "SNIS" else None
        axes.plot(sizes, np.abs(column(points, "leading_term")), **TRUTH, label=label)
    axes.set(yscale="log", ylabel="|bias|")
    mark_sizes(axes, column(rows, "size"), "draws, or threshold")


def _draw_budgets(axes: Any, rows: list[Row]) -> None:
    methods = distinct(rows, "method")
    for number, method in enumerate(methods):
        points = select(rows, method=method)
        budgets = column(points, "size")
        aside = 1.04 ** (number - (len(methods) - 1) / 2)
        biases, errors = budgets * column(points, "bias"), budgets * column(points, "stderr")
        draw_estimates(axes, method, budgets * aside, biases, errors)
    axes.axhline(0, **TRUTH, label="exact")
    axes.set_ylabel("budget × bias")
    mark_sizes(axes, column(rows, "size"), "budget")
