"""Splits a log joint into the terms of its sum, and proves which latents each can depend on.

The proof reads the program, and never tries values of θ or z. So no dependence can hide behind a
parameter of 0, a `where` or a saturated link. Only the data can rule one out, by an index, a mask
or a factor of 0. An operation that is not understood makes all its results depend on all it reads.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from ..tracing import PyTree
from .closures import Closure
from .dependence import CALLS, apply, scan_layout
from .mixing import ELEMENTWISE

T = TypeVar("T")

_REARRANGING = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "reduce_sum"}
# Each is a sum of the operands at these places, and its other operands are indices.
_LINEAR = {
    **dict.fromkeys(
        [*_REARRANGING, "slice", "concatenate", "stack", "unstack", "split", "tile", "pad"],
        slice(None),
    ),
    "cumsum": slice(None),
    "gather": slice(1),
    "dynamic_slice": slice(1),
    "dynamic_update_slice": slice(2),
    "scatter": slice(0, 3, 2),
    "scatter-add": slice(0, 3, 2),
}
_REDUCTIONS = {"reduce_max", "reduce_min", "reduce_prod", "reduce_and", "reduce_or", "argmax"}


class _Sum(NamedTuple):
    """An array, and if it is a sum, some arrays with the same grand total."""

    value: Any
    parts: tuple = ()

    @property
    def terms(self) -> tuple:
        return self.parts or (self.value,)


class _Reach(NamedTuple):
    """An array's value if the data fix it, and which of its entries the marked latents reach."""

    known: Any = None
    marks: Any = None


def as_terms(fn: Closure) -> Callable[..., jax.Array]:
    """A function of the same arguments, whose result is a vector that sums to that of `fn`."""

    def terms(*arguments: PyTree) -> jax.Array:
        inputs = [_Sum(x) for x in [*fn.arrays, *jax.tree.leaves(arguments)]]
        (total,) = _walk(fn.traced.jaxpr, inputs, _Sum, _split)
        dtype = jnp.result_type(total.value)
        return jnp.concatenate([jnp.ravel(x).astype(dtype) for x in total.terms])

    return terms


def as_reach(fn: Closure) -> Callable[..., jax.Array]:
    """For `fn(theta, z, row)`: which results may depend on the entries of z that are not 0."""

    def reach(theta: jax.Array, z: jax.Array, row: PyTree) -> jax.Array:
        closure, data = ([_Reach(x) for x in jax.tree.leaves(each)] for each in (fn.arrays, row))
        inputs = [*closure, _Reach(), _Reach(marks=z != 0), *data]
        (found,) = _walk(fn.traced.jaxpr, inputs, _Reach, _spread)
        return _marks(found, fn.traced.output.shape)

    return reach


def _walk(
    jaxpr: Jaxpr | ClosedJaxpr,
    inputs: Sequence[T],
    constant: Callable[[Any], T],
    step: Callable[[JaxprEqn, list[T]], list[T]],
) -> list[T]:
    found = dict(zip(jaxpr.invars, inputs, strict=True))
    found |= zip(jaxpr.constvars, map(constant, getattr(jaxpr, "consts", ())), strict=True)

    def read(atoms: Sequence[Any]) -> list[T]:
        return [constant(x.val) if isinstance(x, Literal) else found[x] for x in atoms]

    for equation in jaxpr.eqns:
        found |= zip(equation.outvars, step(equation, read(equation.invars)), strict=True)
    return read(jaxpr.outvars)


def _split(equation: JaxprEqn, operands: list[_Sum]) -> list[_Sum]:
    if equation.primitive.name == "jit":
        return _walk(equation.params["jaxpr"], operands, _Sum, _split)
    values = apply(equation, [x.value for x in operands])
    if len(values) > 1 or not values or not jnp.issubdtype(values[0].dtype, jnp.floating):
        return [_Sum(x) for x in values]
    return [_Sum(values[0], _parts(equation.primitive.name, operands, values[0]))]


