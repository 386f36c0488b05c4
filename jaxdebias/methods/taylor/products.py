"""Sums Σ γ_k U_k, where U_k estimates E[Y]^k by products of k distinct draws.

`y` holds a *run* of draws for each estimate, one after another, with zeros between them, and
`coefficients` holds γ_1, γ_2, ... Each function gives terms, whose sum over a run is its estimate.

The simple and cycling sums have the form Σ_i y_i w_i, where w_i adds up γ_k times the product of
the k - 1 draws before draw i. The paper's gradient estimator (15) is Σ_i dy_i w_i with k γ_k in
place of γ_k. Those weights stay differentiable, so higher derivatives are unbiased too.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from ..._core.devices import trip_count
from ..._core.jaxprs.loops import repeat, running, shifted, take
from ..._core.sharding import vary_over, varying_axes

# Horner's rule takes this many steps in one kernel.
_UNROLLED = 8


class Alternating(NamedTuple):
    """The coefficients (-1)^(k-1) k^power. Cycling takes linear time if the power is 0 or 1."""

    power: int


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Runs:
    """For each place in `y`, how far it is into its run, and its run's R. No R is above `width`."""

    offsets: jax.Array
    counts: jax.Array
    width: int = field(metadata={"static": True})

    @classmethod
    def single(cls, count: jax.Array, width: int) -> "Runs":
        return cls(jnp.arange(width, dtype=jnp.int32), jnp.full(width, count), width)

    @property
    def is_draw(self) -> jax.Array:
        return self.offsets < self.counts


Coefficients = Alternating | jax.Array
Weights = Callable[[jax.Array, Runs, Coefficients], jax.Array]


def simple_terms(y: jax.Array, runs: Runs, coefficients: Coefficients) -> jax.Array:
    """U_k is the product of the first k draws: the paper's (4)."""
    return _with_paper_gradient(_simple_weights, y, runs, coefficients)


def cycling_terms(y: jax.Array, runs: Runs, coefficients: Coefficients) -> jax.Array:
    """U_k is the mean product over the cyclic windows of k draws: the paper's (12)."""
    return _with_paper_gradient(_cycling_weights, y, runs, coefficients)


