"""The head: about `budget` draws in groups, and the two halves of each cyclic shift of the groups.

One half's mean can be e^100 times the other's, so every sum is held in its own scale, as a log.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._core.limits import group_count
from ..._core.sums import select

# A pilot is thin if its effective sample size is below this: one draw holds nearly all its weight.
_THIN = 1.02


class Pool(NamedTuple):
    """Some draws, summed over the last axis.

    Attributes:
        log_sum: The log of their sum, `-inf` if all are zero.
        shares: Each one's share of the sum, or zeros.
    """

    log_sum: jax.Array
    shares: jax.Array

    @classmethod
    def of(cls, logs: jax.Array) -> "Pool":
        peak = jnp.max(logs, axis=-1, keepdims=True)
        # The largest size is 1, unless all are 0. The bounds hold even if the compiler works out a
        # huge log twice, and rounds it differently.
        sizes = jnp.exp(jnp.minimum(logs - jnp.where(jnp.isneginf(peak), 0, peak), 0))
        total = jnp.maximum(jnp.sum(sizes, axis=-1, keepdims=True), 1)
        return cls(jnp.squeeze(peak + jnp.log(total), -1), sizes / total)


class Halves(NamedTuple):
    """For each shift, the logs of its point T and its data Z, and whether its pilot is thin."""

    log_point: jax.Array
    log_data: jax.Array
    is_thin: jax.Array


class Head(NamedTuple):
    """The head's draws, in the unit `exp(log_unit)`.

    Attributes:
        log_unit: The log of the largest draw, or 0 if all are zero.
        groups: The draws of each group.
        windows: The groups of each shift's data half.
        halves: What the shifts start from.
        moments: log ΣX and ΣX² / (ΣX)², which is 0 if all the draws are.
    """

    log_unit: jax.Array
    groups: Pool
    windows: Pool
    halves: Halves
    moments: jax.Array

    @property
    def all_zero(self) -> jax.Array:
        return jnp.isneginf(self.moments[0])

    def coefficients(self, on_data: jax.Array, on_whole: jax.Array) -> jax.Array:
        """Each draw's part in a combination of the data halves' weighted means and the head's."""
        on_groups = jnp.sum(on_data[:, None] * self.windows.shares, axis=0)
        in_whole = jnp.exp(self.groups.log_sum - jnp.where(self.all_zero, 0, self.moments[0]))
        return jnp.ravel((on_groups + on_whole * in_whole)[:, None] * self.groups.shares)


def head_shape(budget: int) -> tuple[int, int]:
    """An even number of groups, and their size."""
    count = 2 * group_count(budget // 2, 8, range(5, 13))
    return count, budget // count


def split_head(log_weights: jax.Array, count: int) -> Head:
    half = log_weights.size // 2
    peak = jnp.max(log_weights)
    log_unit = jnp.where(jnp.isneginf(peak), 0, peak)
    groups = Pool.of(log_weights.reshape(count, -1) - log_unit)
    # A mask does twice the arithmetic of a gather, in less time.
    is_member = (np.arange(count) - np.arange(count)[:, None]) % count < count // 2
    windows = Pool.of(jnp.where(is_member, groups.log_sum[None], -jnp.inf))
    concentration = jnp.sum(windows.shares**2 * jnp.sum(groups.shares**2, axis=1)[None], axis=1)
    log_data = windows.log_sum - float(np.log(half))

    # A shift's pilot is the data of the opposite shift. Its mean is raised by its own relative
    # variance, since a point that is too low costs more than one that is too high.
    log_point = log_data + jnp.log(1 + jnp.maximum(concentration - 1 / half, 0))
    is_thin = jnp.isneginf(log_data) | ((half > 1) & (concentration > 1 / _THIN))
    log_point, is_thin = (x.reshape(2, -1)[::-1].ravel() for x in (log_point, is_thin))
    halves = Halves(log_point, log_data, is_thin)
    moments = jnp.stack([windows.log_sum, concentration], axis=1)
    return Head(log_unit, groups, windows, halves, pooled(moments[0], moments[count // 2]))


def pooled(first: jax.Array, second: jax.Array) -> jax.Array:
    """log ΣX and ΣX² / (ΣX)² of two sets of draws together, from those of each."""
    larger, smaller = select(first[0] > second[0], (first, second), (second, first))
    ratio = jnp.exp(smaller[0] - jnp.where(jnp.isneginf(larger[0]), 0, larger[0]))
    concentration = (larger[1] + ratio**2 * smaller[1]) / (1 + ratio) ** 2
    return jnp.stack([larger[0] + jnp.log(1 + ratio), concentration])
