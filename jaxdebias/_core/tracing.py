"""Makes explicit what a function closes over, so that it can be batched and differentiated."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, subjaxprs

PyTree = Any


@dataclass(frozen=True, eq=False)
class Traced:
    """A traced function that takes its closure's arrays as its first argument."""

    jaxpr: Jaxpr
    output: PyTree

    def __call__(self, closure: list[jax.Array], *args: PyTree) -> PyTree:
        leaves = jax.core.eval_jaxpr(self.jaxpr, closure, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(self.output), leaves)

    def ignores_arguments(self) -> bool:
        """Whether it reads only its closure."""
        read = [atom for equation in self.jaxpr.eqns for atom in equation.invars]
        return not any(atom is argument for atom in read for argument in self.jaxpr.invars)

    def uses(self, primitive: str) -> bool:
        """Whether the named primitive occurs, at any depth."""
        return any(
            equation.primitive.name == primitive
            for jaxpr in _nested(self.jaxpr)
            for equation in jaxpr.eqns
        )


def trace(fn: Callable[..., PyTree], *args: PyTree) -> tuple[Traced, list[jax.Array]]:
    """Traces `fn` once, and returns it with the arrays that it closes over."""
    # A new function each time: JAX's trace cache would not see that a closure has changed.
    closed: ClosedJaxpr
    closed, output = jax.make_jaxpr(lambda *inputs: fn(*inputs), return_shape=True)(*args)
    return Traced(closed.jaxpr, output), list(closed.consts)


def _nested(jaxpr: Jaxpr) -> Iterator[Jaxpr]:
    yield jaxpr
    for inner in subjaxprs(jaxpr):
        yield from _nested(inner)
