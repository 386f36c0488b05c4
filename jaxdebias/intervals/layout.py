"""Pytrees as flat vectors: the formulas see matrices, and the user sees their own structure."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .sample_statistics import warn_of_sample_statistic

FlatFunction = Callable[[jax.Array], jax.Array]


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure and shapes of one row. It is hashable, so it can be static under `jit`."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: Any, leading_axes: int = 0) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(np.shape(leaf)[leading_axes:] for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def unflatten(self, flat: jax.Array) -> Any:
        """The pytree held in the last axis of `flat`. Other axes lead in every leaf."""
        edges = itertools.pairwise([0, *itertools.accumulate(map(math.prod, self.shapes))])
        leaves = [
            flat[..., start:stop].reshape(flat.shape[:-1] + shape)
            for (start, stop), shape in zip(edges, self.shapes, strict=True)
        ]
        return jax.tree.unflatten(self.structure, leaves)

    def __str__(self) -> str:
        return str(jax.tree.unflatten(self.structure, self.shapes))


def flatten(tree: Any, dtype: Any, leading_axes: int = 0) -> jax.Array:
    """Joins the leaves along one last axis, keeping the leading axes that they share."""
    leaves = [jnp.asarray(leaf, dtype) for leaf in jax.tree.leaves(tree)]
    blocks = [
        leaf.reshape(*leaf.shape[:leading_axes], math.prod(leaf.shape[leading_axes:]))
        for leaf in leaves
    ]
    return jnp.concatenate(blocks, axis=-1)


def flat_function(
    g: Callable[[Any], Any], layout: Layout, dtype: Any, *, of_means: bool = False
) -> tuple[FlatFunction, Layout]:
    """`g` as a map from vectors to vectors, and the layout of its result."""
    mean = layout.structure.unflatten(jax.ShapeDtypeStruct(shape, dtype) for shape in layout.shapes)
    # A new function each time: JAX's trace cache would not see that a closure has changed.
    program, result = jax.make_jaxpr(lambda mean: g(mean), return_shape=True)(mean)
    check_real_result("g", result)
    if of_means:
        warn_of_sample_statistic(g, program.jaxpr, mean)
    return lambda flat: flatten(g(layout.unflatten(flat)), dtype), Layout.of(result)


def check_real_result(name: str, result: Any) -> None:
    leaves = jax.tree.leaves(result)
    if not leaves:
        raise TypeError(f"{name} must return a number or an array, but it returned {result!r}.")
    for leaf in leaves:
        if not is_real(leaf.dtype):
            raise TypeError(f"{name} must return real numbers, but it returned {leaf.dtype}.")


def is_real(dtype: Any) -> bool:
    return any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_))
