"""Keeps the slope of a draw whose weight is zero out of every gradient.

A zero weight often has an undefined derivative, as log(θ · 0) has. Masking the result is not
enough, since reverse mode multiplies the zero cotangent by the infinite slope. So the draw is given
finite slopes in place of its own: ones, where all that reverse mode stores is slopes, which costs
nothing; and otherwise those of a draw that counts, which takes a second pass.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import JaxprEqn

from ..sharding import vary_over, varying_axes
from ..tracing import PyTree
from .closures import Closure, Traced, equations, trace
from .dependence import KEY, Sources, follow_arguments, rewritten, wrapped
from .derivatives import with_derivative_of
from .loops import only_if

# In a linearised function, these map zeros to zeros when all that is stored is ones. Others may
# not: a solver finds a matrix of ones singular, and a loop may compute with what is stored.
_SAFE_WITH_ONES = frozenset(
    """add add_any broadcast_in_dim closed_call complex concatenate conj conv_general_dilated
    convert_element_type copy cumsum div dot_general dynamic_slice dynamic_update_slice fft gather
    imag iota jit mul name neg pad platform_index psum psum_invariant pvary real reduce_precision
    reduce_sum reduce_window_sum reshape reshard rev scan scatter scatter-add select_and_gather_add
    select_n sharding_constraint slice split squeeze stack sub tile transpose triangular_solve
    unstack""".split()  # noqa: SIM905
)

_LOGS = {"log", "log1p", "xlogy", "xlog1py"}
# For each way to pick from a table: the operands that say which entry, and those that hold it.
_PICKS = {
    "gather": (slice(1, None), slice(1)),
    "dynamic_slice": (slice(1, None), slice(1)),
    "select_n": (slice(1), slice(1, None)),
    "cond": (slice(1), slice(1, None)),
}


def map_ignoring(
    is_ignored: Callable[[PyTree], jax.Array],
    fn: Traced,
    closure: list[jax.Array],
    keys: jax.Array,
) -> PyTree:
    """Maps `fn(closure, key)` over keys. Ignored results cannot make a gradient NaN.

    The caller must still mask them.
    """

    def call(closure: list[jax.Array], key: jax.Array) -> PyTree:
        result = fn(closure, key)
        return vary_over(varying_axes(result), result)

    @jax.custom_jvp
    def evaluate(closure: list[jax.Array], keys: jax.Array) -> PyTree:
        return _batched_like((closure, keys), jax.vmap(call, (None, 0))(closure, keys))

    def jvp(primals: tuple[PyTree, jax.Array], tangents: tuple[PyTree, Any]) -> PyTree:
        closure, keys = primals
        moved = {i: t for i, t in enumerate(tangents[0]) if not isinstance(t, SymbolicZero)}
        start = {i: closure[i] for i in moved}

        def draw(key: jax.Array, changed: dict[int, jax.Array]) -> PyTree:
            return call([changed.get(i, x) for i, x in enumerate(closure)], key)

        if flat := _with_flat_slopes(is_ignored, draw, keys[0], start):
            results, slopes = jax.vmap(flat, (0, None))(keys, moved)
        else:
            again = partial(_map_again, is_ignored, jax.vmap(draw, (0, None)), keys)
            results, slopes = jax.jvp(again, (start,), (moved,))
        return _batched_like(primals, results), slopes

    evaluate.defjvp(jvp, symbolic_zeros=True)
    return evaluate(closure, keys)


def _with_flat_slopes(
    is_ignored: Callable[[PyTree], jax.Array],
    draw: Callable[[jax.Array, PyTree], PyTree],
    example_key: jax.Array,
    parameters: PyTree,
) -> Callable[[jax.Array, PyTree], PyTree] | None:
    """Maps a key and the parameters' tangents to a result and its tangent, if ones are safe."""

    def linearise(key: jax.Array) -> PyTree:
        return jax.linearize(partial(draw, key), parameters)

    def result_and_tangent(key: jax.Array, tangents: PyTree) -> PyTree:
        result, linear = forward(key)
        slopes, outline = jax.tree.flatten(linear)
        linear = jax.tree.unflatten(outline, _flatten_slopes(key, is_ignored(result), slopes))
        return result, linear(tangents)

    forward = Closure.of(linearise, example_key)
    push, _ = trace(lambda linear, tangents: linear(tangents), forward.traced.output[1], parameters)
    return result_and_tangent if all(map(_is_safe_with_ones, equations(push.jaxpr))) else None


