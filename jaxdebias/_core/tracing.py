"""Makes explicit what a function closes over, so that it can be batched and differentiated."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, subjaxprs

PyTree = Any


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
    # A new function each time: JAX's trace cache would not see that a closure has changed.
    closed: ClosedJaxpr
    closed, output = jax.make_jaxpr(lambda *inputs: fn(*inputs), return_shape=True)(*args)
    jaxpr = closed.jaxpr
    opened = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
    return Traced(opened, output), list(closed.consts)


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every equation, at any depth."""
    yield from jaxpr.eqns
    for inner in subjaxprs(jaxpr):
        yield from equations(inner)
