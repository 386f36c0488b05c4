"""Sums one estimate per row of a data set."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from ..estimate import Estimate
from ..status import Status, flag_if, union
from .arguments import describe
from .keys import new_streams
from .sharding import row_sharding, shard_rows
from .tracing import PyTree


def sum_over_rows(
    estimate_row: Callable[[jax.Array, PyTree], Estimate], key: jax.Array, data: PyTree
) -> Estimate:
    """Estimates each row on its own stream, and combines the results."""
    streams = new_streams(key, (_count_rows(data),))
    # `vmap` needs all its inputs to be sharded alike.
    sharding = next(filter(None, map(row_sharding, jax.tree.leaves(data))), None)
    if sharding:
        streams, data = jax.tree.map(lambda x: shard_rows(x, sharding), (streams, data))
    rows = jax.vmap(estimate_row)(streams, data)
    value, status = jnp.sum(rows.value), union(rows.status)
    rows_are_finite = status & (Status.ALL_ZERO | Status.NOT_FINITE).value == 0
    overflows = rows_are_finite & ~jnp.isfinite(value)
    return Estimate(
        jnp.where(overflows, jnp.nan, value),
        jnp.sum(rows.draws, dtype=jnp.int32),
        jnp.min(rows.ess),
        status | flag_if(overflows, Status.NOT_FINITE),
    )


def _count_rows(data: PyTree) -> int:
    lengths = {}
    for path, leaf in jax.tree.leaves_with_path(data):
        name = "data" + jax.tree_util.keystr(path)
        if not getattr(leaf, "shape", ()) or not hasattr(leaf, "dtype"):
            raise ValueError(
                f"data must be an array or a pytree of arrays with rows on the first axis, but "
                f"{name} is {describe(leaf)}. Convert a list or a data frame with jnp.asarray."
            )
        lengths[name] = leaf.shape[0]
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ValueError(f"Every array in data must have the same number of rows, but {listed}.")
    if not any(lengths.values()):
        raise ValueError("data has no rows.")
    return next(iter(lengths.values()))
