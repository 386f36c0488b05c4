"""A fresh half for each slot: its sums, and its entries for the reservoir.

The tail is never replayed for a gradient. It keeps a *reservoir* of draws instead. The draws of
each half are dealt among the reservoir's places, and each place takes one of them, by weight. The
halves then run an exponential race for each place, with their parts of the coefficients as rates.
"""

import math
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._core.draws import Draw, Sampler
from ..._core.jaxprs.threefry import unrolled
from ..._core.keys import numbered_keys
from ..._core.tracing import PyTree
from .head import Pool
from .series import spread


class Fresh(NamedTuple):
    """The slots are on the last axis. The last three fields have a row for each place.

    Attributes:
        log_mean: log Z.
        moments: log ΣX and log ΣX².
        values: F.
        largest: The number of the largest draw.
        shares: The share of the half's weight that the place was dealt.
        times: When it finishes the race, at a rate of 1.
        picks: The number of the draw that it took.
    """

    log_mean: jax.Array
    moments: jax.Array
    values: PyTree
    largest: jax.Array
    shares: jax.Array
    times: jax.Array
    picks: jax.Array

    @classmethod
    def of(
        cls, draws: Draw, uniforms: jax.Array, number: jax.Array, log_unit: jax.Array, places: int
    ) -> "Fresh":
        """From `draw_half`, in the unit `exp(log_unit)`."""
        size = len(draws.log_weight)
        pool = Pool.of(draws.log_weight)
        log_sum = pool.log_sum(log_unit)

        def weighted_mean(h: jax.Array) -> jax.Array:
            return jnp.sum(h * jnp.expand_dims(pool.sizes, range(1, h.ndim - 1)), 0) / pool.total

        dealt = jnp.pad(pool.sizes, ((0, -size % places), (0, 0))).reshape(-1, places, len(number))
        *ends, total = accumulate(dealt)
        for_race, for_pick = (spread(uniform, places) for uniform in uniforms)
        rounds = sum((end <= for_pick * total).astype(jnp.int32) for end in ends)
        picks = rounds * places + jnp.arange(places, dtype=jnp.int32)[:, None]
        return cls(
            log_mean=log_sum - math.log(size),
            moments=jnp.stack([log_sum, 2 * log_sum + jnp.log(pool.concentration())]),
            values=jax.tree.map(weighted_mean, draws.values),
            largest=number * size + jax.lax.argmax(pool.sizes, 0, jnp.int32),
            shares=total / pool.total,
            times=-jnp.log(for_race + jnp.finfo(total.dtype).tiny),
            picks=number * size + jnp.minimum(picks, size - 1),
        )


def draw_half(size: int, sampler: Sampler, number: jax.Array) -> tuple[Draw, jax.Array]:
    """The half with this number, and two uniforms of its own."""
    # Negative numbers are not those of draws, and halves are numbered from 2.
    key = numbered_keys(sampler.stream, -number)
    uniforms = unrolled(partial(jax.random.uniform, shape=(2,), dtype=sampler.dtype), key)
    return sampler.block(number * size, size), uniforms
