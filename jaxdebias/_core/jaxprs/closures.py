"""Makes explicit what a function closes over, so that it can be batched and differentiated."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxprs_in_params, subjaxprs

from ..tracing import PyTree

_REDUCTIONS = ("reduce_max", "reduce_min", "reduce_prod", "reduce_sum", "sort", "argmax", "argmin")
_GUESSED_STEPS = 30
# The work for each result, of primitives that hide a loop or a call to Python.
_DEAR = dict.fromkeys(("random_gamma", "pure_callback"), 10_000) | dict.fromkeys(
    ("igamma", "igammac", "regularized_incomplete_beta", "accumulate"), 300
)


@dataclass(frozen=True, eq=False)
class Traced:
    """A traced function that takes its closure's arrays as its first argument."""

    jaxpr: Jaxpr
    output: PyTree

    def __call__(self, closure: list[jax.Array], *args: PyTree) -> PyTree:
        leaves = jax.core.eval_jaxpr(self.jaxpr, [], *closure, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(self.output), leaves)

    def uses(self, *primitives: str) -> bool:
        """Whether any of the named primitives occurs, at any depth."""
        return any(equation.primitive.name in primitives for equation in equations(self.jaxpr))

    @property
    def reduces_one_number(self) -> bool:
        """Whether it takes the sum, the maximum or the like of an array with one element."""
        reductions = (each for each in equations(self.jaxpr) if each.primitive.name in _REDUCTIONS)
        return any(_size(each.invars[0]) == 1 for each in reductions)

    @property
    def numbers_read(self) -> int:
        """The size of its arguments and its closure."""
        return sum(map(_size, self.jaxpr.invars))

    @property
    def numbers_computed(self) -> int:
        """The size of all its intermediate results, with a loop's body counted once."""
        return sum(_size(result) for each in equations(self.jaxpr) for result in each.outvars)

    @property
    def work(self) -> int:
        """The same, with a loop's body counted for each step."""
        return _work(self.jaxpr)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Closure:
    """A user's function as a pytree of the arrays that it closes over. It is called as before."""

    traced: Traced = field(metadata={"static": True})
    arrays: list[jax.Array]

    @classmethod
    def of(cls, fn: Callable[..., PyTree], *args: PyTree) -> "Closure":
        """Traces `fn` for arguments of the types of `args`."""
        return cls(*trace(fn, *args))

    def __call__(self, *args: PyTree) -> PyTree:
        return self.traced(self.arrays, *args)


def trace(fn: Callable[..., PyTree], *args: PyTree) -> tuple[Traced, list[jax.Array]]:
    """Traces `fn` once, and returns it with the arrays that it closes over."""
    errors: list[Exception] = []

    # A new function each time: JAX's trace cache would not see that a closure has changed. And JAX
    # never frees a trace that an error cut short, which pins the type of each array that it read.
    def whole(*inputs: PyTree) -> PyTree:
        try:
            return fn(*inputs)
        except Exception as error:
            return errors.append(error)

    closed: ClosedJaxpr
    closed, output = jax.make_jaxpr(whole, return_shape=True)(*args)
    if errors:
        raise errors.pop()
    jaxpr = closed.jaxpr
    opened = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
    return Traced(opened, output), list(closed.consts)


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every equation, at any depth."""
    yield from jaxpr.eqns
    for inner in subjaxprs(jaxpr):
        yield from equations(inner)


def _work(jaxpr: Jaxpr) -> int:
    def of(equation: JaxprEqn) -> int:
        name, inner = equation.primitive.name, sum(map(_work, jaxprs_in_params(equation.params)))
        steps = {"scan": equation.params.get("length", 1), "while": _GUESSED_STEPS}.get(name, 1)
        return steps * inner + _DEAR.get(name, 1) * sum(map(_size, equation.outvars))

    return sum(map(of, jaxpr.eqns))


def _size(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))
