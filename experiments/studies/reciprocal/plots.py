"""The study's three figures."""

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import jaxdebias as jd

from ...runner.figures import (
    TRUTH,
    draw_estimates,
    method_colour,
    new_figure,
)
from ...runner.result import Row
from ...runner.selection import column
from .rare_event import RareEvent

_COLOUR = method_colour("SingleTerm")


def cost_figure(event: RareEvent, rows: list[Row]) -> Figure:
    figure, (left, right) = new_figure(1, 2)
    # The variance is finite for w < 2.
    w = np.linspace(0.01, 1.9, 200)
    variance = event.chance**2 * jd.theory.single_term_variance(*event.moments, w)
    left.plot(w, variance, **TRUTH, label="exact")
    right.plot(w, event.time_variance(w), **TRUTH, label="exact: geometric law (2)")
    right.plot(w, event.time_variance(w, "least_work"), color="0.6", label="exact: law (4)")
    limit = event.relative_variance
    right.axhline(limit, color="black", linestyle=":", linewidth=1, label=f"limit: {limit:,.0f}")
    for axes, value, stderr, label in [
        (left, "relative_variance", "variance_stderr", "relative variance"),
        (right, "measured", "stderr", "E[N] × relative variance"),
    ]:
        points = column(rows, "w"), column(rows, value), column(rows, stderr)
        draw_estimates(axes, "SingleTerm", *points, label="measured")
        axes.set(yscale="log", xlabel="w", ylabel=label)
        axes.legend(frameon=False)
    return figure


def laplace_figure(errors: np.ndarray) -> Figure:
    figure, axes = new_figure(panel=(5.6, 3.6))
    edges = np.linspace(-5, 5, 42)
    # Weights, since `density` would hide the errors beyond the edges.
    weights = np.full(errors.size, 1 / (errors.size * (edges[1] - edges[0])))
    axes.hist(errors, edges, weights=weights, color=_COLOUR, alpha=0.4, label="measured")
    x = np.linspace(-5, 5, 401)
    axes.plot(x, stats.laplace.pdf(x, scale=np.sqrt(0.5)), **TRUTH, label="Laplace limit")
    axes.plot(x, stats.norm.pdf(x), color="0.5", linewidth=1, label="normal")
    axes.set(
        yscale="log", ylim=(weights[0] / 2, 1.5), xlabel="standardised error", ylabel="density"
    )
    axes.legend(frameon=False)
    return figure


def queue_figure(rows: list[Row]) -> Figure:
    figure, axes = new_figure(panel=(5.6, 2.8))
    for row in rows:
        colour = method_colour(row["method"])
        axes.errorbar(row["mean"], row["method"], xerr=2 * row["stderr"], fmt="o", color=colour)
    axes.axvline(rows[0]["exact"], **TRUTH, label="exact")
    axes.set(xlabel="mean wait", ylabel="method", ymargin=0.2)
    axes.invert_yaxis()
    axes.legend(frameon=False)
    return figure
