"""Work-normalised variance against E[R]: Figures 1 and 6 of Chopin, Crucinio and Singh."""

from functools import partial
from typing import Annotated, Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from pydantic import Field

import jaxdebias as jd

from ...runner.config import StudyConfig
from ...runner.context import Context
from ...runner.result import Result, Row, count_flags
from .curves import ESTIMATORS, Scenario
from .plots import work_figure

_Count = Annotated[int, Field(ge=0, le=10**4)]
# The methods with nothing to tune, the default first.
_UNTUNED = {"log": ["ClippedCycling", "AdaptiveCycling"], "reciprocal": ["AdaptiveCycling"]}


class Config(StudyConfig):
    function: Literal["log", "reciprocal"]
    variances: Annotated[list[Annotated[float, Field(ge=0.01, le=30)]], Field(min_length=1)]
    pilot_draws: _Count
    other_pilot_draws: list[_Count]
    points: Annotated[int, Field(ge=5, le=1000)]
    simulated_terms: list[Annotated[int, Field(ge=2, le=300)]]
    replicates: Annotated[int, Field(ge=2, le=10**7)]


def run(config: Config, context: Context) -> Result:
    result = Result("Tuning the Taylor estimators: bounds and exact variances")
    scenarios = [Scenario(config.function, variance) for variance in sorted(set(config.variances))]
    pilots = sorted({config.pilot_draws, *config.other_pilot_draws})
    curves = [row for each in scenarios for row in each.curves(pilots, config.points)]
    best = [row for each in scenarios for pilot in pilots for row in each.best_settings(pilot)]
    units = [
        (name, terms)
        for name in [*ESTIMATORS, *_UNTUNED[config.function]]
        for terms in sorted(set(config.simulated_terms))
    ]
    simulated: list[Row] = []
    for name, terms in context.track(units, "Simulations"):
        simulate = partial(_simulate, config, context, scenarios, name, terms)
        simulated += context.rows(f"{name}/{terms}", simulate)
    result.rows += [*best, *simulated, *curves]
    _report(result, config, best, simulated)
    for name, shown, source in [("work", [config.pilot_draws], 1), ("pilots", pilots, 6)]:
        result.add_figure(
            name,
            work_figure(result.rows, shown),
            f"The paper's Figure {source} is the dashed bounds, with stars at their minima. Solid "
            "lines are the exact values, and points are the library's estimators, ± 2 standard "
            "errors. The dotted line is the least possible: the delta-method variance of one draw.",
        )
    return result


def _simulate(
    config: Config,
    context: Context,
    scenarios: list[Scenario],
    name: str,
    terms: int,
    key: jax.Array,
) -> list[Row]:
    target = jd.log_mean if config.function == "log" else jd.reciprocal_mean
    is_adaptive = name not in ESTIMATORS

    def estimate(variance: jax.Array, key: jax.Array) -> Any:
        def log_draw(key: jax.Array) -> jax.Array:
            is_high = jax.random.bernoulli(key, 1 / (1 + 4 * variance))
            return jnp.log(jnp.where(is_high, 1 + 2 * variance, 0.5))

        if is_adaptive:
            return target(
                key, log_draw, budget=config.pilot_draws + terms, method=getattr(jd, name)()
            )
        method = getattr(jd, name)(jd.Fixed(x0=1 + variance, p=1 / terms))
        return target(key, log_draw, budget=terms, method=method)

    @jax.jit
    def replicates(variance: jax.Array, key: jax.Array) -> Any:
        return jd.replicate(partial(estimate, variance), key, config.replicates, mesh=context.mesh)

    rows = []
    for number, scenario in enumerate(scenarios):
        if not scenario.can_be_measured(1 / terms):
            continue
        batch = replicates(scenario.variance, jax.random.fold_in(key, number))
        work = np.mean(batch.draws) if is_adaptive else config.pilot_draws + terms
        squares = float(work) * (np.asarray(batch.value, np.float64) - scenario.truth) ** 2
        exact = None if is_adaptive else scenario.exact(name, config.pilot_draws, terms)
        rows.append(
            {
                **scenario.labels("simulated", name, config.pilot_draws),
                "terms": terms,
                "measured": squares.mean(),
                "stderr": squares.std(ddof=1) / np.sqrt(squares.size),
                "exact": exact,
                **count_flags(batch.status),
            }
        )
    return rows


def _report(result: Result, config: Config, best: list[Row], simulated: list[Row]) -> None:
    shown = [row for row in best if row["pilot"] == config.pilot_draws]
    result.add_table(
        f"The best E[R] and the work-normalised variance there, for n0 = {config.pilot_draws}",
        [
            {
                "variance": row["variance"],
                "method": row["method"],
                "best E[R] by the bound": row["terms_by_bound"],
                "bound": row["bound"],
                "best E[R], exact": row["terms"],
                "exact": row["exact"],
                "exact at E[R] = n0": row["exact_at_pilot"],
            }
            for row in shown
        ],
    )
    result.add_table(
        "Work-normalised variance of the library's estimators",
        sorted(simulated, key=lambda row: (row["variance"], row["terms"])),
        ["variance", "terms", "method", "measured", "stderr", "exact"],
    )
    result.add_metrics("least_bound/{method}/{variance:g}", shown, "bound")
    result.add_metrics("least_exact/{method}/{variance:g}", shown, "exact")
    for row in simulated:
        result.add_flags(row["method"], row)
    result.notes += [
        "The work-normalised variance is (n0 + E[R]) × variance. The bounds are Propositions 4, 7 "
        "and 9 as stated, for the paper's R, which starts at 0. The paper's Appendix C prints a "
        "smaller form of Proposition 9. The exact values are for the library's R, which starts "
        "at 1. A blank cell means that E[R] = n0 is at or past the edge of finite variance.",
        "The exact variance depends on the draws' mean and variance alone. Simulated draws are 1/2 "
        "or 1 + 2 × variance. A setting is simulated only if the estimate has a finite fourth "
        "moment, without which a measured variance has no standard error.",
    ]
