"""Three ways to maximise the likelihood: SAEM, SGD on estimates, and L-BFGS on the quadrature."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.flatten_util import ravel_pytree
from scipy import optimize

import jaxdebias as jd

from .density import Model, Parameters, draw_sources

# Keeps SAEM's regression defined if a source is off in every row.
_RIDGE = 1e-6
_LARGEST_GAIN = 400
_MAX_CLIMBING_STEPS = 1000


class Path(NamedTuple):
    """A fit, with the `outline`, draws and flags of each step. SAEM has no draws or flags."""

    fit: Parameters
    trace: jax.Array
    draws: jax.Array | None = None
    status: jax.Array | None = None


def outline(parameters: Parameters) -> jax.Array:
    """σ, then the length of each column of A."""
    return jnp.append(jnp.exp(parameters.log_noise), jnp.linalg.norm(parameters.mixing, axis=0))


def saem(
    key: jax.Array,
    data: jax.Array,
    start: Parameters,
    activity: float,
    *,
    steps: int,
    burn_in: int,
) -> Path:
    """Stochastic approximation EM, after Allassonnière and Younes, "A stochastic algorithm for
    probabilistic independent component analysis" (2012).

    Each step proposes a new value from the prior for one source of every row. The statistics then
    move by a step of 1 during the burn-in, and by 1/t for the t-th step after it.
    """
    rows, sources = len(data), start.mixing.shape[1]
    total_square = jnp.sum(data**2)

    def refresh(key: jax.Array, z: jax.Array, parameters: Parameters) -> jax.Array:
        source_key, value_key, accept_key = jax.random.split(key, 3)
        chosen = jax.nn.one_hot(jax.random.randint(source_key, (rows,), 0, sources), sources) > 0
        new = jnp.where(chosen, draw_sources(value_key, (rows, 1), activity), z)
        mixing = parameters.mixing
        slope = data @ mixing - (z + new) @ (mixing.T @ mixing) / 2
        log_ratio = jnp.sum((new - z) * slope, axis=1) * jnp.exp(-2 * parameters.log_noise)
        accept = jnp.log(jax.random.uniform(accept_key, (rows,))) < log_ratio
        return jnp.where(accept[:, None], new, z)

    def step(state: tuple, time: jax.Array) -> tuple[tuple, jax.Array]:
        parameters, z, statistics = state
        z = refresh(jax.random.fold_in(steps_key, time), z, parameters)
        size = 1 / jnp.maximum(time - burn_in, 1)
        zz, yz = statistics = optax.incremental_update((z.T @ z, data.T @ z), statistics, size)
        mixing = yz @ jnp.linalg.inv(zz + _RIDGE * jnp.eye(sources))
        variance = (total_square - jnp.sum(mixing * yz)) / data.size
        parameters = Parameters(mixing, jnp.log(variance) / 2)
        return (parameters, z, statistics), outline(parameters)

    start_key, steps_key = jax.random.split(key)
    z = draw_sources(start_key, (rows, sources), activity)
    state = (start, z, (z.T @ z, data.T @ z))
    (fit, _, _), trace = lax.scan(step, state, jnp.arange(1, steps + 1))
    return Path(fit, trace)


def sgd(
    key: jax.Array,
    data: jax.Array,
    start: Parameters,
    estimate: Callable[
        [jax.Array, Parameters, jax.Array, jax.Array], tuple[jd.Estimate, jax.Array]
    ],
    optimiser: optax.GradientTransformation,
    *,
    steps: int,
    batch: int,
) -> Path:
    """Climbs an estimate over `batch`, in shuffled passes over the rows.

    `estimate(key, parameters, rows, kept)` also returns the rows' next kept keys.
    """

    def loss(
        parameters: Parameters, key: jax.Array, *of_rows: jax.Array
    ) -> tuple[jax.Array, tuple]:
        log_likelihood, kept = estimate(key, parameters, *of_rows)
        return -log_likelihood.value / batch, (log_likelihood, kept)

    def step(state: tuple, inputs: tuple) -> tuple[tuple, tuple]:
        (parameters, optimiser_state, kept), (key, rows) = state, inputs
        gradient, (used, new) = jax.grad(loss, has_aux=True)(
            parameters, key, data[rows], kept[rows]
        )
        updates, optimiser_state = optimiser.update(gradient, optimiser_state, parameters)
        parameters = optax.apply_updates(parameters, updates)
        state = parameters, optimiser_state, kept.at[rows].set(new)
        return state, (outline(parameters), used.draws, used.status)

    order_key, draws_key, kept_key = jax.random.split(key, 3)
    passes = jnp.tile(jnp.arange(len(data)), (math.ceil(steps * batch / len(data)), 1))
    order = jax.random.permutation(order_key, passes, axis=1, independent=True)
    batches = order.ravel()[: steps * batch].reshape(steps, batch)
    state = (start, optimiser.init(start), jax.random.split(kept_key, len(data)))
    (fit, _, _), record = lax.scan(step, state, (jax.random.split(draws_key, steps), batches))
    return Path(fit, *record)


def natural_gradient() -> optax.GradientTransformation:
    """Multiplies the gradient by a rough inverse of the Fisher information of one row.

    The likelihood is about |a|² / σ² times flatter along changes that scale or mix the sources
    than across them, and plain SGD stalls there. So those steps gain the factor A Aᵀ of Amari,
    "Natural gradient works efficiently in learning" (1998). The gain levels off, or the noise of
    the steps would grow with A and feed on itself.
    """

    def precondition(gradient: Parameters, parameters: Parameters) -> Parameters:
        mixing, variance = parameters.mixing, jnp.exp(2 * parameters.log_noise)
        damping = jnp.eye(mixing.shape[1]) + mixing.T @ mixing / (_LARGEST_GAIN * variance)
        along = mixing @ jnp.linalg.solve(damping, mixing.T @ gradient.mixing)
        return Parameters(
            variance * gradient.mixing + along, gradient.log_noise / (2 * len(mixing))
        )

    return optax.stateless(precondition)


def exact_maximum(
    data: np.ndarray, starts: list[Parameters], activity: float
) -> tuple[Parameters, float]:
    """The highest of the local maxima above `starts`, and its log-likelihood."""
    with jax.enable_x64(True):
        starts = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.float64), starts)
        unravel = ravel_pytree(starts[0])[1]
        rows = jnp.asarray(data, jnp.float64)

        @jax.jit
        @jax.value_and_grad
        def loss(flat: jax.Array, rows: jax.Array) -> jax.Array:
            return -Model(unravel(flat), activity).exact_log_likelihood(rows)

        options = {"maxiter": _MAX_CLIMBING_STEPS, "ftol": 1e-11}
        climbs = [
            optimize.minimize(
                loss, ravel_pytree(start)[0], (rows,), "L-BFGS-B", jac=True, options=options
            )
            for start in starts
        ]
        best = min(climbs, key=lambda climb: climb.fun)
        return jax.device_get(unravel(best.x)), -float(best.fun)
