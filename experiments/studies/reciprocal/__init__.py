"""The single-term estimator of Moka, Kroese and Juneja, on a rare event and on a queue."""

from functools import partial
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from ...models.queue import Queue
from ...runner.config import Section, StudyConfig
from ...runner.context import Context
from ...runner.result import Result, count_flags
from ...runner.selection import select
from . import plots, waiting
from .rare_event import RareEvent

_W = Annotated[float, Field(ge=1e-3, le=1)]
_Stored = Annotated[int, Field(ge=2, le=10**7)]
_Method = Literal["SingleTerm", "AdaptiveCycling", "Regenerative", "Multilevel", "PlugIn"]

# The paper's measured time × relative variance, by chance and pilot size.
_PAPER = {(0.001, 10_000): 3969.75}


class QueueConfig(Section):
    load: Annotated[float, Field(gt=0, le=0.9)]
    methods: Annotated[list[_Method], Field(min_length=1)]
    budget: Annotated[int, Field(ge=2, le=10**4)]
    replicates: _Stored


class Config(StudyConfig):
    chance: Annotated[float, Field(ge=1e-4, le=0.5)]
    w: Annotated[list[_W], Field(min_length=1)]
    replicates: _Stored
    laplace_w: _W
    laplace_replicates: _Stored
    pilots: Annotated[
        list[tuple[Annotated[int, Field(ge=2, le=10**6)], _Stored]], Field(min_length=1)
    ]
    queue: QueueConfig


def run(config: Config, context: Context) -> Result:
    result = Result("The single-term estimator of a reciprocal")
    event, queue = RareEvent(config.chance, context.mesh), config.queue
    units = {
        **{f"w/{w}": partial(event.given_w, w, config.replicates) for w in sorted(config.w)},
        **{
            f"pilot/{name}/{pilot}": partial(event.with_pilot, name, pilot, replicates)
            for pilot, replicates in sorted(config.pilots)
            for name in ["SingleTerm", "AdaptiveCycling"]
        },
        **{
            f"queue/{name}": partial(
                waiting.measure,
                Queue(queue.load),
                name,
                queue.budget,
                queue.replicates,
                context.mesh,
            )
            for name in queue.methods
        },
    }
    result.rows = context.all_rows(units, "Measurements")
    laplace = context.arrays(
        "laplace", partial(event.estimates, config.laplace_w, config.laplace_replicates)
    )
    for row in result.rows:
        result.add_flags(f"{row['method']} ({row['kind']})", row)
    result.add_flags("SingleTerm (Laplace)", count_flags(laplace["status"]))
    result.rows += event.coverage(config.laplace_w, laplace)
    result.rows += [event.pilot_law(round(hits / config.chance)) for hits in [10, 100, 1000, 10**4]]
    _add_tables(result, config)
    _add_figures(result, config, event, event.standardised(config.laplace_w, laplace["value"]))
    _add_metrics(result, event)
    return result


def _add_tables(result: Result, config: Config) -> None:
    pilots = [
        {**row, "paper": _PAPER.get((config.chance, row["pilot"]))}
        if row["method"] == "SingleTerm"
        else row
        for row in select(result.rows, kind="pilot")
    ]
    result.add_table(
        "Figure 1: time × relative variance at a given w",
        select(result.rows, kind="given w"),
        ["w", "draws", "measured", "stderr", "exact", "exact_least_work"],
    )
    result.add_table(
        f"Theorem 2: coverage of the Laplace interval at w = {config.laplace_w:g}",
        select(result.rows, kind="coverage"),
        ["level", "true_moments", "estimated_moments", "normal_interval", "stderr"],
    )
    result.add_table(
        "Theorem 3: time × relative variance given the pilot, from the exact law of the pilot",
        select(result.rows, kind="pilot law"),
        ["pilot", "share_infinite", "median", "mean_of_finite", "limit"],
    )
    result.add_table(
        "Theorem 3: time × relative variance, measured at a budget of twice the pilot",
        pilots,
        ["pilot", "method", "draws", "relative_bias", "bias_stderr", "measured", "stderr", "paper"],
    )
    result.add_table(
        f"The mean wait in an M/M/1 queue, from a budget of {config.queue.budget} busy periods",
        select(result.rows, kind="queue"),
        ["method", "draws", "mean", "stderr", "exact", "sd", "share_negative"],
    )
    result.notes += [
        "A pilot that overstates the chance about twofold gives an infinite conditional variance. "
        "So the pilot scheme's own variance is infinite, and a measured time × variance, the "
        "paper's included, is one draw from a heavy-tailed law. Its standard error is rough.",
        "A busy period has no bound, so in the queue SingleTerm takes its w from a rough mean of "
        "1,000 other periods, and can be negative. Those periods are not counted in its draws.",
    ]


def _add_figures(result: Result, config: Config, event: RareEvent, errors: np.ndarray) -> None:
    result.add_figure(
        "cost",
        plots.cost_figure(event, select(result.rows, kind="given w")),
        "The paper's Figure 1, with measured points ± 2 standard errors.",
    )
    result.add_figure(
        "laplace",
        plots.laplace_figure(errors),
        f"Theorem 2: errors at w = {config.laplace_w:g}, in units of their limiting standard "
        "deviation. The skew vanishes as w → 0.",
    )
    result.add_figure(
        "queue",
        plots.queue_figure(select(result.rows, kind="queue")),
        "The average of many short runs of the queue, ± 2 standard errors.",
    )


def _add_metrics(result: Result, event: RareEvent) -> None:
    result.metrics["limit/given_w"] = event.time_variance(1e-9)
    result.metrics["limit/pilot"] = select(result.rows, kind="pilot law")[-1]["mean_of_finite"]
    coverage = select(result.rows, kind="coverage")
    result.add_metrics("coverage/{level:g}", coverage, "estimated_moments")
    result.add_metrics("mean_wait/{method}", select(result.rows, kind="queue"), "mean")
