"""The tables, the metrics and the figure."""

import math

from matplotlib.figure import Figure

from ...runner.figures import (
    TRUTH,
    draw_estimates,
    method_colour,
    new_figure,
    with_legend,
)
from ...runner.result import Result, Row
from ...runner.selection import distinct, pivot, select

_TARGETS = ("log", "gradient", "reciprocal")
_TOP_OF_AXIS = 300


def present(result: Result, calibration: list[Row], featured: str) -> None:
    rows = sorted(result.rows, key=lambda row: row["v"])
    result.add_metrics("inefficiency/{method}/{target}/{family}/{budget}", rows, "inefficiency")
    result.add_metrics("high_variance/{family}/{rule}", calibration, "share")

    columns = [
        "target",
        "family",
        "v",
        "draws",
        "draws_99.9%",
        "inefficiency",
        "inefficiency_stderr",
    ]
    for budget in sorted({row["budget"] for row in rows}):
        if default := select(rows, budget=budget, method=featured):
            default.sort(key=lambda row: _TARGETS.index(row["target"]))
            title = f"{featured} at budget {budget}"
            result.add_table(title, default, [*columns, "bias_in_stderrs", "worst_error"])
        for target in _TARGETS:
            if chosen := select(rows, budget=budget, target=target):
                title = f"Inefficiency (worst error) of the {target}, budget {budget}"
                result.add_table(title, pivot(chosen, "method", _cell))
    if calibration:
        result.add_table("Share of estimates flagged HIGH_VARIANCE", calibration)
    if rows:
        caption = (
            "Inefficiency against the weights' relative variance, with two standard errors. "
            "A triangle marks a value above the axis, or an infinite one."
        )
        result.add_figure("inefficiency", _figure(rows), caption)
    result.notes += [
        "An inefficiency is infinite if any estimate was not finite. Where the variance or the "
        "cost has a heavy tail (a Taylor method after a poor pilot, SUMO, Multilevel's cost), a "
        "standard error understates how much the figure varies between seeds.",
        "The Taylor methods use Pilot(). SingleTerm's bound is the largest weight that the sampler "
        "can give. CoupledIMH and Regenerative estimate the gradient as a weighted mean. "
        "PlugIn and Regenerative are biased.",
    ]


def _cell(row: Row) -> Row:
    return {row["family"]: f"{row['inefficiency']:.3g} ({row['worst_error']:.2g})"}


def _figure(rows: list[Row]) -> Figure:
    budgets = sorted({row["budget"] for row in rows})
    targets = [target for target in _TARGETS if select(rows, target=target)]
    figure, grid = new_figure(
        len(targets), len(budgets), panel=(4.2, 3.1), squeeze=False, sharex=True, sharey=True
    )
    methods = distinct(rows, "method")
    for target, panels in zip(targets, grid, strict=True):
        for budget, axes in zip(budgets, panels, strict=True):
            axes.axhline(1, **TRUTH, label="least without bias")
            for index, method in enumerate(methods):
                # Methods are set side by side, so that equal values do not hide each other.
                nudge = 1.015 ** (index - len(methods) / 2)
                colour = method_colour(method)
                for row in select(rows, target=target, budget=budget, method=method):
                    x, y = row["v"] * nudge, row["inefficiency"]
                    if math.isfinite(y) and y < _TOP_OF_AXIS:
                        draw_estimates(axes, method, x, y, row["inefficiency_stderr"], lw=0.7)
                    else:
                        axes.plot(x, _TOP_OF_AXIS, "^", ms=5, color=colour, clip_on=False)
            axes.set(xscale="log", yscale="log", ylim=(0.5, _TOP_OF_AXIS))
            axes.set_title(f"{target}, budget {budget}", pad=10)
        panels[0].set_ylabel("inefficiency")
    for axes in grid[-1]:
        axes.set_xlabel("relative variance v of the weights")
    return with_legend(figure, 2 * len(budgets))
