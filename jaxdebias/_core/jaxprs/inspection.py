"""Finds two slips that JAX passes in silence: an index out of range, and a narrowed float."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, Literal

from .closures import Closure, Traced, equations
from .dependence import rewritten, wrapped


def narrows_float64(traced: Traced) -> bool:
    """Whether it casts a float64 array to fewer bits."""
    return any(
        equation.primitive.name == "convert_element_type"
        and (source := equation.invars[0].aval).dtype == jnp.float64  # type: ignore[attr-defined]
        and not source.weak_type  # type: ignore[attr-defined]
        and jnp.issubdtype(equation.params["new_dtype"], jnp.floating)
        and equation.params["new_dtype"] != jnp.float64
        for equation in equations(traced.jaxpr)
    )


def with_stray_reads_changed(fn: Closure) -> Closure | None:
    """The function with another value for each read out of range, or None if it indexes nothing.

    Its result changes only if such a read counts. One with a stated `mode` is left alone.
    """
    return _changed(fn, _may_stray, _read)


def with_stray_sums_kept(fn: Closure) -> Closure | None:
    """The same for a term that is added at an index out of range, which JAX drops.

    Sums of integers are left alone: `nonzero`, `repeat` and `tril_indices` drop some on purpose.
    """
    return _changed(fn, _adds_floats, _add_to_nearest)


def _adds_floats(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "scatter-add" and jnp.issubdtype(
        equation.outvars[0].aval.dtype,  # type: ignore[attr-defined]
        jnp.inexact,
    )


def _changed(fn: Closure, is_chosen: Callable[[JaxprEqn], bool], other: Callable) -> Closure | None:
    if not any(map(is_chosen, equations(fn.traced.jaxpr))):
        return None

    def change(equation: JaxprEqn) -> JaxprEqn:
        return wrapped(equation, partial(other, equation)) if is_chosen(equation) else equation

    return Closure(rewritten(fn.traced, change), fn.arrays)


def _add_to_nearest(equation: JaxprEqn, _: Callable, *operands: jax.Array) -> list[jax.Array]:
    table, places, terms = operands
    return [
        lax.scatter_add(table, places, terms, equation.params["dimension_numbers"], mode="clip")
    ]


def _may_stray(equation: JaxprEqn) -> bool:
    if equation.primitive.name == "dynamic_slice":
        return not all(isinstance(start, Literal) for start in equation.invars[1:])
    if equation.primitive.name != "gather":
        return False
    mode, fill = equation.params["mode"], equation.params["fill_value"]
    fills_with_nan = mode == lax.GatherScatterMode.FILL_OR_DROP and fill != fill
    return fills_with_nan or mode == lax.GatherScatterMode.PROMISE_IN_BOUNDS


def _read(
    equation: JaxprEqn, operation: Callable[..., list], table: jax.Array, *indices: jax.Array
) -> list[jax.Array]:
    (found,), sizes = operation(table, *indices), equation.params["slice_sizes"]
    if not jnp.issubdtype(found.dtype, jnp.number):
        return [found]
    if equation.primitive.name == "gather":
        numbers, none = equation.params["dimension_numbers"], jnp.zeros(table.shape, bool)
        strays = lax.gather(none, indices[0], numbers, sizes, mode="fill", fill_value=True)
    else:
        limits = zip(indices, table.shape, sizes, strict=True)
        strays = jnp.array([(i < 0) | (i > length - size) for i, length, size in limits]).any()
    return [jnp.where(strays, jnp.nan_to_num(found) + 1, found)]
