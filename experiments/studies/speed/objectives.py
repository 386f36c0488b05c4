"""The contenders: each maps parameters, a key and data to a log-likelihood, and its estimate."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

import jaxdebias as jd

from .problems import (
    Params,
    Problem,
    decode,
    log_weight,
    row_count,
    spread_log_joint,
    spread_log_weight,
)

YARDSTICK = "IWAE by hand"
DEFAULT = "ClippedCycling"

Objective = Callable[[Any, jax.Array, Any], tuple[jax.Array, Any]]


def ours(
    params: Any, key: jax.Array, data: Any, *, sampler: Callable = log_weight, **options: Any
) -> tuple[jax.Array, jd.Estimate]:
    estimate = jd.log_likelihood(key, partial(sampler, params), data, **options)
    return estimate.value, estimate


def persistent(params: Any, key: jax.Array, data: Any, *, budget: int) -> tuple[jax.Array, Any]:
    """A first visit, which costs what any other does. The new keys are returned, or go unmade."""
    keys = jax.random.split(key, 1 + row_count(data))
    estimate, kept = jd.persistent_log_likelihood(
        keys[0], partial(log_weight, params), data, keys[1:], budget=budget
    )
    return estimate.value, kept


def marginal(params: Any, key: jax.Array, data: Any, *, budget: int) -> tuple[jax.Array, None]:
    log_joint, start = partial(spread_log_joint, params), jnp.zeros_like(params["mean"])
    return jd.marginal_log_likelihood(key, log_joint, data, start, budget=budget).value, None


def iwae(params: Any, key: jax.Array, data: Any, *, budget: int) -> tuple[jax.Array, None]:
    return jax.nn.logmeanexp(log_weights(params, key, data, budget), axis=1).sum(), None


def log_weights(params: Any, key: jax.Array, data: Any, budget: int) -> jax.Array:
    if isinstance(params, dict) and "log_sd" in params:
        # All the noise from one key, which is faster than a key for each draw.
        noise = jax.random.normal(key, (len(data), budget, *params["mean"].shape))
        return jax.vmap(jax.vmap(partial(spread_log_weight, params), (0, None)))(noise, data)
    draw_row = jax.vmap(partial(log_weight, params), (0, None))
    return jax.vmap(draw_row)(jax.random.split(key, (row_count(data), budget)), data)


def numpyro_objective(budget: int) -> Objective:
    import numpyro
    from numpyro.distributions import Normal

    def guide(params: Params, data: jax.Array) -> None:
        with numpyro.plate("rows", len(data)):
            numpyro.sample("z", Normal(params["mean"]).to_event(1))

    def model(params: Params, data: jax.Array) -> None:
        with numpyro.plate("rows", len(data)):
            z = numpyro.sample("z", Normal(params["mean"]).to_event(1))
            numpyro.sample("y", Normal(decode(params, jnp.asarray(z))).to_event(1), obs=data)

    bound = numpyro.infer.RenyiELBO(alpha=0, num_particles=budget)
    return lambda params, key, data: (-bound.loss(key, {}, model, guide, params, data), None)


def with_gradient(
    objective: Objective, runs: int | None = None
) -> Callable[[jax.Array, Problem], Any]:
    """With `runs`, the problem must come from `split_among`."""

    def run(key: jax.Array, problem: Problem) -> Any:
        return jax.value_and_grad(objective, has_aux=True)(problem.params, key, problem.data)

    return (
        (lambda key, problem: jax.vmap(run)(jax.random.split(key, runs), problem)) if runs else run
    )


def split_among(runs: int, problem: Problem) -> Problem:
    """A copy of the parameters, and an equal share of the rows, for each run."""
    return Problem(
        jax.tree.map(lambda x: jnp.stack([x] * runs), problem.params),
        jax.tree.map(lambda x: x.reshape(runs, -1, *x.shape[1:]), problem.data),
    )
