"""A pass in which a lane may have many slots, and sums along each lane's run of them.

A loop that takes one step of each lane calls the sampler once for each step of its longest. But
draws are numbered, so a lane's next steps can all be made at once, side by side in one flat array.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...devices import trip_count
from ...sharding import vary_over, varying_axes
from ...tracing import PyTree
from .lanes import take

Combine = Callable[[PyTree, PyTree], PyTree]


class Slots(NamedTuple):
    """Each lane's slots are next to each other. Idle ones come last, and repeat the last busy one.

    Attributes:
        owners: Each slot's lane.
        offsets: How many slots of that lane come before it.
        is_busy: Whether it counts.
        granted: Each lane's number of slots.
    """

    owners: jax.Array
    offsets: jax.Array
    is_busy: jax.Array
    granted: jax.Array

    @classmethod
    def share_out(cls, wanted: jax.Array, count: int, *, fill: bool = False) -> "Slots":
        """Serves the first lanes. With `fill`, spare slots go to all in proportion to `wanted`."""
        lanes, slots = lax.iota(jnp.int32, len(wanted)), lax.iota(jnp.int32, count)

        def add(earlier: jax.Array, later: jax.Array) -> jax.Array:
            return jnp.minimum(earlier + later, count)

        ends = running(add, 0, jnp.minimum(wanted, count), lanes, len(wanted) - 1)
        if fill:
            stretch = count / jnp.maximum(ends[-1], 1).astype(jnp.float32)
            ends = jnp.minimum(jnp.round(ends.astype(jnp.float32) * stretch), count)
            ends = ends.astype(jnp.int32)
        busy = jnp.minimum(slots, ends[-1] - 1)

        def bisect(number: jax.Array, owners: jax.Array) -> jax.Array:
            reach = 1 << (rounds - 1 - number)
            return jnp.where(take(ends, owners + reach - 1) <= busy, owners + reach, owners)

        rounds = (len(wanted) - 1).bit_length()
        owners = repeat(rounds, bisect, jnp.zeros_like(busy))
        starts = shifted(ends, 1)
        offsets = jnp.maximum(busy - take(starts, owners), 0)
        return cls(owners, offsets, slots < ends[-1], ends - starts)

    def before(self, combine: Combine, identity: PyTree, first: PyTree, items: PyTree) -> PyTree:
        """Each slot's `first`, combined with the items of its lane's earlier slots.

        The slots are on the last axis.
        """
        items = jax.tree.map(
            lambda a, b: jnp.where(self.offsets == 0, a, shifted(b, 1)), first, items
        )
        longest = trip_count(jnp.max(self.offsets), len(self.offsets) - 1)
        return running(combine, identity, items, self.offsets, longest)


def running(
    combine: Combine,
    identity: PyTree,
    items: PyTree,
    offsets: jax.Array,
    longest: jax.Array | int,
    *,
    reverse: bool = False,
) -> PyTree:
    """Each item on the last axis, combined with the `offsets` items before it, or after it.

    This is Hillis and Steele's scan. Unlike `lax.associative_scan` and `jnp.cumsum` it compiles one
    round, and it takes only as many as the `longest` offset needs. If that is a Python integer, it
    can be differentiated.
    """

    def double(number: jax.Array, totals: PyTree) -> PyTree:
        reach = 1 << number
        others = jax.tree.map(
            lambda x, none: jnp.where(offsets >= reach, shifted(x, reach, reverse=reverse), none),
            totals,
            identity,
        )
        return combine(totals, others) if reverse else combine(others, totals)

    rounds = longest.bit_length() if isinstance(longest, int) else 32 - lax.clz(longest)
    start = vary_over(varying_axes((items, offsets)), items)
    return repeat(rounds, double, start)


def repeat(
    count: jax.Array | int, step: Callable[[jax.Array, PyTree], PyTree], start: PyTree
) -> PyTree:
    """`lax.fori_loop` from 0, in int32 whatever JAX's setting."""
    stop = np.int32(count) if isinstance(count, int) else count.astype(jnp.int32)
    return lax.fori_loop(np.int32(0), stop, step, start)


def shifted(array: jax.Array, places: jax.Array | int, *, reverse: bool = False) -> jax.Array:
    """Moved along the last axis, towards its end or else its start, with zeros coming in."""
    size = array.shape[-1]
    padded = jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, size) if reverse else (size, 0)])
    start = places if reverse else size - places
    return lax.dynamic_slice_in_dim(padded, start, size, -1, allow_negative_indices=False)
