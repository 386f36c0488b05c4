"""Each shift's three series: one at its point T, and two at points t between T and its data Z."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .head import Halves

# Up to this multiple of T, the weight on the data is Σ W_k, whose first term is exact.
_NEAR = 1.5
# One shift in this many, if thin, takes the third half as its data and not as more pilot.
_SWAP_EVERY = 3
# The series are told apart by `where`, which compiles far faster than a stack of them.
_ROWS = np.arange(3)[:, None]


class Series(NamedTuple):
    """The first three fields have a row for each series, and all have a column for each shift.

    Attributes:
        log_points: log T, then log t for a t uniform in log t, and for one uniform in t.
        masses: What multiplies each series: the deficit 1 - min(Z/T, 1), then each point's
            weight in the integral of dt/t.
        is_near: Whether the point is within 1.5 times T.
        span: log⁺(Z/T).
    """

    log_points: jax.Array
    masses: jax.Array
    is_near: jax.Array
    span: jax.Array

    @classmethod
    def of(cls, halves: Halves, uniform: jax.Array) -> "Series":
        low = halves.log_point
        high = jnp.maximum(halves.log_data, low)
        span = high - low
        # 1 - Z/T or 1 - T/Z, whichever is positive.
        width = 1 - jnp.exp(-jnp.abs(halves.log_data - low))
        position = spread(uniform, span.size)
        on_logs, on_line = low + position * span, high + jnp.log(1 - position * width)
        log_points = jnp.where(
            _ROWS == 0, low[None], jnp.where(_ROWS == 1, on_logs[None], on_line[None])
        )
        # The balance heuristic: 1 / t over the sum of the two densities, in units of Z.
        densities = width[None] + span[None] * jnp.exp(log_points - high[None])
        excess = (span * width)[None] / jnp.where(densities == 0, 1, densities)
        masses = jnp.where(_ROWS == 0, jnp.where(span > 0, 0, width)[None], excess)
        return cls(log_points, masses, log_points - low[None] <= math.log(_NEAR), span)

    def first_terms(self) -> tuple[jax.Array, jax.Array]:
        """What needs no fresh half: of the log, and of each shift's weight on its data."""
        deficit = self.masses[0]
        log = jnp.mean(self.log_points[0] - deficit + self.span)
        return log, 1 - deficit + jnp.minimum(self.span, math.log(_NEAR))

    def terms(
        self, step: jax.Array, products: jax.Array, log_fresh: jax.Array
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Step k's terms, from W_{k-1} and Z_k: of the log, the weights on the data, and on F_k."""
        clipped = self.clipped(log_fresh)
        before = self.masses * products
        after = before * (1 - clipped)
        # Far from T, a fresh half above the point has the law of the data, so it is left out.
        moved = jnp.where(self.is_near | (clipped < 1), step * before * clipped, 0)
        on_data = jnp.where(self.is_near, after, moved)
        return (
            jnp.mean(after[1] + after[2] - after[0] / (step + 1)),
            on_data[1] + on_data[2],
            jnp.mean(before[0] * clipped[0] - moved[1] - moved[2]),
        )

    def clipped(self, log_fresh: jax.Array) -> jax.Array:
        """min(Z_k / t, 1) at every point."""
        return jnp.exp(jnp.minimum(log_fresh - self.log_points, 0))

    def mass(self, products: jax.Array | float = 1.0) -> jax.Array:
        """What is left of the series, in the mean over shifts."""
        return jnp.mean(sum(self.masses * products))

    def first_chance(self) -> jax.Array:
        """The chance of the first step. Its terms cancel across shifts, to second order."""
        return jnp.minimum(jnp.mean(self.span**2 + self.masses[0] ** 2), 1)


def with_third_half(halves: Halves, log_third: jax.Array, came_first: jax.Array) -> Halves:
    """Gives each thin shift a point from two halves of three, and the other as its data.

    The third is the first fresh half that is not zero. As data it stands for the very first one,
    so it counts as zero unless it `came_first`.
    """
    swaps = swapping(halves)
    more_pilot = jnp.where(swaps, halves.log_data, log_third)
    return halves._replace(
        log_point=jnp.maximum(halves.log_point, jnp.where(halves.is_thin, more_pilot, -jnp.inf)),
        log_data=jnp.where(swaps, jnp.where(came_first, log_third, -jnp.inf), halves.log_data),
    )


def swapping(halves: Halves) -> jax.Array:
    """The shifts whose data is the third half. One with a zero pilot needs it for its point."""
    has_turn = np.arange(halves.is_thin.size) % _SWAP_EVERY == 0
    return has_turn & halves.is_thin & (halves.log_point > -jnp.inf)


def spread(uniform: jax.Array, count: int) -> jax.Array:
    """`count` uniforms on [0, 1) from one, with neighbours far apart: a golden-ratio lattice."""
    lattice = np.arange(count) * (math.sqrt(5) - 1) / 2 % 1
    moved = uniform + jnp.asarray(lattice, uniform.dtype)
    return moved - jnp.floor(moved)