def _parts(name: str, operands: list[_Sum], value: jax.Array) -> tuple:
    """To stop anywhere is valid. Finer terms only depend on fewer latents."""
    sizes = [jnp.size(x.value) for x in operands]
    if name == "reduce_sum":
        return operands[0].terms
    if name == "dot_general" and value.size == 1 and jnp.ndim(operands[0].value) == 1:
        return (operands[0].value * jnp.ravel(operands[1].value),)
    if not any(x.parts for x in operands):
        is_scalar_sum = name in ("add", "sub") and value.size == 1
        if not is_scalar_sum and name not in ("concatenate", "stack"):
            return ()
    first, last = operands[0], operands[-1]
    is_whole = set(sizes) == {value.size}
    if is_whole and name in (*_REARRANGING, "convert_element_type", "copy"):
        return first.parts
    if (is_whole and name == "add") or name in ("concatenate", "stack"):
        return sum((x.terms for x in operands), ())
    if is_whole and name in ("sub", "neg"):
        return (first.terms if name == "sub" else ()) + tuple(-x for x in last.terms)
    if name == "mul" and not first.parts:
        first, last = last, first
    if name in ("mul", "div") and first.parts and jnp.ndim(last.value) == 0:
        return tuple(x * last.value if name == "mul" else x / last.value for x in first.parts)
    if name == "select_n" and jnp.ndim(first.value) == 0:
        cases = enumerate(operands[1:])
        return tuple(jnp.where(first.value == i, x, 0) for i, case in cases for x in case.terms)
    return ()


def _spread(equation: JaxprEqn, operands: list[_Reach]) -> list[_Reach]:
    name, parameters = equation.primitive.name, equation.params
    if all(x.known is not None for x in operands):
        return [_Reach(x) for x in apply(equation, [x.known for x in operands])]
    if name in CALLS - {"shard_map"}:
        body = parameters["call_jaxpr" if "call_jaxpr" in parameters else "jaxpr"]
        return _walk(body, operands, _Reach, _spread)
    if all(x.marks is None for x in operands):
        return [_Reach()] * len(equation.outvars)
    shapes = [x.aval.shape for x in equation.outvars]  # type: ignore[attr-defined]
    anywhere = [x.marks.any() for x in operands if x.marks is not None]
    found = _exactly(equation, operands) or [reduce(jnp.logical_or, anywhere)] * len(shapes)
    return [_Reach(marks=jnp.broadcast_to(*each)) for each in zip(found, shapes, strict=True)]


def _exactly(equation: JaxprEqn, operands: list[_Reach]) -> list[jax.Array] | None:
    """The marks of the results, if the operation is understood."""
    name, parameters = equation.primitive.name, equation.params
    types: list[Any] = [x.aval for x in equation.invars]
    marks = [_marks(x, kind.shape) for x, kind in zip(operands, types, strict=True)]
    if name == "select_n" and operands[0].known is not None:
        return [lax.select_n(operands[0].known, *marks[1:])]
    if name in ("mul", "dot_general"):
        factors = [
            jnp.ones(kind.shape, bool) if x.known is None else jnp.asarray(x.known != 0)
            for x, kind in zip(operands, types, strict=True)
        ]
        product = _product(parameters.get("dimension_numbers"))
        return [product(marks[0], factors[1]) | product(factors[0], marks[1])]
    if name in ELEMENTWISE:
        return [reduce(jnp.logical_or, marks)]
    if name in _REDUCTIONS:
        return [marks[0].any(axis=parameters["axes"])]
    if name == "triangular_solve" and operands[0].marks is None:
        return [marks[1].any(axis=-2 if parameters["left_side"] else -1, keepdims=True)]
    if name == "scan":
        return _scanned(equation, operands, marks)
    if name in _LINEAR:
        is_float = jnp.issubdtype(types[0].dtype, jnp.floating)
        inputs = [x.known for x in operands]
        summed = marks[_LINEAR[name]]
        inputs[_LINEAR[name]] = [x.astype(types[0].dtype if is_float else float) for x in summed]
        if all(x is not None for x in inputs) and (is_float or "scatter" not in name):
            return [x != 0 for x in apply(equation, inputs)]
    return None


def _product(dimensions: Any) -> Callable[[jax.Array, jax.Array], jax.Array]:
    if dimensions is None:
        return jnp.logical_and
    return lambda a, b: lax.dot_general(1.0 * a, 1.0 * b, dimensions, precision="highest") != 0


def _scanned(equation: JaxprEqn, operands: list[_Reach], marks: list[jax.Array]) -> list[jax.Array]:
    parameters, (first, count) = equation.params, scan_layout(equation)
    body = parameters["jaxpr"]

    def step(carry: list[jax.Array], inputs: list[_Reach]) -> tuple[list, list]:
        carried = [_Reach(marks=x) for x in carry]
        found = _walk(body, [*operands[:first], *carried, *inputs], _Reach, _spread)
        results = [_marks(x, kind.shape) for x, kind in zip(found, body.out_avals, strict=True)]
        return results[:count], results[count:]

    settings = {"length": parameters["length"], "reverse": parameters["reverse"]}
    last, stacked = lax.scan(
        step, marks[first : first + count], operands[first + count :], **settings
    )
    return [*last, *stacked]


def _marks(value: _Reach, shape: tuple[int, ...]) -> jax.Array:
    return jnp.zeros(shape, bool) if value.marks is None else value.marks
