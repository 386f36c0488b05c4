"""The contenders: each maps parameters, a key and data to a log-likelihood, and its estimate."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

import jaxdebias as jd

from .problems import Params, Problem, decode, log_weight, row_count

YARDSTICK = "IWAE by hand"
DEFAULT = "ClippedCycling"

Objective = Callable[[Any, jax.Array, Any], tuple[jax.Array, Any]]


def ours(
    params: Any, key: jax.Array, data: Any, *, sampler: Callable = log_weight, **options: Any
) -> tuple[jax.Array, jd.Estimate]:
    estimate = jd.log_likelihood(key, partial(sampler, params), data, **options)
    return estimate.value, estimate


def iwae(params: Any, key: jax.Array, data: Any, *, budget: int) -> tuple[jax.Array, None]:
    return jax.nn.logmeanexp(log_weights(params, key, data, budget), axis=1).sum(), None


def log_weights(params: Any, key: jax.Array, data: Any, budget: int) -> jax.Array:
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


def with_gradient(objective: Objective) -> Callable[[jax.Array, Problem], Any]:
    def run(key: jax.Array, problem: Problem) -> Any:
        return jax.value_and_grad(objective, has_aux=True)(problem.params, key, problem.data)

    return run
