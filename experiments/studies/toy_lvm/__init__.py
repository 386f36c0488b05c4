"""The toy latent-variable model of Chopin, Crucinio and Singh, against its exact likelihood."""

from collections.abc import Callable
from functools import partial

import jax

from ...models import toy_lvm
from ...runner.context import Context
from ...runner.result import Result, Row
from . import equal_time, measure
from .config import Config
from .fitting import replicate_fits
from .report import report

__all__ = ["Config", "run"]

_Units = dict[str, Callable[[jax.Array], list[Row]]]

_simulate = jax.jit(toy_lvm.simulate, static_argnames=["rows", "dimension"])


def run(config: Config, context: Context) -> Result:
    data = {
        dimension: _simulate(context.key(f"data/{dimension}"), config.theta, config.rows, dimension)
        for dimension in [*config.dimensions, config.high_dimension]
    }
    units: _Units = {}
    for y in data.values():
        units |= _likelihood_units(y, config, context)
    y = data[config.dimensions[0]]
    units |= _one_row_units(y, config, context)
    for method in config.fit.methods:
        units[f"fit/{method}"] = partial(replicate_fits, method, config.fit, y, context.mesh)
    runs = [
        {"kind": name.partition("/")[0], **row}
        for name in context.track(units, "Measurements")
        for row in context.rows(name, units[name])
    ]
    if config.equal_time:
        runs += equal_time.compare(config, config.equal_time, context)
    return report(runs, config)


def _likelihood_units(y: jax.Array, config: Config, context: Context) -> _Units:
    dimension, problems = y.shape[1], measure.make_problems(config.theta, y)
    is_high = dimension == config.high_dimension
    budgets = sorted(config.budgets) if dimension == config.dimensions[0] else config.end_budgets
    units: _Units = {}
    for budget in budgets[-1:] if is_high else budgets:
        for method in measure.METHODS:
            # On constant draws the Taylor methods coincide, and Simple is the cheapest.
            probe = ["constant"] if is_high and method == "Simple" else []
            units[f"likelihood/{dimension}/{budget}/{method}"] = partial(
                measure.replicate_estimates,
                method,
                budget,
                config.theta,
                {name: problems[name] for name in measure.PROPOSALS + probe},
                config.high_replicates if is_high else config.replicates,
                context.mesh,
            )
    return units


def _one_row_units(y: jax.Array, config: Config, context: Context) -> _Units:
    problem = measure.median_row(measure.make_problems(config.theta, y)["prior"])
    return {
        f"one_row/{method}": partial(
            measure.replicate_estimates,
            method,
            config.one_row.budget,
            config.theta,
            {"prior": problem},
            config.one_row.replicates,
            context.mesh,
        )
        for method in measure.ONE_ROW_METHODS
    }
