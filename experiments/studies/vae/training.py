"""Three objectives for the same model, and Adam on each for the same length of time."""

import itertools
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxdebias as jd

from ...models import vae
from .config import Objective, Training

_ADAM = optax.scale_by_adam()
# A fresh Adam moves every weight by the whole rate at once, which would undo part of the start.
_WARM_UP_STEPS = 50


class Step(NamedTuple):
    """What one step's estimate used, over its whole batch."""

    draws: jax.Array
    status: jax.Array


def iwae_bound(decoder: vae.Network, key: jax.Array, rows: vae.Row, draws: int) -> jax.Array:
    """Each row's log of a mean of weights, written by hand so that it has no cost of ours."""
    of_row = jax.vmap(partial(vae.row_log_weight, decoder), (0, None))
    log_weights = jax.vmap(of_row)(jax.random.split(key, (len(rows.image), draws)), rows)
    return jax.nn.logsumexp(log_weights, axis=1) - jnp.log(draws)


def objective(
    name: Objective, settings: Training, params: vae.Parameters, key: jax.Array, images: jax.Array
) -> tuple[jax.Array, Step]:
    """A sum over `images` whose gradient is the direction in which `name` climbs."""
    rows = vae.encode(params.encoder, images)
    if name != "Unbiased":
        draws = settings.budget if name == "IWAE" else 1
        bound = iwae_bound(params.decoder, key, rows, draws).sum()
        return bound, Step(jnp.array(draws * len(images)), jnp.array(0))
    # The likelihood does not depend on the proposal, so its gradient says nothing to the encoder.
    decoder_key, encoder_key = jax.random.split(key)
    likelihood = jd.log_likelihood(
        decoder_key,
        partial(vae.row_log_weight, params.decoder),
        jax.lax.stop_gradient(rows),
        budget=settings.budget,
        gradient_draws=settings.gradient_draws,
    )
    frozen = jax.lax.stop_gradient(params.decoder)
    bound = iwae_bound(frozen, encoder_key, rows, settings.encoder_draws).sum()
    used = likelihood.draws + settings.encoder_draws * len(images)
    return likelihood.value + bound, Step(used, likelihood.status)


def make_step(name: Objective, settings: Training) -> Callable:
    """One compiled step of Adam, which all the seeds share."""

    def step(state: tuple, key: jax.Array, number: int, images: jax.Array, rate: float) -> tuple:
        params, moments = state
        pick_key, draw_key = jax.random.split(jax.random.fold_in(key, number))
        batch = jax.random.choice(pick_key, images, (settings.batch,))
        climb = jax.grad(partial(objective, name, settings), has_aux=True)
        gradient, used = climb(params, draw_key, batch)
        direction, moments = _ADAM.update(gradient, moments)
        return (optax.tree.add_scale(params, rate, direction), moments), used

    return jax.jit(step, donate_argnums=0)


def train(
    step: Callable, settings: Training, start: vae.Parameters, key: jax.Array, images: jax.Array
) -> tuple[vae.Parameters, dict[str, np.ndarray]]:
    """Steps until the time or the steps run out, at a rate that falls linearly to 0 by then."""

    def fresh_state() -> tuple:
        return jax.tree.map(jnp.array, start), _ADAM.init(start)

    # This compiles, off the clock.
    jax.block_until_ready(step(fresh_state(), key, 0, images, 0.0))
    state, history, began = fresh_state(), [], time.perf_counter()
    for number in itertools.count():
        seconds = time.perf_counter() - began
        spent = max(seconds / settings.seconds, number / settings.steps) if number else 0.0
        if spent >= 1:
            break
        rate = settings.learning_rate * min((number + 1) / _WARM_UP_STEPS, 1.0) * (1 - spent)
        state, used = step(state, key, number, images, rate)
        history.append(jax.device_get(used))
    draws, status = np.array(history).T
    return state[0], {"seconds": np.array(seconds), "draws": draws, "status": status}
