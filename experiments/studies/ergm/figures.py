"""Figures 4, 5 and 10."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ...models.ergm.exact import Posterior
from ...runner.figures import (
    TRUTH,
    draw_strips,
    new_figure,
    with_legend,
)

_COLUMNS = 3
_CONTOUR_MASSES = (0.95, 0.5)


def draw_posteriors(
    samples: dict[str, tuple[np.ndarray, np.ndarray]], points: np.ndarray, exact: Posterior | None
) -> Figure:
    """A histogram of each sample of θ with its normalised weights, over the span of `points`."""
    count = min(max(round(math.sqrt(len(points)) * 0.7), 8), 40)
    low, high = np.quantile(points, [0.002, 0.998], axis=0)
    edges = list(np.linspace(low, high, count + 1).T)
    masses = {
        label: np.histogramdd(theta, edges, weights=weights)[0]
        for label, (theta, weights) in samples.items()
    }
    limit = next(iter(masses.values())).max()
    shape = (math.ceil(len(masses) / _COLUMNS), min(len(masses), _COLUMNS))
    figure, axes = new_figure(*shape, panel=(3.5, 3.0), squeeze=False)
    for panel, (label, mass) in zip(axes.flat, masses.items(), strict=False):
        mesh = panel.pcolormesh(*edges, mass.T, cmap="RdBu", vmin=-limit, vmax=limit)
        if exact:
            _draw_contours(panel, exact)
        panel.set(title=label, xlabel="θ₁ (edges)", ylabel="θ₂ (two-stars)")
        panel.set(xlim=edges[0][[0, -1]], ylim=edges[1][[0, -1]])
    for panel in axes.flat[len(masses) :]:
        panel.set_axis_off()
    figure.colorbar(mesh, ax=axes, label="posterior mass of the cell", extend="both", shrink=0.8)
    if exact:
        label = "exact posterior: regions of 50% and 95%"
        figure.legend([Line2D([], [], **TRUTH)], [label], loc="outside lower center")
    return figure


def _draw_contours(panel: Axes, exact: Posterior) -> None:
    ordered = np.sort(exact.density.ravel())[::-1]
    levels = ordered[np.searchsorted(np.cumsum(ordered) / ordered.sum(), _CONTOUR_MASSES)]
    style = {"colors": TRUTH["color"], "linestyles": TRUTH["linestyle"], "linewidths": 1}
    panel.contour(*np.moveaxis(exact.theta, -1, 0), exact.density, np.unique(levels), **style)


def draw_repetitions(
    ess: dict[str, np.ndarray],
    evidence: dict[str, np.ndarray],
    with_exact_z: tuple[float, float] | None,
) -> Figure:
    """The ESS and the evidence of each repetition. The evidence is relative to a reference."""
    figure, (left, right) = new_figure(1, 2, panel=(4.8, 1.6 + 0.4 * len(ess)), sharey=True)
    draw_strips(left, ess)
    draw_strips(right, evidence)
    left.set(xlabel="effective sample size / points", xlim=(0, None))
    if with_exact_z is None:
        right.set_xlabel(f"evidence / median evidence of {next(iter(ess))}")
        return figure
    dotted = {**TRUTH, "linestyle": ":"}
    left.axvline(with_exact_z[0], **dotted, label="same points, exact Z")
    right.axvline(with_exact_z[1], **dotted)
    right.axvline(1, **TRUTH, label="exact evidence")
    right.set_xlabel("evidence / exact evidence")
    return with_legend(figure)
