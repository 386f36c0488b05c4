"""Each shift's series: one at its point T if its data Z is below that, or else two between them.

Arrays have an axis of shifts and then one of slots, after any axis of series.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

# Up to this multiple of T, the weight on the data is Σ W_k, whose first term is exact.
_NEAR = 1.5
SERIES = 2
# The series are told apart by `where`, which compiles far faster than a stack of them.
_IS_FIRST = np.arange(SERIES)[:, None, None] == 0


class Step(NamedTuple):
    """One step's terms, as means over the shifts.

    `on_data` has each shift's part: the weight on its data, over min(Z/T, 1).
    """

    log: jax.Array
    on_data: jax.Array
    on_fresh: jax.Array


class Series(NamedTuple):
    """The first two fields have a row for each series.

    Attributes:
        log_points: log t for a t uniform in log t, and for one uniform in t; or else log T.
        masses: What multiplies each series: its point's weight in the integral of dt/t, or else
            half the deficit.
        log_top: log max(T, Z).
        deficit: 1 - min(Z/T, 1).
        span: log⁺(Z/T).
    """

    log_points: jax.Array
    masses: jax.Array
    log_top: jax.Array
    deficit: jax.Array
    span: jax.Array

    @classmethod
    def of(cls, low: jax.Array, log_data: jax.Array, uniform: jax.Array) -> "Series":
        """For the point T = exp(low)."""
        high = jnp.maximum(log_data, low)
        span = high - low
        # 1 - Z/T or 1 - T/Z, whichever is positive.
        width = 1 - jnp.exp(-jnp.abs(log_data - low))
        # At most one of two opposite shifts has an integral, so they share their position in it.
        position = jnp.tile(spread(uniform, len(span) // 2), (2, 1))
        on_line = jnp.maximum(high + jnp.log(1 - position * width), low)
        log_points = jnp.where(_IS_FIRST, low + position * span, on_line)
        # The balance heuristic: 1 / t over the sum of the two densities, in units of Z.
        densities = width + span * jnp.exp(log_points - high)
        excess = span * width / jnp.where(densities == 0, 1, densities)
        masses = jnp.where(span > 0, excess, width / SERIES)
        return cls(log_points, masses, high, jnp.where(span > 0, 0, width), span)

    def first_terms(self) -> Step:
        """What needs no fresh half."""
        log = jnp.mean(self.log_top - self.deficit, axis=0)
        on_data = 1 + jnp.minimum(self.span, math.log(_NEAR))
        return Step(log, on_data / len(self.span), jnp.zeros_like(log))

    def clipped(self, log_fresh: jax.Array) -> jax.Array:
        """min(Z_k / t, 1) at every point."""
        return jnp.exp(jnp.minimum(log_fresh - self.log_points, 0))

    def left(self, products: jax.Array) -> jax.Array:
        """What is left of the series, from W at every point."""
        return jnp.sum(self.masses * products, (0, 1)) / len(self.span)

    def step(self, number: jax.Array, products: jax.Array, clipped: jax.Array) -> Step:
        """Step k's terms, from W_{k-1} and min(Z_k / t, 1)."""
        is_integral = self.span > 0
        is_near = self.log_points - self.log_top + self.span <= math.log(_NEAR)
        before = self.masses * products / len(self.span)
        after = before * (1 - clipped)
        # Far from T, a fresh half above the point has the law of the data, so it is left out.
        moved = jnp.where(is_near | (clipped < 1), number * before * clipped, 0)
        log = jnp.where(is_integral, 1, -1 / (number + 1)) * after
        on_data = jnp.where(is_integral, jnp.where(is_near, after, moved), 0)
        on_fresh = jnp.where(is_integral, -moved, before * clipped)
        return Step(jnp.sum(log, (0, 1)), jnp.sum(on_data, 0), jnp.sum(on_fresh, (0, 1)))


def spread(uniforms: jax.Array, count: int) -> jax.Array:
    """`count` evenly spaced uniforms on [0, 1) from each, on a new first axis."""
    moved = uniforms + jnp.asarray(np.arange(count)[:, None] / count, uniforms.dtype)
    return moved - jnp.floor(moved)
