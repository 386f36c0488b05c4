"""Sums Σ γ_k U_k, where U_k estimates E[Y]^k by products of k distinct draws.

The draws `y` are padded with zeros beyond `count`, and `coefficients` holds γ_1, γ_2, ...

The simple and cycling sums have the form Σ_i y_i w_i, where w_i adds up γ_k times the product of
the k - 1 draws before draw i. The paper's gradient estimator (15) is Σ_i dy_i w_i with k γ_k in
place of γ_k. Those weights stay differentiable, so higher derivatives are unbiased too.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from ..._core.sharding import vary_over, varying_axes


class Alternating(NamedTuple):
    """The coefficients (-1)^(k-1) k^power. Cycling takes linear time if the power is 0 or 1."""

    power: int


Coefficients = Alternating | jax.Array
Weights = Callable[[jax.Array, jax.Array, Coefficients], jax.Array]


def simple_sum(y: jax.Array, count: jax.Array, coefficients: Coefficients) -> jax.Array:
    """U_k is the product of the first k draws: the paper's (4)."""
    return _with_paper_gradient(simple_weights, y, count, coefficients)


def cycling_sum(y: jax.Array, count: jax.Array, coefficients: Coefficients) -> jax.Array:
    """U_k is the mean product over the cyclic windows of k draws: the paper's (12)."""
    return _with_paper_gradient(cycling_weights, y, count, coefficients)


def mvue_sum(y: jax.Array, count: jax.Array, coefficients: Coefficients) -> jax.Array:
    """U_k is the mean product over all sets of k draws: the paper's (13)."""
    orders = jnp.arange(y.size + 1, dtype=y.dtype)

    def include(means: jax.Array, step: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        # Means, unlike the paper's sums of products, cannot overflow.
        seen, draw = step
        updated = means + orders / seen * (draw * jnp.pad(means[:-1], (1, 0)) - means)
        return jnp.where(seen <= count.astype(y.dtype), updated, means), None

    # Checkpointed in √R runs, so that reverse mode stores no R × R array.
    run = math.isqrt(y.size)
    runs = jnp.pad(y, (0, -y.size % run)).reshape(-1, run)
    seen = jnp.arange(1, runs.size + 1, dtype=y.dtype).reshape(runs.shape)
    start = vary_over(varying_axes(y), (orders == 0).astype(y.dtype))
    means, _ = lax.scan(jax.checkpoint(partial(lax.scan, include)), start, (seen, runs))
    return jnp.sum(_as_array(coefficients, y, count) * means[1:])


def simple_weights(y: jax.Array, count: jax.Array, coefficients: Coefficients) -> jax.Array:
    _, earlier = lax.scan(lambda product, draw: (product * draw, product), jnp.ones_like(y[0]), y)
    return _as_array(coefficients, y, count) * earlier


def cycling_weights(y: jax.Array, count: jax.Array, coefficients: Coefficients) -> jax.Array:
    if isinstance(coefficients, Alternating) and coefficients.power == 0:
        sums = _window_sums(-y, count)
    elif isinstance(coefficients, Alternating) and coefficients.power == 1:
        # Scaling the draws by t marks a window of k - 1 draws with t^(k-1), whose slope is k - 1.
        sums = jnp.add(*jax.jvp(lambda a: _window_sums(a, count), (-y,), (-y,)))
    else:
        sums = _weighted_window_sums(y, count, _as_array(coefficients, y, count))
    return jnp.where(_counts(y, count), sums, 0) / count.astype(y.dtype)


def _window_sums(a: jax.Array, count: jax.Array) -> jax.Array:
    """For each i, the sum over k = 1..count of the product of its k - 1 cyclic predecessors."""

    def forward(carry: tuple[jax.Array, jax.Array], factor: jax.Array) -> tuple[Any, Any]:
        unwrapped, prefix = carry
        return (1 + factor * unwrapped, factor * prefix), carry

    def backward(carry: tuple[jax.Array, jax.Array], step: Any) -> tuple[Any, jax.Array]:
        (suffix, wrapped), (factor, counts) = carry, step
        suffix = jnp.where(counts, factor * suffix, 1)
        return (suffix, wrapped + jnp.where(counts, suffix, 0)), wrapped

    one, zero = jnp.ones_like(a[0]), jnp.zeros_like(a[0])
    _, (unwrapped, prefix) = lax.scan(forward, (one, one), a)
    _, wrapped = lax.scan(backward, (one, zero), (a, _counts(a, count)), reverse=True)
    return unwrapped + prefix * wrapped


def _weighted_window_sums(y: jax.Array, count: jax.Array, coefficients: jax.Array) -> jax.Array:
    """The same with a coefficient for each k, by Horner's rule: quadratic time, linear memory."""
    width = y.size
    # The cycle wraps at `count`, not at the padded length.
    unrolled = y[jnp.arange(-width, width, dtype=jnp.int32) % count]

    def nest(inner: jax.Array, step: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        start, coefficient = step
        return coefficient + lax.dynamic_slice_in_dim(unrolled, start, width) * inner, None

    starts = jnp.arange(width, dtype=jnp.uint32)
    innermost = jnp.zeros_like(unrolled[:width])
    return lax.scan(nest, innermost, (starts, coefficients[::-1]), unroll=8)[0]


def _with_paper_gradient(
    weights: Weights, y: jax.Array, count: jax.Array, coefficients: Coefficients
) -> jax.Array:
    def chosen(array: jax.Array | None) -> Coefficients:
        return pattern if array is None else array

    def plain(y: jax.Array, count: jax.Array, array: jax.Array | None) -> jax.Array:
        return jnp.sum(y * weights(y, count, chosen(array)))

    def jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[jax.Array, jax.Array]:
        (y, count, array), (y_tangent, _, array_tangent) = primals, tangents
        value = total(*primals)
        tangent = jnp.zeros_like(value)
        if not isinstance(y_tangent, SymbolicZero):
            tangent += jnp.sum(y_tangent * weights(y, count, _times_order(chosen(array))))
        if array is not None and not isinstance(array_tangent, SymbolicZero):
            tangent += jax.jvp(partial(plain, y, count), (array,), (array_tangent,))[1]
        return value, tangent

    pattern = coefficients if isinstance(coefficients, Alternating) else Alternating(0)
    total = jax.custom_jvp(plain)
    total.defjvp(jvp, symbolic_zeros=True)
    return total(y, count, None if isinstance(coefficients, Alternating) else coefficients)


def _times_order(coefficients: Coefficients) -> Coefficients:
    if isinstance(coefficients, Alternating):
        return Alternating(coefficients.power + 1)
    return coefficients * jnp.arange(1, coefficients.size + 1, dtype=coefficients.dtype)


def _as_array(coefficients: Coefficients, y: jax.Array, count: jax.Array) -> jax.Array:
    if isinstance(coefficients, Alternating):
        orders = jnp.arange(1, y.size + 1, dtype=y.dtype)
        coefficients = (2 * (orders % 2) - 1) * orders**coefficients.power
    return jnp.where(_counts(y, count), coefficients, 0)


def _counts(y: jax.Array, count: jax.Array) -> jax.Array:
    return jnp.arange(y.size, dtype=jnp.int32) < count