def mvue_terms(y: jax.Array, runs: Runs, coefficients: Coefficients) -> jax.Array:
    """U_k is the mean product over all sets of k draws: the paper's (13). It takes a single run."""
    orders, count = jnp.arange(y.size + 1, dtype=y.dtype), runs.counts[0].astype(y.dtype)

    def include(means: jax.Array, step: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        # Means, unlike the paper's sums of products, cannot overflow.
        seen, draw = step
        updated = means + orders / seen * (draw * jnp.pad(means[:-1], (1, 0)) - means)
        return jnp.where(seen <= count, updated, means), None

    # Checkpointed in √R parts, so that reverse mode stores no R × R array.
    size = math.isqrt(y.size)
    parts = jnp.pad(y, (0, -y.size % size)).reshape(-1, size)
    seen = jnp.arange(1, parts.size + 1, dtype=y.dtype).reshape(parts.shape)
    start = vary_over(varying_axes(y), (orders == 0).astype(y.dtype))
    means, _ = lax.scan(jax.checkpoint(partial(lax.scan, include)), start, (seen, parts))
    return jnp.where(runs.is_draw, _as_array(coefficients, runs, y), 0) * means[1:]


def _simple_weights(y: jax.Array, runs: Runs, coefficients: Coefficients) -> jax.Array:
    previous = jnp.where(runs.offsets == 0, 1, shifted(y, 1))
    earlier = running(jnp.multiply, 1, previous, runs.offsets, runs.width - 1)
    own = take(_as_array(coefficients, runs, y), runs.offsets)
    return jnp.where(runs.is_draw, own, 0) * earlier


def _cycling_weights(y: jax.Array, runs: Runs, coefficients: Coefficients) -> jax.Array:
    if isinstance(coefficients, Alternating) and coefficients.power == 0:
        sums = _window_sums(-y, runs)
    elif isinstance(coefficients, Alternating) and coefficients.power == 1:
        # Scaling the draws by t marks a window of k - 1 draws with t^(k-1), whose slope is k - 1.
        sums = jnp.add(*jax.jvp(lambda a: _window_sums(a, runs), (-y,), (-y,)))
    else:
        sums = _weighted_window_sums(y, runs, coefficients)
    return jnp.where(runs.is_draw, sums, 0) / jnp.maximum(runs.counts, 1).astype(y.dtype)


def _window_sums(a: jax.Array, runs: Runs) -> jax.Array:
    """For each i, the sum over k = 1..R of the product of its k - 1 cyclic predecessors."""

    def join(earlier: Any, later: Any) -> Any:
        """Joins two stretches: the product of all draws, and the sum of the suffixes' products."""
        return earlier[0] * later[0], earlier[1] * later[0] + later[1]

    def beside(offsets: jax.Array, reverse: bool) -> Any:
        """The same for all of a run's draws before each, or after it."""
        neighbour = jnp.where(offsets > 0, shifted(a, 1, reverse=reverse), 0)
        items = jnp.where(offsets > 0, neighbour, 1), neighbour
        return running(join, (1, 0), items, offsets, runs.width - 1, reverse=reverse)

    prefix, unwrapped = beside(runs.offsets, False)
    _, wrapped = beside(runs.counts - 1 - runs.offsets, True)
    return 1 + unwrapped + prefix * wrapped


def _weighted_window_sums(y: jax.Array, runs: Runs, coefficients: Coefficients) -> jax.Array:
    """The same with a coefficient for each k, by Horner's rule: quadratic time, linear memory."""
    # Each run is written twice over, so that every cyclic window is a plain one.
    starts = jnp.arange(y.size, dtype=jnp.int32) - runs.offsets
    doubled = 2 * runs.offsets[:, None] + jnp.arange(2, dtype=jnp.int32)
    sources = (
        starts[:, None]
        + doubled
        - jnp.where(doubled < runs.counts[:, None], 0, runs.counts[:, None])
    )
    counts = jnp.repeat(runs.counts, 2)
    room = runs.width + -runs.width % _UNROLLED
    twice = jnp.pad(take(y, sources.ravel()), (room, 0))
    table = jnp.pad(_as_array(coefficients, runs, y), (1, room - runs.width))

    def nest(number: jax.Array, inner: jax.Array) -> jax.Array:
        for step in range(_UNROLLED):
            k = (rounds - number) * _UNROLLED - step
            draws = lax.dynamic_slice_in_dim(
                twice, room - k, inner.size, allow_negative_indices=False
            )
            inner = jnp.where(k <= counts, take(table, k) + draws * inner, 0)
        return inner

    rounds: Any = room // _UNROLLED
    # These weights are a value's, which has a derivative of its own.
    if isinstance(coefficients, Alternating):
        rounds = trip_count(-(-jnp.max(runs.counts) // _UNROLLED), rounds)
    sums = repeat(rounds, nest, jnp.zeros_like(twice[room:]))
    return take(sums, 2 * starts + runs.counts + runs.offsets)


def _with_paper_gradient(
    weights: Weights, y: jax.Array, runs: Runs, coefficients: Coefficients
) -> jax.Array:
    def chosen(array: jax.Array | None) -> Coefficients:
        return pattern if array is None else array

    def plain(y: jax.Array, runs: Runs, array: jax.Array | None) -> jax.Array:
        return y * weights(y, runs, chosen(array))

    def jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[jax.Array, jax.Array]:
        (y, runs, array), (y_tangent, _, array_tangent) = primals, tangents
        value = terms(*primals)
        tangent = jnp.zeros_like(value)
        if not isinstance(y_tangent, SymbolicZero):
            tangent += y_tangent * weights(y, runs, _times_order(chosen(array)))
        if array is not None and not isinstance(array_tangent, SymbolicZero):
            tangent += jax.jvp(partial(plain, y, runs), (array,), (array_tangent,))[1]
        return value, tangent

    pattern = coefficients if isinstance(coefficients, Alternating) else Alternating(0)
    terms = jax.custom_jvp(plain)
    terms.defjvp(jvp, symbolic_zeros=True)
    return terms(y, runs, None if isinstance(coefficients, Alternating) else coefficients)


def _times_order(coefficients: Coefficients) -> Coefficients:
    if isinstance(coefficients, Alternating):
        return Alternating(coefficients.power + 1)
    return coefficients * jnp.arange(1, coefficients.size + 1, dtype=coefficients.dtype)


def _as_array(coefficients: Coefficients, runs: Runs, y: jax.Array) -> jax.Array:
    if not isinstance(coefficients, Alternating):
        return coefficients
    orders = np.arange(1.0, runs.width + 1)
    return jnp.asarray((2 * (orders % 2) - 1) * orders**coefficients.power, y.dtype)
