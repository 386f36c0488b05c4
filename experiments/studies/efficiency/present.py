"""The tables, the metrics and the figure."""

import math

from matplotlib.figure import Figure

from ...runner.figures import TRUTH, method_colour, new_figure
from ...runner.result import Result, Row
from ...runner.selection import select

_TARGETS = ("log", "gradient", "reciprocal")
_TOP_OF_AXIS = 300


def present(result: Result, calibration: list[Row], featured: str) -> None:
    rows = sorted(result.rows, key=lambda row: row["v"])
    for row in rows:
        label = "/".join(str(row[key]) for key in ("method", "target", "family", "budget"))
        result.metrics[f"inefficiency/{label}"] = row["inefficiency"]
    for row in calibration:
        result.metrics[f"high_variance/{row['family']}/{row['rule']}"] = row["share"]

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
                result.add_table(title, _by_method(chosen))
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


def _by_method(rows: list[Row]) -> list[Row]:
    table: dict[str, Row] = {}
    for row in rows:
        line = table.setdefault(row["method"], {"method": row["method"]})
        line[row["family"]] = f"{row['inefficiency']:.3g} ({row['worst_error']:.2g})"
    return list(table.values())


def _figure(rows: list[Row]) -> Figure:
    budgets = sorted({row["budget"] for row in rows})
    targets = [target for target in _TARGETS if select(rows, target=target)]
    figure, grid = new_figure(
        len(targets), len(budgets), panel=(4.2, 3.1), squeeze=False, sharex=True, sharey=True
    )
    methods = list(dict.fromkeys(row["method"] for row in rows))
    handles = {}
    for target, panels in zip(targets, grid, strict=True):
        for budget, axes in zip(budgets, panels, strict=True):
            handles["least without bias"] = axes.axhline(1, **TRUTH)
            for index, method in enumerate(methods):
                # Methods are set side by side, so that equal values do not hide each other.
                nudge = 1.015 ** (index - len(methods) / 2)
                colour = method_colour(method)
                for row in select(rows, target=target, budget=budget, method=method):
                    x, y = row["v"] * nudge, row["inefficiency"]
                    if math.isfinite(y) and y < _TOP_OF_AXIS:
                        error = 2 * row["inefficiency_stderr"]
                        bar = axes.errorbar(x, y, error, fmt="o", ms=4, lw=0.7, color=colour)
                        handles[method] = bar
                    else:
                        axes.plot(x, _TOP_OF_AXIS, "^", ms=5, color=colour, clip_on=False)
            axes.set(xscale="log", yscale="log", ylim=(0.5, _TOP_OF_AXIS))
            axes.set_title(f"{target}, budget {budget}", pad=10)
        panels[0].set_ylabel("inefficiency")
    for axes in grid[-1]:
        axes.set_xlabel("relative variance v of the weights")
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=2 * len(budgets))
    return figure
