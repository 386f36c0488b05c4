"""The figures. Each takes the runs that it shows, and errors are in nats over all the rows."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, LogLocator

from ...runner.figures import (
    TRUTH,
    mark_lines,
    mark_sizes,
    method_colour,
    new_figure,
    with_legend,
)
from ...runner.result import Row
from ...runner.selection import column, distinct, select
from .fitting import FIT_PROPOSALS
from .measure import METHODS, PAPER_PAIRS, PROPOSALS

Pairs = list[tuple[str, str]]

_COST = "mean draws per row"
_ERROR = "estimate − exact (nats)"
_TITLES = {"fitted": "Good proposal (fitted)", "prior": "Poor proposal (the prior)"}

# The paper's "naive" estimator is IWAE on the prior.
_PAPER_AND_NAIVE = [*PAPER_PAIRS, ("IWAE", "prior")]


def bias_figure(runs: list[Row]) -> Figure:
    figure, grid = new_figure(2, 2, panel=(4.2, 2.8))
    for proposal, (left, right) in zip(_TITLES, grid, strict=True):
        for number, method in enumerate(METHODS):
            points, style = select(runs, method=method, proposal=proposal), _style(method)
            style["label"] = "IWAE (biased)" if method == "IWAE" else method
            costs, aside = column(points, "cost"), 1.035 ** (number - 2)
            bars = 2 * column(points, "stderr")
            left.errorbar(costs * aside, column(points, "bias"), bars, elinewidth=1, **style)
            right.plot(costs, column(points, "sd"), **style)
        left.axhline(0, **TRUTH, label="exact")
        left.set(title=f"{_TITLES[proposal]}: bias", ylabel="mean error ± 2 s.e. (nats)")
        right.set(title=f"{_TITLES[proposal]}: spread", ylabel="standard deviation (nats)")
        right.set_yscale("log")
        _plain_log_ticks(right)
    for axes in figure.axes:
        mark_sizes(axes, column(runs, "budget"), _COST)
    return with_legend(figure, columns=4)


def cost_figure(runs: list[Row], budgets: list[int], pairs: Pairs) -> Figure:
    dimensions = distinct(runs, "dimension")
    figure, grid = new_figure(len(budgets), len(dimensions), panel=(4.8, 3.1), squeeze=False)
    for budget, panels in zip(budgets, grid, strict=True):
        for dimension, axes in zip(dimensions, panels, strict=True):
            _scatter(axes, _pick(select(runs, budget=budget, dimension=dimension), pairs))
    return with_legend(figure, columns=2 * len(dimensions))


def tail_figure(runs: list[Row]) -> Figure:
    figure, axes = new_figure(panel=(6.4, 3.8))
    # Simple's cost has the law of Cycling's, and IWAE's is constant.
    for run in _pick(runs, [pair for pair in PAPER_PAIRS if pair[0] not in ("Simple", "IWAE")]):
        lengths, survival = run["samples"]["lengths"], run["samples"]["survival"]
        axes.plot(lengths, survival, color=method_colour(run["method"]), label=_label(run))
    lengths = np.array(
        select(runs, method="Multilevel", proposal="fitted")[0]["samples"]["lengths"]
    )
    # Each level doubles the cost, and is reached with probability 0.4.
    exact = 0.4 ** np.log2(lengths / lengths[0])
    axes.plot(lengths, exact, **TRUTH, label="Multilevel's exact law: slope −1.32")
    axes.set(xscale="log", yscale="log", xlim=(lengths[0] / 4, None))
    axes.set(xlabel="draws for one row", ylabel="share of rows with at least that many")
    axes.legend(frameon=False, fontsize="small")
    return figure


def one_row_figure(runs: list[Row]) -> Figure:
    figure, axes = new_figure(panel=(6.0, 3.6))
    _boxes(axes, runs, [run["method"] for run in runs])
    axes.legend(frameon=False)
    return figure


def failure_figure(runs: list[Row]) -> Figure:
    figure, (left, right) = new_figure(1, 2, panel=(4.8, 3.8))
    _scatter(left, _pick(runs, [*PAPER_PAIRS, ("Simple", "constant")]))
    for offset, proposal, shade in zip([-0.2, 0.2], PROPOSALS, ["0.25", "0.7"], strict=True):
        shares = 100 * column(_pick(runs, [(name, proposal) for name in METHODS]), "share_flagged")
        places = np.arange(len(METHODS)) + offset
        bars = right.barh(places, shares, 0.4, color=shade)
        right.bar_label(bars, [f" {proposal}: {share:.1f}" for share in shares], fontsize="small")
    mark_lines(right, METHODS)
    right.set(xlabel="rows flagged (%)", xlim=(0, 135), xticks=range(0, 101, 25))
    return with_legend(figure, columns=4)


def deviation_figure(runs: list[Row]) -> Figure:
    figure, (left, right) = new_figure(1, 2)
    for pair in _PAPER_AND_NAIVE:
        points = _pick(runs, [pair])
        costs, size = column(points, "cost"), abs(points[0]["exact"])
        line = "-" if pair[1] == "prior" else ":"
        style = {**_style(pair[0]), "label": _label(points[0]), "linestyle": line}
        left.plot(costs, column(points, "mean_abs_error") / size, **style)
        right.errorbar(costs, column(points, "bias"), 2 * column(points, "stderr"), **style)
    left.set(yscale="log", ylabel="mean |error| / |exact|")
    right.axhline(0, **TRUTH, label="exact")
    right.set_ylabel("mean error ± 2 s.e. (nats)")
    for axes in left, right:
        mark_sizes(axes, column(runs, "budget"), _COST)
    return with_legend(figure, columns=4)


def spread_figure(runs: list[Row], budgets: list[int]) -> Figure:
    figure, [panels] = new_figure(1, len(budgets), panel=(5.2, 4.0), squeeze=False)
    for budget, axes in zip(budgets, panels, strict=True):
        shown = _pick(select(runs, budget=budget), _PAPER_AND_NAIVE)
        _boxes(axes, shown, [_label(run) for run in shown], rotation=25, ha="right")
        axes.set_title(f"budget {budget}")
    panels[-1].legend(frameon=False)
    return figure


def fit_figure(runs: list[Row]) -> Figure:
    figure, panels = new_figure(1, len(FIT_PROPOSALS), panel=(4.2, 3.2), sharey=True)
    for proposal, axes in zip(FIT_PROPOSALS, panels, strict=True):
        for run in select(runs, proposal=proposal):
            path, spread = (np.array(run["samples"][key]) for key in ("path", "spread"))
            colour, steps = method_colour(run["method"]), np.arange(len(path))
            axes.plot(steps, path, color=colour, label=run["method"])
            axes.fill_between(steps, path - spread, path + spread, color=colour, alpha=0.15, lw=0)
        axes.axhline(runs[0]["exact"], **TRUTH, label="exact maximum")
        axes.set(xlabel="step", title=f"Proposal {proposal}")
    panels[0].set_ylabel("θ")
    panels[-1].legend(frameon=False, loc="lower right")
    return figure


def _pick(runs: list[Row], pairs: Pairs) -> list[Row]:
    return [run for name, proposal in pairs for run in select(runs, method=name, proposal=proposal)]


def _label(run: Row) -> str:
    return f"{run['method']}, {run['proposal']}"


def _style(method: str) -> dict[str, Any]:
    return {"color": method_colour(method), "marker": "o", "markersize": 4}


def _scatter(axes: Any, runs: list[Row]) -> None:
    """Every replicate's error against its cost."""
    for run in runs:
        colour = "black" if run["proposal"] == "constant" else method_colour(run["method"])
        points = run["samples"]["costs"], run["samples"]["errors"]
        axes.scatter(*points, s=9, color=colour, alpha=0.65, linewidths=0, label=_label(run))
    budget, dimension = runs[0]["budget"], runs[0]["dimension"]
    axes.axhline(0, **TRUTH, label="exact")
    axes.axvline(budget, color="0.6", linewidth=1, zorder=0, label="budget")
    # Linear as far as the tightest cloud reaches, and logarithmic beyond, so no point is left out.
    tightest = np.nanmin(column(runs, "mean_abs_error"))
    if np.nanmax(column(runs, "mean_abs_error")) > 20 * tightest:
        axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(3 * tightest)))
    axes.set(xscale="log", xlabel=_COST, ylabel=_ERROR, title=f"d = {dimension}, budget {budget}")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(LogFormatter(minor_thresholds=(1.5, 0.5)))


