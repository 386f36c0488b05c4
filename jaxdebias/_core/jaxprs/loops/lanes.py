"""The lanes of all the enclosing `vmap`s, as one flat batch.

A step serves some lanes in a fixed number of *slots*, and each slot gets a copy of its lane's
constants. Where that would copy something large again and again, as it would a network that
differs between runs, the runs stay apart: they are *groups*, each with its own slots.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ...sharding import varying_axes
from ...tracing import PyTree
from .loop import Arrays

# A constant is not copied for slots if it has more numbers than this,
_LARGE = 1024
# and serves more lanes than this. With fewer, the copies take about as much room as it does.
_FEW_LANES = 4


class Lanes(NamedTuple):
    """One group's lanes. Constants keep the axes of `shape`, and states have one in their place."""

    shape: tuple[int, ...]
    groups: int

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def is_shared(self, constant: jax.Array) -> bool:
        return math.prod(constant.shape[: len(self.shape)]) == 1

    def take(self, constant: jax.Array, lanes: jax.Array) -> jax.Array:
        """The constant of each of these lanes."""
        sizes = constant.shape[: len(self.shape)]
        if sizes != self.shape:
            places, inner = jnp.zeros_like(lanes), self.size
            for size, own in zip(self.shape, sizes, strict=True):
                inner //= size
                places = places * own + lax.rem(lax.div(lanes, jnp.int32(inner)), jnp.int32(own))
            lanes = places
        return take(constant.reshape(math.prod(sizes), *constant.shape[len(sizes) :]), lanes)

    def map(
        self, fn: Callable[..., PyTree], lanes: jax.Array, constants: PyTree, *args: PyTree
    ) -> PyTree:
        """`fn(constants, *args)` for each of these lanes, in one call. `args` have a row for each.

        Shared constants are never copied, so neither are their gradients.
        """

        def in_slots(x: jax.Array) -> jax.Array:
            return (
                x.reshape(x.shape[len(self.shape) :]) if self.is_shared(x) else self.take(x, lanes)
            )

        leaves, outline = jax.tree.flatten(constants)
        axes = [None if self.is_shared(x) else 0 for x in leaves]
        mapped = jax.vmap(lambda own, args: fn(jax.tree.unflatten(outline, own), *args), (axes, 0))
        return mapped(list(map(in_slots, leaves)), args)

    def add_up(self, terms: jax.Array, lanes: jax.Array) -> jax.Array:
        """Each lane's sum of the rows of `terms` that are its own. Rows of no lane are dropped."""
        zeros = jnp.zeros((self.size, *terms.shape[1:]), terms.dtype)
        return zeros.at[lanes].add(terms, mode="drop", wrap_negative_indices=False)


def take(array: jax.Array, indices: jax.Array) -> jax.Array:
    return array.at[indices].get(mode="clip", wrap_negative_indices=False)


def in_flat_batches(
    step: Callable[[Lanes, Arrays, Arrays], tuple[Arrays, Arrays]],
    has_terms: bool,
    constants: Arrays,
    state: Arrays,
    groups: int = 1,
) -> tuple[Arrays, Arrays]:
    """Calls `step` for each group, with one axis of lanes in its state and in its terms."""
    shape = state[0].shape
    apart = {axis for x in constants for axis in _axes_kept_apart(x, state[0])}
    if apart:
        axis = min(apart)
        axes = [axis if x.shape[axis] > 1 else None for x in constants]
        constants = [x if x.shape[axis] > 1 else jnp.squeeze(x, axis) for x in constants]
        in_group = partial(in_flat_batches, step, has_terms, groups=groups * shape[axis])
        return jax.vmap(in_group, (axes, axis), axis)(constants, state)
    if has_terms and groups > 1:
        # A group that has ended steps a lane all the same, whose NaN must reach no gradient.
        running = jnp.any(state[0])
        constants = [
            jnp.where(running, x, lax.stop_gradient(x)) if _varies_like(x, running) else x
            for x in constants
        ]
    lanes = Lanes(shape, groups)
    results = step(lanes, constants, [x.reshape(lanes.size, *x.shape[len(shape) :]) for x in state])
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), results)


def _axes_kept_apart(constant: jax.Array, running: jax.Array) -> list[int]:
    mapped = [axis for axis, size in enumerate(running.shape) if size > 1]
    own = [axis for axis in mapped if constant.shape[axis] > 1]
    # Inside `shard_map`, a copy would differ between devices, and so be of another type.
    if not own or not _varies_like(constant, running):
        return own
    # What varies with the innermost `vmap` is a row of data, which is no larger than its draws.
    count = math.prod(constant.shape[: running.ndim])
    is_dear = constant.size > _LARGE * count and running.size > _FEW_LANES * count
    return own if is_dear and mapped[-1] not in own else []


def _varies_like(constant: jax.Array, state: jax.Array) -> bool:
    return varying_axes(constant) == varying_axes(state)
