"""Checks the device that JAX finds: answers against exact ones, and time beside IWAE.

An accelerator rounds, orders its sums and compiles otherwise than a CPU, so a user should see the
library pass on their own.
"""

import warnings
from functools import partial
from typing import Annotated, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from pydantic import Field
from scipy import stats

import jaxdebias as jd

from ..models.weight_families import FamilyName, family
from ..runner.config import Budget, Replicates, StudyConfig
from ..runner.context import Context
from ..runner.result import Result, Row
from .efficiency.measure import Measurer
from .speed.config import Case, Rounds
from .speed.gradients import compare_gradients
from .speed.objectives import DEFAULT

TIMES_COMPILING = True

# In standard errors. A sound device passes each check with a chance of about 0.99999.
_LIMIT = 4.5
_ROWS_A_RUN, _TIMED_BUDGET = 8, 16

Method = Literal[
    "ClippedCycling", "AdaptiveCycling", "Cycling", "MVUE", "Multilevel", "SingleTerm", "CoupledIMH"
]


class Config(StudyConfig):
    methods: list[Method]
    family: FamilyName
    budget: Budget
    replicates: Annotated[Replicates, Field(ge=1000)]
    marginal_replicates: Annotated[Replicates, Field(ge=100)]
    fit_rows: Annotated[int, Field(ge=2000, le=10**6)]
    runs: list[Annotated[int, Field(ge=2, le=10**6)]]
    rounds: Rounds


def run(config: Config, context: Context) -> Result:
    checks = {f"method/{name}": partial(_check_method, config, name) for name in config.methods}
    checks["marginal"] = partial(_check_marginal, config.marginal_replicates)
    checks["fit"] = partial(_check_fit, config.fit_rows)
    found = [
        row | {"passes": abs(row["z"]) < _LIMIT} for row in context.all_rows(checks, "Answers")
    ]
    units = {f"time/{runs}": partial(_time, runs, config.rounds) for runs in config.runs}
    timed = context.all_rows(units, "Times")

    device = jax.devices()[0].device_kind
    result = Result(f"The library on this device: {device}", rows=found + timed)
    result.add_table("Errors from the exact answer, in standard errors (z)", found)
    if timed:
        result.add_table(f"A gradient on {_ROWS_A_RUN} rows for each run, beside IWAE", timed)
    failed = [f"{row['function']} ({row['answer']})" for row in found if not row["passes"]]
    result.metrics = {"passes": not failed, "largest_z": np.max([abs(row["z"]) for row in found])}
    if failed:
        result.failure = f"on this device ({device}), these are off: {', '.join(failed)}."
        result.notes.append(
            f"Verdict: FAILED, since {result.failure} If they are off with another seed too, trust "
            "no result from it. JAX_PLATFORMS=cpu keeps JAX on the CPU."
        )
    else:
        result.notes.append(f"Verdict: passed. All {len(found)} answers are right on this device.")
    return result


def _check_method(config: Config, name: Method, key: jax.Array) -> list[Row]:
    measurer = Measurer(name, config.budget, config.replicates, ["log", "reciprocal"], None)
    return [
        {"function": name, "answer": row["target"], "z": row.get("bias_in_stderrs", np.inf)}
        for row in measurer.measure(config.family, family(config.family), key)
    ]


def _check_marginal(replicates: int, key: jax.Array) -> list[Row]:
    """The sum of ten latents is seen almost exactly, so the posterior is a thin slab."""
    size, noise = 10, 0.003
    data_key, key = jax.random.split(key)
    y = size**0.5 * jax.random.normal(data_key, (32,))

    def rows(mean: jax.Array, key: jax.Array) -> jax.Array:
        def log_joint(z: jax.Array, y: jax.Array) -> jax.Array:
            return norm.logpdf(z, mean).sum() + norm.logpdf(y, z.sum(), noise)

        return jd.marginal_log_likelihood(key, log_joint, y, jnp.zeros(size), by_row=True).value

    def both(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.jvp(partial(rows, key=key), (0.0,), (1.0,))

    variance, data = size + noise**2, np.asarray(y, float)
    exact = {"log": stats.norm.logpdf(data, 0, variance**0.5), "gradient": size * data / variance}
    found = jd.replicate(both, key, replicates, batch_size=1)
    results = []
    for (answer, truth), estimates in zip(exact.items(), found, strict=True):
        errors = np.asarray(estimates, float) - truth
        # Each row has its own bias, of either sign. Float32 alone leaves about this much.
        scores = errors.mean(axis=0) / np.hypot(stats.sem(errors), 1e-3)
        z = stats.norm.isf(max(stats.chi2.sf(scores @ scores, len(scores)), 1e-300) / 2)
        results.append({"function": "marginal_log_likelihood", "answer": answer, "z": z})
    return results


def _check_fit(rows: int, key: jax.Array) -> list[Row]:
    """The same with four latents, whose common scale is fitted."""
    size, noise = 4, 0.1
    data_key, key = jax.random.split(key)
    y = np.asarray(1 + 2 * jax.random.normal(data_key, (rows,)), float)

    def log_joint(params: jax.Array, z: jax.Array, y: jax.Array) -> jax.Array:
        prior = norm.logpdf(z, 0, jnp.exp(params[1])).sum()
        return prior + norm.logpdf(y, params[0] + z.sum(), noise)

    # A flag fails the check, and a device without float64 is no fault.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        fit = jd.fit(key, log_joint, jnp.zeros(2), y, jnp.zeros(size))
    best = y.mean(), np.log((y.var() - noise**2) / size) / 2
    # The fit allows its estimates an error of 0.05 standard errors.
    distances = (np.asarray(fit.params, float) - best) / (0.05 * np.asarray(fit.stderr))
    error = fit.log_likelihood - stats.norm.logpdf(y, y.mean(), y.std()).sum()
    scores = {"estimates": np.abs(distances).max(), "log": error / fit.log_likelihood_stderr}
    return [
        {"function": "fit", "answer": x, "z": z if fit.ok else np.inf} for x, z in scores.items()
    ]


def _time(runs: int, rounds: int, key: jax.Array) -> list[Row]:
    case = Case(name="toy", rows=runs * _ROWS_A_RUN, runs=runs, spread=1.5, rounds=rounds)
    [row] = (x for x in compare_gradients(case, _TIMED_BUDGET, 1, key) if x["contender"] == DEFAULT)
    return [{"runs": runs} | {name: row[name] for name in ("ms", "time_ratio", "calls_in_series")}]