def _boxes(axes: Any, runs: list[Row], labels: list[str], **text: Any) -> None:
    drawn = axes.boxplot(
        [run["samples"]["errors"] for run in runs],
        patch_artist=True,
        medianprops={"color": "black"},
        flierprops={"markersize": 3},
    )
    for box, run in zip(drawn["boxes"], runs, strict=True):
        box.set_facecolor(method_colour(run["method"]))
    axes.set_xticks(range(1, len(runs) + 1), labels, **text)
    axes.axhline(0, **TRUTH, label="exact")
    axes.set_ylabel(_ERROR)


def _plain_log_ticks(axes: Any) -> None:
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter("")


def draw_gaps(rows: list[Row]) -> Figure:
    """How far below the maximum each method ends in equal time, with a panel for each dimension."""
    dimensions = distinct(rows, "dimension")
    figure, panels = new_figure(1, len(dimensions), squeeze=False)
    for axes, dimension in zip(panels[0], dimensions, strict=True):
        own = select(rows, dimension=dimension)
        for place, row in enumerate(own):
            colour = method_colour(row["method"])
            axes.hlines(place, row["least_gap"], row["worst_gap"], colour)
            axes.plot(row["gap"], place, "o", color=colour)
        mark_lines(axes, [f"{row['method']}, {row['budget']}" for row in own])
        axes.set(xscale="log", xlabel="nats below the maximum", title=f"d = {dimension}")
    return figure
