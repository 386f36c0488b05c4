"""Means of bootstrap resamples, in batches and in O(n) memory.

The cost is random bits and cache misses, one of each per draw. So a long table is cut into blocks
that fit the cache, whose rows can be picked with half a random word each. To share n draws among
the blocks exactly, each block first gets an independent Poisson number of them, at a rate just
under one per row. Given their total, those draws are independent and uniform over the table. The
few that are still missing from n are then drawn from the whole table.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import pdtr

from .._core.devices import resampled_draws_at_once
from .._core.keys import draw_threefry_keys
from .precision import split_origin

_BLOCK_ROWS = 2**14
# With fewer blocks, padding the Poisson counts costs more than the blocks save.
_LEAST_BLOCKS = 2
# A Poisson count strays this many standard deviations less often than once in 1e11.
_TAIL = 7
# Beyond this many columns, counting the picks and multiplying beats one gather per column.
_MOST_GATHERS = 4


@functools.partial(jax.jit, static_argnames=("resamples", "block_rows"))
def resample_means(
    key: jax.Array, table: jax.Array, resamples: int, block_rows: int = _BLOCK_ROWS
) -> jax.Array:
    """The means of `resamples` samples of n rows, drawn from `table` with replacement."""
    n = len(table)
    origin, offsets = split_origin(table)
    if n < _LEAST_BLOCKS * block_rows:
        draws_at_once = n
        one_sum = functools.partial(_sum_draws, columns=_as_columns(offsets), count=n, slots=n)
    else:
        draws_at_once = block_rows
        whole = n - n % block_rows
        blocks = jax.vmap(_as_columns)(offsets[:whole].reshape(-1, block_rows, table.shape[1]))
        rest, everything = _as_columns(offsets[whole:]), _as_columns(offsets)
        one_sum = functools.partial(_sum_blocks, blocks=blocks, rest=rest, everything=everything)
    key = draw_threefry_keys(key)
    # Equal batches, since `lax.map` would compile a remainder apart.
    batches = math.ceil(resamples / max(resampled_draws_at_once() // draws_at_once, 1))
    lanes = math.ceil(resamples / batches)
    numbers = jnp.arange(batches * lanes, dtype=jnp.uint32)
    sums = jax.lax.map(lambda i: one_sum(jax.random.fold_in(key, i)), numbers, batch_size=lanes)
    return origin[None] + sums[:resamples] / n


def _as_columns(rows: jax.Array) -> jax.Array:
    """Transposes, and appends a row of zeros for unused slots to pick."""
    return jnp.pad(rows.T, ((0, 0), (0, 1)))


def _sum_blocks(
    key: jax.Array, blocks: jax.Array, rest: jax.Array, everything: jax.Array
) -> jax.Array:
    """The sum of one resample: Poisson draws from each block and the rest, then the shortfall."""
    n = everything.shape[1] - 1
    margin = _TAIL * math.sqrt(n)
    rate = 1 - margin / n
    block_law, rest_law = (
        _poisson_thresholds(rate * (part.shape[-1] - 1)) for part in (blocks, rest)
    )
    keys = jax.random.split(key, len(blocks) + 3)
    words = jax.random.bits(keys[-1], (len(blocks) + 1,), jnp.uint32)
    counts = jnp.searchsorted(block_law, words[:-1], side="right")
    total = jax.lax.map(
        lambda block: _sum_draws(block[0], block[1], block[2], len(block_law)),
        (keys[:-3], blocks, counts),
    ).sum(axis=0)
    missing = n - counts.sum(dtype=jnp.int32)
    if len(rest_law):
        count = jnp.searchsorted(rest_law, words[-1], side="right")
        total, missing = total + _sum_draws(keys[-2], rest, count, len(rest_law)), missing - count
    return total + _sum_draws(keys[-3], everything, missing, math.ceil(2 * margin))


def _poisson_thresholds(mean: float) -> np.ndarray:
    """The distribution function in 32 bits. `jax.random.poisson` is too coarse at such means."""
    counts = np.arange(math.ceil(mean + _TAIL * (math.sqrt(mean) + 2)))
    thresholds = np.round(pdtr(counts, mean) * 2**32)
    return thresholds[thresholds < 2**32].astype(np.uint32)


def _sum_draws(key: jax.Array, columns: jax.Array, count: jax.Array | int, slots: int) -> jax.Array:
    """The sum of `count` rows drawn with replacement. `slots` is a static bound on `count`."""
    size, pairs = columns.shape[1] - 1, -(-slots // 2)
    if size <= 2**16 and size.bit_count() == 1:
        # The wider Threefry is faster on a CPU. So is Philox, but XLA cannot compile that in a
        # program for several devices.
        wide_key = jnp.pad(jax.random.key_data(key), (0, 2))
        key = jax.random.wrap_key_data(wide_key, impl="threefry4x32")
        words = jax.random.bits(key, (pairs,), jnp.uint32)

        def pick(half: jax.Array) -> jax.Array:
            return ((words >> (16 * half).astype(jnp.uint32)) & (size - 1)).astype(jnp.int32)
    else:
        picks = jax.random.randint(key, (2, pairs), 0, size, jnp.int32)

        def pick(half: jax.Array) -> jax.Array:
            return picks[half]

    def sum_half(half: jax.Array) -> jax.Array:
        used = half * pairs + jnp.arange(pairs, dtype=jnp.int32) < count
        return _sum_rows(columns, jnp.where(used, pick(half), size))

    # The loop also keeps XLA from fusing the generator into each gather, which is 8 times slower.
    return jax.lax.map(sum_half, jnp.arange(2, dtype=jnp.int32)).sum(axis=0)


def _sum_rows(columns: jax.Array, rows: jax.Array) -> jax.Array:
    unchecked: dict = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    if len(columns) <= _MOST_GATHERS:
        return jnp.stack([column.at[rows].get(**unchecked).sum() for column in columns])
    if 4 * len(rows) < columns.shape[1]:
        return columns.at[:, rows].get(**unchecked).sum(axis=1)
    counts = jnp.zeros(columns.shape[1], columns.dtype).at[rows].add(1, **unchecked)
    return jnp.matmul(columns, counts, precision="highest")
