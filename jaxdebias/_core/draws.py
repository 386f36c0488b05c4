"""Keys, blocks, padding and masks: the one place that calls a sampler.

Draw i depends on the estimator's key and on i alone. So a draw can be made again for its
gradient, and neither padding nor the size of a block changes an estimate.
"""

import math
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from .devices import pass_width
from .jaxprs.checks import run_checks, without_checks
from .jaxprs.closures import Closure, Traced
from .jaxprs.derivatives import first_order_only
from .jaxprs.loops import Lanes, Slots, in_passes, take
from .jaxprs.threefry import with_unrolled_hashes
from .jaxprs.zeros import map_ignoring
from .keys import numbered_keys, stream_uniforms
from .sums import Sums, scaled
from .tracing import PyTree

# A lane of average length is drawn in this many blocks, of which the last is half wasted.
_BLOCKS_FOR_THE_MEAN = 3


class Draw(NamedTuple):
    """One form for every target: the pair `exp(log_weight) * (values, weight)`.

    | Sampler returns | log_weight | weight | values |
    |---|---|---|---|
    | log X | log X | 1 | () |
    | (log X, h) | log X | 1 | h |
    | (A, B) | 0 | B | A |
    | X | 0 | 1 | X |
    """

    log_weight: jax.Array
    weight: jax.Array
    values: PyTree

    def sums(self, groups: int | None = None) -> Sums:
        """Sums a block of draws, or each of `groups` equal runs of it, in one scale."""
        log_scale = lax.stop_gradient(jnp.max(self.log_weight + jnp.log(self.weight)))
        log_scale = jnp.where(jnp.isneginf(log_scale), 0, log_scale)
        weight, values = scaled((self.weight, self.values), jnp.exp(self.log_weight - log_scale))
        shape = (-1,) if groups is None else (groups, -1)

        def add(leaf: jax.Array) -> jax.Array:
            runs = weight.reshape(shape).shape
            return jnp.sum(leaf.reshape(runs + leaf.shape[1:]), axis=len(runs) - 1)

        count = jnp.full(shape[:-1], weight.size // (groups or 1), weight.dtype)
        squares = add(lax.stop_gradient(weight) ** 2)
        return Sums(count, log_scale, add(weight), jax.tree.map(add, values), squares)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sampler:
    """A user's sampler, traced once, with the stream that numbers its draws."""

    traced: Traced = field(metadata={"static": True})
    closure: list[jax.Array]
    stream: jax.Array
    with_checks: Traced | None = field(default=None, metadata={"static": True})

    @classmethod
    def of(cls, draw: Closure, stream: jax.Array) -> "Sampler":
        """Any `checkify.check` in `draw` waits for `check`."""
        # A `vmap` may hold a bare NumPy array, which `custom_jvp` fails on under `jit`.
        closure = [jnp.copy(x) if isinstance(x, jax.core.Tracer) else x for x in draw.arrays]
        traced = with_unrolled_hashes(draw.traced)
        if not traced.uses("check"):
            return cls(traced, closure, stream)
        return cls(without_checks(traced), closure, stream, traced)

    def check(self, count: ArrayLike) -> None:
        """Runs the user's checks on the draws that an estimate used: the first `count`."""
        if self.with_checks is not None:
            run_checks(Closure(self.with_checks, self.closure), self.stream, count)

    @property
    def dtype(self) -> Any:
        """The dtype to compute in: the sampler's own, but at least float32."""
        drawn = self.traced.output.log_weight.dtype
        return drawn if drawn.itemsize >= 4 else jnp.dtype("float32")

    @property
    def method_key(self) -> jax.Array:
        """A key for a method's own random choices, independent of every draw."""
        return numbered_keys(self.stream, -1)

    def uniform(self, shape: tuple[int, ...] = ()) -> jax.Array:
        """Uniforms on (0, 1] from `method_key`. Every call gives the same ones."""
        return 1 - jax.random.uniform(self.method_key, shape, self.dtype)

    def free_uniforms(self) -> jax.Array:
        """Two more such uniforms, which take no hash."""
        return stream_uniforms(self.stream, self.dtype)

    def detached(self) -> "Sampler":
        """The same draws, with no derivative."""
        return replace(self, closure=lax.stop_gradient(self.closure))

    def first_order_only(self, method: str) -> "Sampler":
        """The same draws, through which a second derivative raises an error naming `method`."""
        return replace(self, closure=first_order_only(self.closure, method))

    def block(self, start: ArrayLike, size: int, *, stop: ArrayLike | None = None) -> Draw:
        """Draws `start` to `start + size`, stacked; those from `stop` on are zeros."""
        indices = jnp.asarray(start, jnp.int32) + jnp.arange(size, dtype=jnp.int32)
        wanted = jnp.ones(size, bool) if stop is None else indices < stop
        # Padding repeats a draw that counts, so a NaN past `stop` is never even computed.
        return self.at(jnp.where(wanted, indices, start), wanted)

    def at(self, indices: jax.Array, wanted: jax.Array) -> Draw:
        """The draws with these numbers, stacked; those not `wanted` are zeros.

        A draw that is NaN, `+inf` or a negative denominator comes back with a NaN log-weight.
        A zero weight, or a finite draw that is not wanted, adds exactly zero to values and
        gradients.
        """
        keys = numbered_keys(self.stream, indices)
        draws = map_ignoring(_is_zero, self.traced, self.closure, keys)
        draws = jax.tree.map(lambda x: x.astype(self.dtype), draws)
        return jax.vmap(_clean)(draws._replace(log_weight=_stored(draws.log_weight)), wanted)

    def padded(self, start: ArrayLike, count: jax.Array, *, length: int, mean: float) -> Draw:
        """`count` draws from `start` on, padded with zeros (`log_weight=-inf`) to `length`.

        Blocks that no lane needs are not drawn, and `mean` is about the mean of `count`. It is not
        for ratios: `weight` is taken to be 1.
        """
        size = min(math.ceil(mean / _BLOCKS_FOR_THE_MEAN), length)
        blocks = -(-length // size)

        def one_pass(lanes: Lanes, constants: PyTree, wanted: jax.Array) -> tuple[PyTree, PyTree]:
            sampler, bounds = constants
            most = 4 * _BLOCKS_FOR_THE_MEAN * lanes.size
            width = pass_width(sampler.traced, size * lanes.groups, least=lanes.size, most=most)
            slots = Slots.share_out(wanted, width)
            start, stop = (lanes.take(x, slots.owners) for x in bounds)
            # From a lane's last block backwards, so that what it still wants says which is next.
            number = jnp.maximum(take(wanted, slots.owners) - 1 - slots.offsets, 0)
            draws = lanes.map(block, slots.owners, sampler, start + number * size, stop)
            places = jnp.where(slots.is_busy, slots.owners, lanes.size), number

            def place(x: jax.Array) -> jax.Array:
                zeros = jnp.zeros((lanes.size, blocks, *x.shape[1:]), x.dtype)
                return zeros.at[places].add(x, mode="drop", wrap_negative_indices=False)

            return wanted - slots.granted, jax.tree.map(place, draws)

        def block(sampler: Sampler, start: jax.Array, stop: jax.Array) -> PyTree:
            draws = sampler.block(start, size, stop=stop)
            return draws.log_weight, draws.values

        drawn = self.traced.output
        like = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((blocks, size, *x.shape), self.dtype),
            (drawn.log_weight, drawn.values),
        )
        start = jnp.asarray(start, jnp.int32)
        _, placed = in_passes(one_pass, (self, (start, start + count)), -(-count // size), like)
        log_weight, values = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:length], placed)
        is_padding = jnp.arange(length, dtype=jnp.int32) >= count
        return Draw(jnp.where(is_padding, -jnp.inf, log_weight), jnp.ones_like(log_weight), values)


def default_max_draws(budget: int) -> int:
    """The guard on a loop that ends at once unless something is wrong with the draws."""
    return min(max(64 * budget, 2**14), max(2**30, budget))


def _is_zero(draw: Draw) -> jax.Array:
    return jnp.isneginf(draw.log_weight)


def _stored(array: jax.Array) -> jax.Array:
    """`array`, which XLA then works out only once, as it does its cotangent.

    XLA repeats cheap arithmetic wherever it is read: a cheap sampler in every mask, and a method's
    coefficients at every output of a network. It does not repeat a division, whereas on a CPU it
    fuses across `optimization_barrier`.
    """
    return array / jnp.where(jnp.isnan(array), 2, 1).astype(array.dtype)


def _clean(draw: Draw, wanted: jax.Array) -> Draw:
    counts = wanted & ~_is_zero(draw)
    weight, values = jax.tree.map(lambda x: jnp.where(counts, x, 0), (draw.weight, draw.values))
    log_weight = jnp.where(counts, draw.log_weight, -jnp.inf)
    is_valid = reduce(
        jnp.logical_and,
        [jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(values)],
        (log_weight < jnp.inf) & (weight >= 0) & (weight < jnp.inf),
    )
    # Added, not selected, so that the gradient is NaN too.
    return Draw(log_weight + jnp.where(is_valid, 0, jnp.nan).astype(weight.dtype), weight, values)
