"""Keeping the digits of the data.

JAX rounds float64 to float32 unless its 64-bit mode is on, and 10000000.1 then becomes 10000000.
So a call on such data turns the mode on for its own length, and returns NumPy arrays, which JAX
cannot round later. That is impossible inside `jit`, `vmap` or `grad`: there the data is rounded
if that is harmless, and refused if not. A TPU has no float64, so there such a call runs on the CPU.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._core import devices
from .._core.jaxprs.closures import trace
from .._core.layout import Layout, flatten
from .._core.sharding import shard_rows
from .._core.tracing import is_traced

T = TypeVar("T")

# The rounding that may be let pass, in standard errors of a column's mean.
_HARMLESS_ROUNDING = 0.1


def in_full_precision(compute: Callable[[Any], T], inputs: Any, traced: Callable[[], bool]) -> T:
    """Calls `compute(dtype)` with the widest float type that `inputs` need and can have.

    Args:
        compute: The calculation.
        inputs: A pytree of the arrays whose digits matter.
        traced: Says whether anything else that `compute` reads is traced.
    """
    leaves = jax.tree.leaves(inputs)
    if not any(_needs_float64(leaf) for leaf in leaves):
        return compute(jnp.float32)
    is_on = jax.dtypes.canonicalize_dtype(np.float64) == np.float64
    if is_on and devices.has_float64():
        return compute(jnp.float64)
    # Under `jit`, even an operation on constants gives a tracer.
    if is_traced([leaves, jax.lax.iota(jnp.int32, 1)]) or traced():
        return compute(jnp.float64 if is_on else jnp.float32)
    with jax.enable_x64(True), devices.on_cpu_if(not devices.has_float64()):
        return jax.device_get(compute(jnp.float64))


def on_tables(
    compute: Callable[[list[jax.Array]], T],
    samples: list[Any],
    traced: Callable[[], bool],
    others: Any = None,
) -> T:
    """Calls `compute` on a list of matrices, each made of the columns of one sample."""

    is_moved = not devices.has_float64()

    def with_type(dtype: Any) -> T:
        if dtype == jnp.float32:
            jax.tree.map(_refuse_collapse, samples)
        # Resampling and scatter matrices need whole columns, which explicit mesh axes would split.
        whole = jax.tree.map(
            lambda x: shard_rows(x, None) if isinstance(x, jax.Array) else x, samples
        )
        if not is_traced(whole) and dtype == jnp.float64 and is_moved:
            whole = jax.device_get(whole)
        return compute([flatten(columns, dtype, leading_axes=1) for columns in whole])

    return in_full_precision(with_type, (samples, others), traced)


def on_table(
    compute: Callable[[jax.Array, Layout], T],
    columns: Any,
    traced: Callable[[], bool],
    others: Any = None,
) -> T:
    """Calls `compute` on the columns joined as one matrix, and the layout of a row."""
    layout = Layout.of(columns, leading_axes=1)
    return on_tables(lambda tables: compute(tables[0], layout), [columns], traced, others)


def refuse_rounding(mean: Any, stderr: Any) -> None:
    """Raises if a mean, held on the host, would lose digits that matter in float32."""
    rounding = np.abs(mean) * np.finfo(np.float32).eps / 2
    if np.any((stderr > 0) & (rounding > _HARMLESS_ROUNDING * stderr)):
        raise ValueError(
            "data needs 64-bit floats: in 32 bits, rounding would show beside its standard error. "
            "Under jit, vmap or grad the precision cannot be raised. Call this outside them, turn "
            "on jax_enable_x64, or subtract a constant from the data."
        )


def reads_tracers(g: Callable[..., Any], layout: Layout, *arguments: Any) -> bool:
    """Whether `g(row, *arguments)` has a traced value in its arguments or its closure."""
    row = jax.ShapeDtypeStruct((layout.size,), jnp.float32)
    _, closure = trace(lambda flat: g(layout.unflatten(flat), *arguments), row)
    return is_traced((closure, arguments))


def split_origin(table: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Splits rows into an origin and offsets from it, which sum with little rounding.

    The origin is the point of each column's range nearest to zero, not its mean. So a constant
    column has offsets of exactly zero, and rows of zeros still average to exactly zero, where a
    ratio or a log must be seen to fail.
    """
    origin = jax.lax.stop_gradient(jnp.clip(0, table.min(axis=0), table.max(axis=0)))
    return origin, table - origin[None]


@jax.jit
def centre(table: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The mean of the rows, and their deviations from it."""
    origin, offsets = split_origin(table)
    shift = offsets.mean(axis=0)
    return origin + shift, offsets - shift[None]


def unit_of(magnitude: jax.Array) -> jax.Array:
    """A power of two near `magnitude`. Dividing by it is exact, and keeps squares in range."""
    info = jnp.finfo(magnitude.dtype)
    positive = jnp.clip(jax.lax.stop_gradient(magnitude), info.tiny, 1 / info.tiny)
    return jax.lax.reduce_precision(positive, exponent_bits=info.nexp, mantissa_bits=0)


def standardise(rows: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each column's deviations from its mean, in a unit near the largest, and that unit."""
    _, deviations = centre(rows)
    unit = unit_of(jnp.abs(deviations).max(axis=0))
    return deviations / unit[None], unit


@jax.jit
def standard_deviation(rows: jax.Array) -> jax.Array:
    """Of each column, with the divisor n − 1. It is exactly zero for a constant column."""
    deviations, unit = standardise(rows)
    return unit * jnp.sqrt(jnp.sum(deviations**2, axis=0) / (len(rows) - 1))


def _needs_float64(leaf: Any) -> bool:
    if jnp.issubdtype(leaf.dtype, jnp.floating):
        return leaf.dtype.itemsize > 4
    return isinstance(leaf, np.ndarray) or leaf.dtype != bool


def _refuse_collapse(column: Any) -> None:
    if isinstance(column, np.ndarray) and _needs_float64(column) and len(column) > 1:
        with np.errstate(all="ignore"):
            spread = (column - column[:1].astype(np.float64)).std(axis=0)
            refuse_rounding(column.mean(axis=0), spread / np.sqrt(len(column)))
