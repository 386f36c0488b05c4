"""One estimate for each row of a data set, with the rows' weights, and their sum."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding
from jax.typing import ArrayLike

from ..estimate import Estimate
from ..status import Status, flag_if, union
from .arguments import check_count, describe
from .columns import common_length
from .draws import Sampler
from .keys import new_streams
from .sharding import row_sharding, shard_rows, vary_over, varying_axes
from .sums import aligned, select
from .tracing import PyTree


class Rows(NamedTuple):
    """Rows with all that decides their estimates, so that any batch of them can be run alone."""

    streams: jax.Array
    data: PyTree
    weights: jax.Array | None

    @classmethod
    def of(cls, key: jax.Array, data: PyTree, weights: ArrayLike | None) -> "Rows":
        """Checks the rows, gives each its stream, and puts a real row in place of padding."""
        count = count_rows(data)
        # Inside `shard_map`, only rows of the key's own type can share the passes of a loop.
        data = vary_over(axes, data) if (axes := varying_axes(key)) else data
        rows = cls(new_streams(key, (count,)), data, None)
        if weights is not None:
            weights = checked_weights(weights, count)
            # On the real row's stream too, so that padding fails no check that that row passes.
            rows = without_padding(rows, weights == 0)._replace(weights=weights)
        # `vmap` needs all its inputs to be sharded alike.
        sharding = _sharding_of(rows)
        return jax.tree.map(lambda x: shard_rows(x, sharding), rows) if sharding else rows


def map_batches(fn: Callable[[PyTree], PyTree], rows: PyTree, batch_size: int | None) -> PyTree:
    """`fn(rows)`, computed for at most `batch_size` rows at a time, or one for each device.

    `fn` must treat each row alone, and return arrays with one entry for each row. Reverse mode
    stores nothing from inside a batch: it runs the batch again. So does whatever else `fn` does
    for its rows, such as fitting their proposals. Outside `jit`, every call compiles.
    """
    count = count_rows(rows)
    if batch_size is None or check_count("batch_size", batch_size, least=1) >= count:
        return fn(rows)
    # Every batch takes an equal share of each device's rows, so that no row has to move.
    sharding = _sharding_of(rows)
    shards = count // sharding.shard_shape((count,))[0] if sharding else 1
    each = count // shards
    batches = -(-each // max(batch_size // shards, 1))
    size = -(-each // batches)

    def split(leaf: jax.Array) -> jax.Array:
        leaf = jnp.reshape(leaf, (shards, each, *leaf.shape[1:]))
        # Copies of a real row fill the last batch: they bring no NaN of their own to a gradient.
        leaf = jnp.concatenate([leaf, leaf[:, -1:].repeat(batches * size - each, axis=1)], axis=1)
        leaf = leaf.reshape(shards, batches, size, *leaf.shape[2:])
        return lax.collapse(leaf.swapaxes(0, 1), 1, 3)

    def join(leaf: jax.Array) -> jax.Array:
        leaf = leaf.reshape(batches, shards, size, *leaf.shape[2:]).swapaxes(0, 1)
        return lax.collapse(lax.collapse(leaf, 1, 3)[:, :each], 0, 2)

    # A new function each time: JAX's trace cache would not see that a closure has changed.
    run = jax.checkpoint(lambda batch: fn(batch), prevent_cse=False)
    return jax.tree.map(join, lax.map(run, jax.tree.map(split, rows)))


def _sharding_of(rows: PyTree) -> NamedSharding | None:
    return next(filter(None, map(row_sharding, jax.tree.leaves(rows))), None)


def map_rows(
    sampler_of: Callable[[jax.Array, PyTree], Sampler],
    fn: Callable[[Sampler, PyTree], PyTree],
    rows: Rows,
) -> PyTree:
    """`fn(sampler, row)` for each row, whose sampler is on its own stream."""

    def of_row(stream: jax.Array, row: PyTree) -> PyTree:
        sampler = sampler_of(stream, row)
        if rows.weights is not None:
            # A batch or a shard of nothing but padding has no real row to put in its place.
            arrays = sampler.closure
            arrays = select(jnp.any(rows.weights != 0), arrays, lax.stop_gradient(arrays))
            sampler = replace(sampler, closure=arrays)
        return fn(sampler, row)

    return jax.vmap(of_row)(rows.streams, rows.data)


def sum_rows(rows: Estimate) -> Estimate:
    """The summed value and draws, the least effective sample size, and the union of the flags."""
    draws = jnp.sum(rows.draws, dtype=jnp.int32)
    return _flag_overflow(
        Estimate(jnp.sum(rows.value), draws, jnp.min(rows.ess), union(rows.status))
    )


def weighted(row: Estimate, weight: jax.Array | None) -> Estimate:
    """Each row's estimate times its weight. Padding has nothing in any field."""
    if weight is None:
        return row
    nothing = Estimate(0, 0, jnp.inf, 0)  # type: ignore[arg-type]
    row = select(weight == 0, nothing, row)
    # A traced weight could not be refused, so a negative one is flagged.
    factor = jnp.where(weight >= 0, weight.astype(row.value.dtype), jnp.nan)
    return _flag_overflow(row._replace(value=row.value * factor))


def _flag_overflow(estimate: Estimate) -> Estimate:
    is_explained = estimate.status & (Status.ALL_ZERO | Status.NOT_FINITE).value != 0
    overflows = ~is_explained & ~jnp.isfinite(estimate.value)
    return estimate._replace(
        value=jnp.where(overflows, jnp.nan, estimate.value),
        status=estimate.status | flag_if(overflows, Status.NOT_FINITE),
    )


def without_padding(data: PyTree, is_padding: jax.Array) -> PyTree:
    """Puts a real row in place of the padding, whose NaN a mask could not keep from a gradient."""
    is_padding = shard_rows(is_padding, None)
    real = jnp.argmin(is_padding)

    def fill(leaf: jax.Array) -> jax.Array:
        whole = shard_rows(jnp.asarray(leaf), None)
        filled = jnp.where(aligned(is_padding, whole), lax.stop_gradient(whole[real][None]), whole)
        return shard_rows(filled, row_sharding(leaf))

    return jax.tree.map(fill, data)


def checked_weights(weights: ArrayLike, count: int) -> jax.Array:
    known = None if isinstance(weights, jax.core.Tracer) else np.asarray(weights)
    array = weights if known is None or isinstance(weights, jax.Array) else known
    assert isinstance(array, jax.Array | np.ndarray)
    if array.shape != (count,) or jnp.iscomplexobj(array) or array.dtype.kind in "OUSmM":
        raise ValueError(
            f"weights must hold one real number for each of the {count} rows, but got "
            f"{describe(array)}."
        )
    if known is not None and (wrong := np.flatnonzero(~((known >= 0) & (known < np.inf)))).size:
        raise ValueError(
            f"weights must be finite and not negative, but row {wrong[0]} has {known[wrong[0]]}."
        )
    return jnp.asarray(array, jnp.int32 if array.dtype == bool else None)


def count_rows(data: PyTree) -> int:
    if not (count := common_length(data)):
        raise ValueError("data has no rows.")
    return count
