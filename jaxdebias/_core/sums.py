"""Sums of draws, held relative to a scale so that log-weights near ±1000 are ordinary."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .tracing import PyTree


class Sums(NamedTuple):
    """What the estimators need to know of some draws. A draw that is not finite makes it NaN.

    Attributes:
        draws: The number of draws, as a float.
        log_scale: The log of the unit of `weight` and `values`. It carries no derivative.
        weight: The sum of the denominators: ΣX, ΣB, or the count for a function of a mean.
        values: The sum of the numerators: ΣXh, ΣA, ΣX for a function of a mean, or `()`.
        squares: The sum of the squared denominators, in the unit squared.
    """

    draws: jax.Array
    log_scale: jax.Array
    weight: jax.Array
    values: PyTree
    squares: jax.Array

    @property
    def all_zero(self) -> jax.Array:
        return self.weight == 0

    @property
    def ess(self) -> jax.Array:
        """The effective sample size: 0 if every draw is zero."""
        weight, squares = jax.lax.stop_gradient((self.weight, self.squares))
        return weight * (weight / jnp.where(self.all_zero, 1, squares))

    @property
    def log_mean(self) -> jax.Array:
        return self.log_scale + jnp.log(self.weight / self.draws)

    def total(self) -> "Sums":
        """Adds up sums that are stacked on the first axis and share one scale."""
        stacked = self.draws, self.weight, self.values, self.squares
        draws, weight, values, squares = jax.tree.map(lambda x: jnp.sum(x, axis=0), stacked)
        return Sums(draws, self.log_scale, weight, values, squares)

    def in_scale(self, log_scale: jax.Array) -> "Sums":
        """The same sums in another unit."""
        # The scale of zeros is arbitrary: it must not turn them into 0 × inf.
        change = jnp.where(
            self.all_zero,
            jnp.minimum(self.log_scale - log_scale, np.log(jnp.finfo(log_scale.dtype).max) // 1),
            self.log_scale - log_scale,
        )
        factor = jnp.exp(change)
        weight, values = scaled((self.weight, self.values), factor)
        return Sums(self.draws, log_scale, weight, values, self.squares * factor * factor)

    def merge(self, other: "Sums") -> "Sums":
        """The sums of both sets of draws."""
        is_larger = ~other.all_zero & (self.all_zero | (other.log_scale > self.log_scale))
        log_scale = jnp.where(is_larger, other.log_scale, self.log_scale)
        merged = jax.tree.map(jnp.add, self.in_scale(log_scale), other.in_scale(log_scale))
        return merged._replace(log_scale=log_scale)


def scaled(tree: PyTree, factor: jax.Array) -> PyTree:
    """Multiplies every leaf by `factor`, whose axes are the leaves' first axes."""
    return jax.tree.map(lambda leaf: leaf * aligned(factor, leaf), tree)


def aligned(array: jax.Array, leaf: jax.Array) -> jax.Array:
    """Appends axes to `array` so that it broadcasts against the first axes of `leaf`."""
    return jnp.expand_dims(array, range(jnp.ndim(array), jnp.ndim(leaf)))


def select(condition: jax.Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    """`jnp.where` over two pytrees, for a scalar condition."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
