"""Coverage, width and bias of every interval against n, on the two examples of Haas's slides."""

from functools import partial
from typing import Annotated, Self

import jax
import numpy as np
from pydantic import Field, model_validator

import jaxdebias as jd

from ...runner.config import Budget, Replicates, StudyConfig
from ...runner.context import Context
from ...runner.result import Result, Row, count_flags
from ...runner.selection import column, pivot, select
from .measure import Interval, errors, intervals_from_data, intervals_from_multilevel
from .plots import coverage_figure
from .shop import EXAMPLES, Shop

# Each data set's bootstrap already works on a large batch of draws.
_DATA_SETS_PER_BATCH = 8
_DAYS_PER_BATCH = 2**15


class Config(StudyConfig):
    sizes: Annotated[list[Annotated[int, Field(ge=3, le=10**6)]], Field(min_length=2)]
    level: Annotated[float, Field(gt=0, lt=1)]
    replicates: Annotated[int, Field(ge=2, le=10**6)]
    bias_replicates: Replicates
    resamples: Annotated[int, Field(ge=2, le=10**6)]
    multilevel_budget: Budget
    shop: Shop

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        if self.sizes != sorted(set(self.sizes)):
            raise ValueError("sizes must be in increasing order, with none repeated.")
        if self.sizes[0] < 2 * self.multilevel_budget:
            raise ValueError(
                "sizes must be at least twice multilevel_budget: an interval needs two estimates."
            )
        return self


def run(config: Config, context: Context) -> Result:
    result = Result("Coverage, width and bias of intervals for functions of means")
    # The jackknife's bias at the largest n is near float32's last digit.
    with jax.enable_x64(True):
        for n in context.track(config.sizes, "Sizes"):
            biases = context.rows(f"bias/{n}", partial(_bias_rows, config, context, n))
            rows = context.rows(f"data/{n}", partial(_data_rows, config, context, n))
            result.rows += [_with_bias(row, biases) for row in rows]
        result.rows += context.rows("multilevel", partial(_multilevel_rows, config, context))
    for row in result.rows:
        result.add_flags(row["interval"], row)
        if row["n"] == config.sizes[-1]:
            result.metrics[f"coverage/{row['example']}/{row['interval']}"] = row["coverage"]
    for estimator, interval in [("plug-in", "delta"), ("jackknife", "jackknife")]:
        result.metrics[f"bias_slope/{estimator}"] = _bias_slope(result.rows, interval)
    _report(result, config)
    return result


def _data_rows(config: Config, context: Context, n: int, key: jax.Array) -> list[Row]:
    simulate = partial(
        intervals_from_data, shop=config.shop, n=n, resamples=config.resamples, level=config.level
    )
    batches = jd.replicate(
        simulate, key, config.replicates, batch_size=_DATA_SETS_PER_BATCH, mesh=context.mesh
    )
    return [row for name, batch in batches.items() for row in _score(config, name, n, batch)]


def _multilevel_rows(config: Config, context: Context, key: jax.Array) -> list[Row]:
    simulate = partial(
        intervals_from_multilevel,
        shop=config.shop,
        sizes=config.sizes,
        budget=config.multilevel_budget,
        level=config.level,
    )
    batches = jd.replicate(
        simulate, key, config.replicates, batch_size=_DATA_SETS_PER_BATCH, mesh=context.mesh
    )
    return [row for n, batch in batches.items() for row in _score(config, "Multilevel", n, batch)]


def _score(config: Config, name: str, n: int, batch: Interval) -> list[Row]:
    """One row per example. An interval with no ends counts as a miss, and as infinitely wide."""
    fields = (np.asarray(field).T for field in (*batch[:3], batch.status))
    return [
        {
            "example": example,
            "interval": name,
            "n": n,
            "coverage": np.mean((low <= truth) & (truth <= high)),
            "width": np.median(np.nan_to_num(high - low, nan=np.inf)),
            "bias": estimate.mean() - truth,
            "bias_stderr": estimate.std(ddof=1) / np.sqrt(len(estimate)),
            "exact_bias": 0.0,
            **count_flags(status),
        }
        for example, truth, estimate, low, high, status in zip(
            EXAMPLES, config.shop.truth(), *fields, strict=True
        )
    ]


def _bias_rows(config: Config, context: Context, n: int, key: jax.Array) -> list[Row]:
    mean = jd.replicate_mean(
        partial(errors, shop=config.shop, n=n),
        key,
        config.bias_replicates,
        batch_size=max(_DAYS_PER_BATCH // n, 1),
        mesh=context.mesh,
    )
    bias, stderr = jax.device_get((mean.estimate, mean.stderr))
    return [
        {
            "example": example,
            "estimator": estimator,
            "bias": bias[estimator][index],
            "bias_stderr": stderr[estimator][index],
            "exact_bias": exact[index],
        }
        for estimator, exact in config.shop.exact_bias(n).items()
        for index, example in enumerate(EXAMPLES)
    ]


def _with_bias(row: Row, biases: list[Row]) -> Row:
    """Puts the sharper measure of bias in place. All but the jackknife estimate by the plug-in."""
    estimator = "jackknife" if row["interval"] == "jackknife" else "plug-in"
    [bias] = select(biases, example=row["example"], estimator=estimator)
    return row | {key: bias[key] for key in ("bias", "bias_stderr", "exact_bias")}


def _bias_slope(rows: list[Row], interval: str) -> float:
    """The slope of log |bias| against log n for the ratio, by weighted least squares."""
    chosen = select(rows, example=EXAMPLES[0], interval=interval)
    n, bias, stderr = np.abs([column(chosen, key) for key in ("n", "bias", "bias_stderr")])
    return float(np.polyfit(np.log(n), np.log(bias), 1, w=bias / stderr)[0])


def _by_size(measure: str, row: Row) -> Row:
    return {f"n = {row['n']}": row[measure]}


def _report(result: Result, config: Config) -> None:
    for example in EXAMPLES:
        for measure, title in [("coverage", "Coverage"), ("width", "Median width")]:
            own = select(result.rows, example=example)
            table = pivot(own, "interval", partial(_by_size, measure))
            result.add_table(f"{title}: {example}", table)
    estimators = {"delta": "plug-in", "jackknife": "jackknife", "Multilevel": "Multilevel"}
    biases = [
        row | {"estimator": estimator}
        for example in EXAMPLES
        for interval, estimator in estimators.items()
        for row in select(result.rows, example=example, interval=interval)
    ]
    columns = ["example", "estimator", "n", "bias", "bias_stderr", "exact_bias"]
    result.add_table("Bias", biases, columns)
    stderr = np.sqrt(config.level * (1 - config.level) / config.replicates)
    result.notes += [
        f"A coverage near {config.level:g} has a standard error of {stderr:.4f}.",
        "For revenue per customer, the bias falls as n to the power "
        f"{result.metrics['bias_slope/plug-in']:.2f} for the plug-in, and "
        f"{result.metrics['bias_slope/jackknife']:.2f} for the jackknife.",
        f"Multilevel is the mean of n/{config.multilevel_budget} unbiased estimates with a budget "
        f"of {config.multilevel_budget} days each. Its normal interval needs many of them.",
    ]
    caption = "Coverage, width and bias against n. Bars span two standard errors each way."
    result.add_figure("coverage", coverage_figure(result.rows, config.level), caption)