def _is_safe_with_ones(equation: JaxprEqn) -> bool:
    # A choice of platform, as in `jnp.diag`, is the same for every draw.
    is_by_platform = bool(equation.params.get("branches_platforms"))
    return is_by_platform or equation.primitive.name in _SAFE_WITH_ONES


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


def _map_again(
    is_ignored: Callable[[PyTree], jax.Array],
    draw: Callable[[jax.Array, PyTree], PyTree],
    keys: jax.Array,
    parameters: PyTree,
) -> PyTree:
    """`draw(keys, parameters)`, with each ignored result's derivative taken at a key that counts.

    A block in which none counts is not differentiated at all, even as one lane of a `vmap`.
    """
    results = draw(keys, lax.stop_gradient(parameters))
    counts = ~jax.vmap(is_ignored)(results)
    safe_keys = jnp.where(
        counts.reshape(-1, *[1] * (keys.ndim - 1)), keys, keys[jnp.argmax(counts)][None]
    )
    again = only_if(jnp.any(counts), lambda: draw(safe_keys, parameters), lane_share=1)
    # The loop's type varies over more devices than a result that was summed over them.
    if alike := tuple(set(varying_axes(again)) - set(varying_axes(results))):
        again = lax.pmean(again, alike)
    return with_derivative_of(again, results)


def _batched_like(inputs: PyTree, results: PyTree) -> PyTree:
    """Batches every result under any `vmap` of an input, as the second pass's loop does.

    JAX takes it for granted that a custom rule's results are batched as its function's are.
    """
    in_lanes = _true_in_each_lane(lax.stop_gradient(inputs))
    return jax.tree.map(lambda x: lax.select(vary_over(varying_axes(x), in_lanes), x, x), results)


@custom_vmap
def _true_in_each_lane(inputs: PyTree) -> jax.Array:
    return jnp.bool_(True)


@_true_in_each_lane.def_vmap
def _(size: int, batched: PyTree, inputs: PyTree) -> tuple[jax.Array, bool]:
    return lax.broadcast(_true_in_each_lane(inputs), (size,)), True


def with_safe_tables(fn: Closure) -> Closure:
    """Gives no derivative to the infinite entries of a table of logs that the draw picks from.

    In `log(table)[z]` the log is taken once for all the draws, so its slope is no draw's own.
    """
    picked: set[Any] = set()

    def inspect(equation: JaxprEqn, operands: list[Sources]) -> JaxprEqn | None:
        name = _name(equation)
        if name in _PICKS:
            which, tables = (operands[part] for part in _PICKS[name])
            if any(KEY in index for index in which):
                picked.update(*(table for table in tables if KEY not in table))
        if any(KEY in operand for operand in operands):
            return None
        return equation if name in _LOGS or (name in ("mul", "div") and any(operands)) else None

    follow_arguments(fn, inspect)
    if not picked:
        return fn

    def guard(equation: JaxprEqn) -> JaxprEqn:
        return wrapped(equation, _constant_where_infinite) if equation in picked else equation

    return Closure(rewritten(fn.traced, guard), fn.arrays)


def _name(equation: JaxprEqn) -> str:
    if equation.primitive.name == "custom_jvp_call":
        return equation.params["call_jaxpr"].jaxpr.debug_info.func_name
    return equation.primitive.name


def _constant_where_infinite(operation: Callable[..., PyTree], *operands: jax.Array) -> PyTree:
    (fixed,) = operation(*lax.stop_gradient(operands))
    is_infinite = jnp.isinf(fixed)
    (moving,) = operation(*(jnp.where(is_infinite, lax.stop_gradient(x), x) for x in operands))
    return [jnp.where(is_infinite, fixed, moving)]
