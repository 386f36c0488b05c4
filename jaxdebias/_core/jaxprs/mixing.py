"""Proves that a function of a batch treats each row on its own, whatever values it is given.

The function is traced for two sizes of batch, and the two programs are read side by side. An axis
whose length differs between them holds the rows. An equation keeps the rows apart only if it is
known to, and a number that differs between the programs depends on the size of the batch.
"""

import enum
import math
from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from ..tracing import PyTree, is_traced
from .closures import equations, trace
from .dependence import CALLS, CONTROL_FLOW, Sources, follow, labelled


class Mixing(enum.IntEnum):
    """What a result's row was computed from."""

    NONE = 0
    POSSIBLE = 1  # Other rows, the size of the batch, or something that is not understood.
    OF_WATCHED = 2  # Other rows of the watched input, for certain.


_ELEMENTWISE = """abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e
    cbrt ceil clamp complex conj convert_element_type copy cos cosh digamma div eq erf erf_inv erfc
    exp exp2 expm1 floor ge gt igamma igamma_grad_a igammac imag integer_pow is_finite le le_to
    lgamma log log1p logistic lt lt_to max min mul name ne neg nextafter not one_minus_square or
    polygamma pow real reduce_precision regularized_incomplete_beta rem round rsqrt select_n sign
    sin sinh sqrt square stop_gradient sub tan tanh xor zeta"""
# These cannot mix rows and still leave each result with one axis of rows.
_PLAIN_FROM_SHAPES = """argmax argmin broadcast_in_dim cholesky custom_linear_solve dot_general
    dynamic_slice dynamic_update_slice eigh lu lu_pivots_to_permutation qr reduce_and reduce_max
    reduce_min reduce_or reduce_prod reduce_sum slice split squeeze stack svd top_k transpose
    triangular_solve unstack"""
ELEMENTWISE = set(_ELEMENTWISE.split())
_HARMLESS = {*ELEMENTWISE, *_PLAIN_FROM_SHAPES.split()}
_RUNNING = {"cumlogsumexp", "cummax", "cummin", "cumprod", "cumsum", "rev", "sort"}


def _slides_along(parameters: Any, rank: int) -> list[int]:
    return [axis for axis, width in enumerate(parameters["window_dimensions"]) if width > 1]


# For each of these, the axes of its first operand or result along which it works.
_ALONG: dict[str, Callable[[Any, int], Any]] = {
    **dict.fromkeys(_RUNNING, lambda p, _: [p["axis"]]),
    **dict.fromkeys(("concatenate", "iota", "sort"), lambda p, _: [p["dimension"]]),
    **dict.fromkeys(("reduce_window_max", "reduce_window_min", "reduce_window_sum"), _slides_along),
    **dict.fromkeys(
        ("scatter", "scatter-add"), lambda p, _: p["dimension_numbers"].scatter_dims_to_operand_dims
    ),
    "gather": lambda p, _: p["dimension_numbers"].start_index_map,
    "rev": lambda p, _: p["dimensions"],
    "pad": lambda p, _: [axis for axis, each in enumerate(p["padding_config"]) if any(each)],
    "tile": lambda p, _: [axis for axis, times in enumerate(p["reps"]) if times > 1],
    "fft": lambda p, rank: range(rank - len(p["fft_lengths"]), rank),
    "conv_general_dilated": lambda p, _: p["dimension_numbers"].lhs_spec[1:],
}


