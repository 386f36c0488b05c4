"""Figures 3 and 9, the sources, and how far each fit ends from the exact maximum."""

import math

import numpy as np
from matplotlib.figure import Figure

from ...runner.figures import (
    TRUTH,
    draw_strips,
    literal,
    method_colour,
    new_figure,
    with_legend,
)

_LEAST_IMAGE_SIDE = 4
_MOST_NAMES = 40
_LONGEST_NAME = 24
_WIDEST_LINEAR_AXIS = 100


def draw_mixing(matrices: dict[str, np.ndarray], names: list[str]) -> Figure:
    """The columns of each A, as curves. Without a few names, a square number of them is images."""
    length, sources = next(iter(matrices.values())).shape
    side = math.isqrt(length)
    is_named = any(names) and length <= _MOST_NAMES
    if is_named or side**2 != length or side < _LEAST_IMAGE_SIDE:
        return _draw_curves(matrices, sources, names)
    figure, axes = new_figure(sources, len(matrices), panel=(1.35, 1.4), squeeze=False)
    limit = 1.25 * np.abs(next(iter(matrices.values()))).max()
    for panels, (label, mixing) in zip(axes.T, matrices.items(), strict=True):
        panels[0].set_title(label, fontsize=9)
        for panel, column in zip(panels, mixing.T, strict=True):
            image = panel.imshow(column.reshape(side, side), "RdBu_r", vmin=-limit, vmax=limit)
            panel.set(xticks=[], yticks=[])
            panel.spines[:].set_visible(True)
    for source, panel in enumerate(axes[:, 0], 1):
        panel.set_ylabel(f"$a_{source}$")
    figure.colorbar(image, ax=axes, label="pixel value", pad=0.01)
    return figure


def _draw_curves(matrices: dict[str, np.ndarray], sources: int, names: list[str]) -> Figure:
    height = max(2.8, 0.5 * len(matrices) / sources)  # The legend has two lines for each.
    figure, axes = new_figure(sources, panel=(8, height), squeeze=False)
    for source, panel in enumerate(axes[:, 0]):
        for index, (label, mixing) in enumerate(matrices.items()):
            style = {"color": method_colour(label)} if index else {**TRUTH, "zorder": 3}
            panel.plot(np.arange(len(mixing)) + 1, mixing[:, source], label=label, **style)
        panel.set(xlabel="column of the data", ylabel=f"$a_{source + 1}$")
        panel.locator_params("x", integer=True)
        if any(names):
            places = range(0, len(names), math.ceil(len(names) / _MOST_NAMES))
            labels = [literal(names[i][:_LONGEST_NAME]) for i in places]
            panel.set_xticks(np.array(places) + 1, labels, rotation=45, ha="right")
    return with_legend(figure, 1, "right upper")


def draw_sources(rows: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> Figure:
    """One panel for each source, against the number of the row."""
    figure, axes = new_figure(mean.shape[1], panel=(9, 2.2), squeeze=False, sharex=True)
    for source, panel in enumerate(axes[:, 0]):
        centre, margin = mean[:, source], 2 * sd[:, source]
        panel.vlines(rows, centre - margin, centre + margin, color="0.65", linewidth=1)
        panel.plot(rows, centre, ".", color="black", markersize=3)
        panel.set_ylabel(f"$z_{source + 1}$")
    panel.set_xlabel("row")
    return figure


def draw_convergence(
    traces: dict[str, np.ndarray], stride: int, maximum: np.ndarray, truth: np.ndarray | None
) -> Figure:
    """σ and the length of each column of A, step by step."""
    figure, axes = new_figure(1, len(maximum), panel=(3.7, 3.5))
    for index, panel in enumerate(axes):
        for name, trace in traces.items():
            steps = 1 + stride * np.arange(len(trace))
            panel.plot(steps, trace[:, index], color=method_colour(name), linewidth=0.9, label=name)
        panel.axhline(maximum[index], **TRUTH, label="exact maximum")
        if truth is not None:
            panel.axhline(truth[index], **{**TRUTH, "linestyle": ":"}, label="truth")
        panel.set(xlabel="step", ylabel=f"length of $a_{index}$" if index else "σ")
    return with_legend(figure)


def draw_gaps(gaps: dict[str, np.ndarray]) -> Figure:
    """One dot for each fit."""
    figure, axes = new_figure(panel=(6.5, 1.4 + 0.35 * len(gaps)))
    draw_strips(axes, gaps)
    axes.axvline(0, **TRUTH, label="exact maximum")
    if axes.get_xlim()[1] > _WIDEST_LINEAR_AXIS:
        axes.set_xscale("symlog", linthresh=1)
    axes.set_xlabel("log-likelihood below the exact maximum (nats)")
    return with_legend(figure)
