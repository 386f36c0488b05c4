"""Regenerative rejection sampling: the order of its bias, and how fast its samples converge."""

from functools import partial
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from ...models.exponential_proposal import TARGETS
from ...runner.config import StudyConfig
from ...runner.context import Context
from ...runner.result import Result, Row
from ...runner.selection import column, select
from . import measure
from .plots import bias_figure, convergence_figure

_Size = Annotated[int, Field(ge=2, le=10**4)]
_Stored = Annotated[int, Field(ge=2, le=10**7)]
_Method = Literal[
    "SNIS", "Regenerative", "CoupledIMH", "ClippedCycling", "AdaptiveCycling", "Multilevel"
]


class Config(StudyConfig):
    sizes: Annotated[list[_Size], Field(min_length=2)]
    slope_replicates: _Stored
    methods: Annotated[list[_Method], Field(min_length=1)]
    budgets: Annotated[list[_Size], Field(min_length=1)]
    replicates: _Stored
    thresholds: Annotated[list[Annotated[float, Field(gt=0, le=1000)]], Field(min_length=1)]
    steps: Annotated[int, Field(ge=1, le=100)]
    samples: _Stored


def run(config: Config, context: Context) -> Result:
    result = Result("Regenerative rejection sampling")
    sizes, mesh = sorted(set(config.sizes)), context.mesh
    units = {
        "slope/SNIS": partial(measure.snis_bias, sizes, config.slope_replicates, mesh),
        "slope/Regenerative": partial(
            measure.regenerative_bias, sizes, config.slope_replicates, mesh
        ),
        **{
            f"budget/{name}/{budget}": partial(measure.bias, name, budget, config.replicates, mesh)
            for name in config.methods
            for budget in sorted(config.budgets)
        },
        "sampler/Regenerative": partial(
            measure.regenerative_distance, sorted(config.thresholds), config.samples, mesh
        ),
        "sampler/IMH": partial(measure.chain_distance, config.steps, config.samples, mesh),
    }
    result.rows = context.all_rows(units, "Measurements")
    for row in result.rows:
        result.add_flags(f"{row['method']} ({row['kind']})", row)
    _report(result, config)
    return result


def _slope(rows: list[Row]) -> Row:
    """The slope of log |bias| against log size, beside the coefficient at the largest size."""
    sizes, biases, last = column(rows, "size"), column(rows, "bias"), rows[-1]
    order = 1 if last["method"] == "SNIS" else 2
    return {
        "target": last["target"],
        "method": last["method"],
        "slope": np.polyfit(np.log(sizes), np.log(np.abs(biases)), 1)[0],
        "theory's slope": -order,
        "coefficient": last["bias"] * last["size"] ** order,
        "stderr": last["stderr"] * last["size"] ** order,
        "theory's coefficient": last["leading_term"] * last["size"] ** order,
    }


def _report(result: Result, config: Config) -> None:
    slopes = [
        _slope(select(result.rows, kind="slope", target=target, method=method))
        for target in TARGETS
        for method in ["SNIS", "Regenerative"]
    ]
    for row in slopes:
        result.metrics[f"slope/{row['method']}/{row['target'].split(',')[0]}"] = row["slope"]
    result.add_table("Bias ≈ coefficient × size^slope", slopes)
    result.add_table(
        "The methods at equal budgets",
        sorted(select(result.rows, kind="budget"), key=lambda row: (row["target"], row["size"])),
        ["target", "size", "method", "draws", "bias", "stderr", "inefficiency"],
    )
    result.add_figure(
        "bias",
        bias_figure(result.rows),
        "Bias in the estimate of the target's mean, ± 2 standard errors. Above: measured with a "
        "control variate, beside the theory's leading terms. Below: plain averages, times the "
        "budget, so that a bias of order 1/budget is a level line.",
    )
    result.add_figure(
        "convergence",
        convergence_figure(result.rows, config.samples),
        "Kolmogorov distance from the target. Exact samples fall below the top of the shaded "
        "band 95% of the time.",
    )
    result.notes += [
        "The slopes use the control variate Σ w (x - mean) / size, whose mean is exactly zero by "
        "Wald's identity. Without it a bias of order 1/size² is lost in the noise. There the "
        "threshold is given; at equal budgets Regenerative takes it from its own pilot.",
        "The inefficiency is mean draws × mean squared error, over the delta-method variance of "
        "one draw. Its limit is 1.",
    ]