def mixing_of(
    fn: Callable[[dict], PyTree], inputs_for: Callable[[int], dict], watched: Hashable, size: int
) -> PyTree:
    """The `Mixing` of each leaf of `fn(inputs)`.

    Args:
        fn: Takes a dict of pytrees.
        inputs_for: Gives that dict, or its types, for a number of rows.
        watched: A key of the dict.
        size: It is traced for this many rows, and one more. At least 2, since 1 broadcasts.
    """
    inputs = inputs_for(size), inputs_for(size + 1)
    (small, arrays), (large, others) = (trace(fn, each) for each in inputs)
    ours, theirs = list(equations(small.jaxpr)), list(equations(large.jaxpr))
    if len(arrays) != len(others) or list(map(_outline, ours)) != list(map(_outline, theirs)):
        return jax.tree.map(lambda _: Mixing.POSSIBLE, small.output)
    # JAX shares one jaxpr between equal calls, so an equation can stand in several places.
    twins = defaultdict(list)
    for equation, twin in zip(ours, theirs, strict=True):
        twins[id(equation)].append(twin)

    def inspect(equation: JaxprEqn, operands: list[Sources]) -> Mixing | None:
        is_watched = [watched in sources for sources in operands]
        return max(_judge(equation, x, is_watched, size) for x in twins[id(equation)]) or None

    pairs = zip(arrays, others, strict=True)
    closure: Any = [frozenset(() if _same(*pair) else {Mixing.POSSIBLE}) for pair in pairs]
    results = follow(small.jaxpr, closure + labelled(inputs[0]), inspect)
    worst = [max(set(Mixing) & sources, default=Mixing.NONE) for sources in results]
    return jax.tree.unflatten(jax.tree.structure(small.output), worst)


def _outline(equation: JaxprEqn) -> Hashable:
    atoms = [*equation.invars, *equation.outvars]
    return equation.primitive, [(isinstance(x, Literal), len(_shape(x))) for x in atoms]  # type: ignore[return-value]


def _judge(equation: JaxprEqn, twin: JaxprEqn, is_watched: list[bool], size: int) -> Mixing:
    name, parameters = equation.primitive.name, equation.params
    operands = list(zip(equation.invars, twin.invars, strict=True))
    results = list(zip(equation.outvars, twin.outvars, strict=True))
    if not all(_same(a.val, b.val) for a, b in operands if isinstance(a, Literal)):  # type: ignore[union-attr]
        return Mixing.POSSIBLE
    if name in CALLS | CONTROL_FLOW:
        return Mixing(parameters.get("length") != twin.params.get("length"))
    pairs = [*operands, *results]
    axes = [_row_axes(*pair) for pair in pairs]
    if not any(axes):
        return Mixing(name == "integer_pow" and parameters["y"] != twin.params["y"])
    is_regular = all(len(_row_axes(*pair)) <= 1 and _is_whole_rows(*pair, size) for pair in pairs)
    along = _ALONG[name](parameters, len(_shape(pairs[0][0]))) if name in _ALONG else ()
    crosses = any(axis in along for axis in axes[0])
    loses_rows = not all(axes[len(operands) :]) or (name == "slice" and not is_regular)
    if loses_rows or (crosses and name in _RUNNING):
        is_certain = any(each and own for each, own in zip(axes, is_watched, strict=False))
        return Mixing.OF_WATCHED if is_certain else Mixing.POSSIBLE
    if name == "reshape" and is_regular:
        before, after = (
            math.prod(_shape(x)[: own[0]]) for (x, _), own in zip(pairs, axes, strict=True)
        )
        return Mixing(before != after or parameters["dimensions"] is not None)
    return Mixing(crosses or not is_regular or not (name in _HARMLESS or name in _ALONG))


def _shape(atom: Any) -> tuple[int, ...]:
    return getattr(atom.aval, "shape", ())


def _row_axes(atom: Any, twin: Any) -> list[int]:
    lengths = zip(_shape(atom), _shape(twin), strict=True)
    return [axis for axis, (ours, theirs) in enumerate(lengths) if ours != theirs]


def _is_whole_rows(atom: Any, twin: Any, size: int) -> bool:
    """Whether each axis of rows has the same number of places for every row."""
    ours, theirs = _shape(atom), _shape(twin)
    return all(ours[i] * (size + 1) == theirs[i] * size for i in _row_axes(atom, twin))


def _same(ours: Any, theirs: Any) -> bool:
    """Whether a constant is the same for both sizes, or is one number throughout."""
    if ours is theirs:
        return True
    if is_traced((ours, theirs)) or jax.dtypes.issubdtype(
        jax.typeof(ours).dtype, jax.dtypes.extended
    ):
        return False
    if np.shape(ours) == np.shape(theirs):
        return np.array_equal(ours, theirs, equal_nan=True)
    return len(np.unique(np.append(ours, theirs))) == 1
