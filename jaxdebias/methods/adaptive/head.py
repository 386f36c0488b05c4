"""The head: about `budget` draws, averaged in groups, and the recursion over their cyclic shifts.

Below, a draw is a group's mean. In each shift the first half of the draws are the pilot, and the
rest run the recursion, so every draw is pilot for some shifts and data for the others.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._core.draws import Sampler
from ..._core.limits import group_count
from ..._core.sums import Sums, scaled
from ..._core.tracing import PyTree

_GROUPS = 16

# Roulette sees no factor as smaller than this. A factor of exactly zero has a derivative that is
# not, so the tail must keep some chance of running.
_LEAST_FACTOR = 1 / 8


class Head(NamedTuple):
    """The head's sums by group, in the unit of their mean (unless they are all zero)."""

    groups: Sums
    group_size: int

    @property
    def means(self) -> jax.Array:
        return self.groups.weight / self.group_size


class Turn(NamedTuple):
    """One step of the recursion, for every shift at once.

    Attributes:
        draw: The draw B.
        earlier_mean: The mean of the earlier draws.
        inverse_point: 1/x, or 0 while the earlier draws are all zero and the pilot goes on.
    """

    draw: jax.Array
    earlier_mean: jax.Array
    inverse_point: jax.Array


class Cycle(NamedTuple):
    """The recursion averaged over shifts: E[A]/E[B] ≈ Σ weights · A + remainder · E[A]/E[B].

    `bound` is at least the mean size of the shifts' remainders, and drives the roulette.
    """

    weights: jax.Array
    remainder: jax.Array
    bound: jax.Array


def draw_head(sampler: Sampler, budget: int) -> Head:
    count = group_count(budget, _GROUPS, range(10, 21))
    size = budget // count
    groups = sampler.block(0, count * size).sums(count)
    mean = lax.stop_gradient(jnp.sum(groups.weight)) / (count * size)
    mean = jnp.where(mean == 0, 1, mean)
    weight, values = scaled((groups.weight, groups.values), 1 / mean)
    log_unit = groups.log_scale + jnp.log(mean)
    return Head(Sums(groups.draws, log_unit, weight, values, groups.squares / mean**2), size)


def inverse_point(peak: jax.Array, total: jax.Array) -> jax.Array:
    """1/x for x = M (1 + 2M/S), from the maximum and the sum of the earlier draws; 0 if none."""
    is_pilot = peak == 0
    peak, total = jnp.where(is_pilot, 1, peak), jnp.where(is_pilot, 1, total)
    return jnp.where(is_pilot, 0, total / (total + 2 * peak) / peak)


def bounding(factor: jax.Array) -> jax.Array:
    """A factor's size, as the roulette sees it."""
    return jnp.maximum(jnp.abs(factor), _LEAST_FACTOR)


def cycle(
    means: jax.Array, follow: Callable[[PyTree, Turn], PyTree], follower: PyTree
) -> tuple[Cycle, PyTree]:
    """Runs the recursion on every shift, and folds `follow` over its turns."""
    count = means.size
    pilot = (count + 1) // 2

    # Shift j's draw at a position is `means[(j + position) % count]`. The draws and their weights
    # turn together, so both are back in place after the last position.
    def take_turn(carry: tuple, inverse_position: jax.Array) -> tuple[tuple, None]:
        draw, weights, peak, total, product, bound, follower = carry
        inverse = inverse_point(peak, total)
        factor = 1 - draw * inverse
        return (
            jnp.roll(draw, -1),
            jnp.roll(weights + product * inverse, -1),
            jnp.maximum(peak, draw),
            total + draw,
            product * factor,
            bound * bounding(lax.stop_gradient(factor)),
            follow(follower, Turn(draw, total * inverse_position, inverse)),
        ), None

    doubled = jnp.concatenate([means, means])
    *pilots, first = (doubled[position : position + count] for position in range(pilot + 1))
    ones, zeros = jnp.ones_like(means), jnp.zeros_like(means)
    start = first, zeros, reduce(jnp.maximum, pilots), sum(pilots), ones, ones, follower
    (_, weights, _, _, product, bound, follower), _ = lax.scan(
        take_turn, start, jnp.asarray(1 / np.arange(pilot, count), means.dtype)
    )
    return Cycle(weights / count, jnp.mean(product), jnp.mean(bound)), follower
