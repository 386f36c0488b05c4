"""The head: about `budget` draws in groups, and the two halves of each cyclic shift of the groups.

One half's mean can be e^100 times the other's, so every sum is held in its own scale, as a log.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._core.limits import group_count

# A pilot is thin if its effective sample size is below this: one draw holds nearly all its weight.
_THIN = 1.02
# A shift costs about as much arithmetic as a cheap draw does, so there is one for this many draws,
_DRAWS_FOR_A_SHIFT = 4
# up to this many. Sixteen would lower the variance by under 5%.
_MOST_SHIFTS = 8


class Pool(NamedTuple):
    """Some draws, summed over their first axis.

    Attributes:
        log_peak: The log of the largest, `-inf` if all are zero.
        sizes: Each one over the largest, or zeros.
        total: The sum of those, or 1 if they are zeros.
    """

    log_peak: jax.Array
    sizes: jax.Array
    total: jax.Array

    @classmethod
    def of(cls, logs: jax.Array) -> "Pool":
        peak = jnp.max(logs, axis=0)
        # The bound holds even if XLA works out a huge log twice, and rounds it differently.
        sizes = jnp.exp(jnp.minimum(logs - jnp.maximum(peak, jnp.finfo(logs.dtype).min), 0))
        # XLA would otherwise square this by a second exponential.
        sizes = lax.optimization_barrier(sizes)
        return cls(peak, sizes, jnp.maximum(jnp.sum(sizes, axis=0), 1))

    def log_sum(self, log_unit: jax.Array | float = 0.0) -> jax.Array:
        return (self.log_peak - log_unit) + jnp.log(self.total)

    def concentration(self) -> jax.Array:
        """ΣX² / (ΣX)², or 0."""
        return jnp.sum(self.sizes**2, axis=0) / self.total**2


class Shifts(NamedTuple):
    """For each shift, the logs of its point T and its data Z, and whether its pilot is thin.

    Arrays have an axis of shifts, and then one of slots.
    """

    log_point: jax.Array
    log_data: jax.Array
    is_thin: jax.Array

    @classmethod
    def of(cls, log_weights: jax.Array, count: int) -> "Shifts":
        """Deals the draws to `count` groups in turn."""
        half, slots = len(log_weights) // 2, log_weights.shape[-1]
        groups = Pool.of(log_weights.reshape(-1, count, slots))
        data = Pool.of(jnp.where(_is_data(count)[..., None], groups.log_sum()[:, None], -jnp.inf))
        log_data = data.log_sum(math.log(half))
        # The `where` keeps one sum out of XLA's CPU kernel for the other, which it would slow.
        within = jnp.where(_is_data(count)[..., None], groups.concentration()[:, None], 0)
        concentration = jnp.sum(data.sizes**2 * within, axis=0) / data.total**2

        # A shift's pilot is the data of the opposite shift. Its mean is raised by its own relative
        # variance, since a point that is too low costs more than one that is too high.
        log_point = log_data + jnp.log(1 + jnp.maximum(concentration - 1 / half, 0))
        is_thin = (log_data == -jnp.inf) | ((half > 1) & (concentration > 1 / _THIN))
        log_point, is_thin = (
            x.reshape(2, -1, slots)[::-1].reshape(-1, slots) for x in (log_point, is_thin)
        )
        return cls(log_point, log_data, is_thin)


def in_groups(by_shift: jax.Array) -> jax.Array:
    """For each group, the sum over the shifts whose data it is in."""
    is_data = jnp.asarray(_is_data(len(by_shift)), by_shift.dtype)
    return jnp.matmul(is_data, by_shift, precision="highest")


def _is_data(count: int) -> np.ndarray:
    """By group and shift. A mask does twice the arithmetic of a gather, in less time."""
    return (np.arange(count)[:, None] - np.arange(count)) % count < count // 2


def head_shape(budget: int) -> tuple[int, int]:
    """An even number of groups, which is also that of the shifts, and their size."""
    pairs = max(min(budget // _DRAWS_FOR_A_SHIFT, _MOST_SHIFTS) // 2, 1)
    count = 2 * group_count(budget // 2, pairs, range(1, pairs + 2))
    return count, budget // count
