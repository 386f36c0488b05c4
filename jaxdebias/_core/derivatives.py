"""Small tools for giving an estimate a derivative that autodiff alone would get wrong."""

from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .tracing import PyTree, Traced, trace


@jax.custom_jvp
def with_derivative_of(surrogate: PyTree, value: PyTree) -> PyTree:
    """Returns `value`, with the derivative of `surrogate` in place of its own.

    Unlike `value + surrogate - stop_gradient(surrogate)`, this does not round the value, and it
    lets the compiler drop the surrogate when nothing is differentiated.
    """
    return value


@with_derivative_of.defjvp
def _surrogate_jvp(primals: tuple[PyTree, PyTree], tangents: tuple[PyTree, PyTree]) -> PyTree:
    return with_derivative_of(*primals), tangents[0]


def first_order_only(arrays: list[jax.Array], method: str) -> list[jax.Array]:
    """Returns `arrays`, through which a second derivative raises an error that names `method`."""
    return _differentiable_once(method, arrays)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable_once(method: str, arrays: list[jax.Array]) -> list[jax.Array]:
    return arrays


@partial(_differentiable_once.defjvp, symbolic_zeros=True)
def _once_jvp(method: str, primals: tuple[list[jax.Array]], tangents: tuple[list[Any]]) -> PyTree:
    message = (
        f"{method} has unbiased first derivatives only. For Hessians and higher derivatives, "
        "use method=jd.Cycling()."
    )
    return refuse_derivatives(primals[0], message, NotImplementedError), tangents[0]


def refuse_derivatives(tree: PyTree, message: str, error: type[Exception] = TypeError) -> PyTree:
    """Returns `tree`, through which any derivative raises `error(message)`."""
    return jax.tree.map(lambda leaf: _constant_p.bind(leaf, message=message, error=error), tree)


def _raise(*_: Any, message: str, error: type[Exception]) -> NoReturn:
    raise error(message)


# A primitive, because `scan` inlines a `custom_jvp` as it differentiates, which loses the guard.
_constant_p = Primitive("not_differentiable")
_constant_p.def_impl(lambda array, **_: array)
_constant_p.def_abstract_eval(lambda array, **_: array)
mlir.register_lowering(_constant_p, lambda context, array, **_: [array])
batching.defvectorized(_constant_p)
ad.primitive_jvps[_constant_p] = _raise


def map_ignoring(
    is_ignored: Callable[[PyTree], jax.Array],
    fn: Traced,
    closure: list[jax.Array],
    keys: jax.Array,
) -> PyTree:
    """Maps `fn(closure, key)` over keys. Ignored results cannot make a gradient NaN.

    A zero weight often has an undefined derivative, as log(θ · 0) has. Masking the result is not
    enough, since reverse mode multiplies the zero cotangent by the infinite slope; and masking
    the input would need a second pass, to learn which results to ignore. So the slopes stored
    for those results are replaced with ones. The caller must still mask the results.
    """

    def evaluate(closure: list[jax.Array], keys: jax.Array) -> PyTree:
        return jax.vmap(fn, (None, 0))(closure, keys)

    def jvp(primals: tuple[PyTree, jax.Array], tangents: tuple[PyTree, Any]) -> PyTree:
        closure, keys = primals
        moved = {i: t for i, t in enumerate(tangents[0]) if not isinstance(t, SymbolicZero)}

        def result_and_tangent(key: jax.Array) -> PyTree:
            result, linear = jax.linearize(
                lambda changed: fn([changed.get(i, x) for i, x in enumerate(closure)], key),
                {i: closure[i] for i in moved},
            )
            traced, slopes = trace(linear, moved)
            # A loop's stored values also say when it ends. It has no reverse mode anyway.
            if not traced.uses("while"):
                slopes = _flatten_slopes(key, is_ignored(result), slopes)
            return result, traced(slopes, moved)

        return jax.vmap(result_and_tangent)(keys)

    # JAX cannot batch these once they are linearised, so such a sampler goes unprotected.
    if fn.uses("custom_vjp_call") or fn.uses("cond"):
        return evaluate(closure, keys)
    protected = jax.custom_jvp(evaluate)
    protected.defjvp(jvp, symbolic_zeros=True)
    return protected(closure, keys)


def _flatten_slopes(key: jax.Array, ignored: jax.Array, slopes: list[jax.Array]) -> list[jax.Array]:
    """Under a `vmap` over `key`, sets an ignored lane's own slopes to one. Shared ones stay."""

    @custom_vmap
    def flatten(key: jax.Array, ignored: jax.Array, slopes: list[jax.Array]) -> list[jax.Array]:
        return slopes

    @flatten.def_vmap
    def _(size: int, batched: PyTree, key: Any, ignored: jax.Array, slopes: PyTree) -> PyTree:
        def flatten_lanes(slope: jax.Array) -> jax.Array:
            return jax.vmap(jnp.where, (0, None, 0))(jnp.broadcast_to(ignored, size), 1, slope)

        return [
            flatten_lanes(slope) if own and jnp.issubdtype(slope.dtype, jnp.floating) else slope
            for slope, own in zip(slopes, batched[2], strict=True)
        ], batched[2]

    return flatten(key, ignored, slopes)
