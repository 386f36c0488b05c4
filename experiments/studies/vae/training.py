"""Adam on each objective, for as many steps as fit in the same time."""

import itertools
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ...models import vae
from ...runner import timing
from .config import Objective, Training
from .objectives import Step, objective

_ADAM = optax.scale_by_adam()
# A fresh Adam moves every weight by the whole rate at once, which would undo part of the start.
_WARM_UP_STEPS = 50


def make_step(name: Objective, settings: Training) -> Callable:
    """One compiled step of Adam, which all the seeds share."""

    def step(state: tuple, key: jax.Array, number: int, images: jax.Array, rate: float) -> tuple:
        params, moments, kept = state
        pick_key, draw_key = jax.random.split(jax.random.fold_in(key, number))
        rows, batch = vae.draw_batch(pick_key, images, settings.batch)
        climb = jax.grad(partial(objective, name, settings), has_aux=True)
        gradient, (used, new) = climb(params, draw_key, batch, kept[rows])
        direction, moments = _ADAM.update(gradient, moments)
        return (
            optax.tree.add_scale(params, rate, direction),
            moments,
            kept.at[rows].set(new),
        ), used

    return jax.jit(step, donate_argnums=0)


def steps_that_fit(
    steps: Mapping[str, Callable],
    settings: Training,
    start: vae.Parameters,
    images: jax.Array,
    key: jax.Array,
) -> dict[str, int]:
    """How many steps of each objective take `settings.seconds`, up to `settings.steps`."""
    rate = itertools.repeat(settings.learning_rate * min(settings.rate_factors))
    runs = {name: _climb(step, start, images, key, rate) for name, step in steps.items()}
    return timing.steps_that_fit(runs, settings.seconds, settings.steps)


def train(
    step: Callable,
    start: vae.Parameters,
    images: jax.Array,
    key: jax.Array,
    *,
    steps: int,
    learning_rate: float,
) -> tuple[vae.Parameters, dict[str, np.ndarray]]:
    """So many steps, at a rate that falls linearly to 0 by the last."""
    rates = (learning_rate * (1 - number / steps) for number in range(steps))
    params, history, began = start, [], time.perf_counter()
    for params, used in _climb(step, start, images, key, rates):  # noqa: B007
        history.append(used)
    seconds = np.array(time.perf_counter() - began)
    draws, status = np.array(history).T
    return params, {"seconds": seconds, "draws": draws, "status": status}


def _climb(
    step: Callable, start: vae.Parameters, images: jax.Array, key: jax.Array, rates: Iterable[float]
) -> Iterator[tuple[vae.Parameters, Step]]:
    """Takes a step for each rate. The parameters that it yields last until the next step."""
    kept = jax.random.split(jax.random.fold_in(key, 2**31), len(images))
    state = jax.tree.map(jnp.array, start), _ADAM.init(start), kept
    for number, rate in enumerate(rates):
        state, used = step(state, key, number, images, rate * min((number + 1) / _WARM_UP_STEPS, 1))
        yield state[0], jax.device_get(used)
