"""An estimate's gradient as a combination of numbered draws, and how to keep only a few of them.

The gradient of a log is estimated by Σ c_i ∇log X_i, with coefficients that sum to 1 and are known
after a forward pass. Keeping draw i with chance π_i, and weighting it by c_i / π_i, leaves the mean
as it is. The kept draws are made again from their numbers, so the forward pass stores nothing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .draws import Draw, Sampler
from .sums import scaled
from .tracing import PyTree

# Rounds of looking for draws that are heavy enough to keep for certain. Any number is unbiased.
_ROUNDS = 2
# Up to this many comparisons, making them all is faster than a binary search.
_MOST_COMPARISONS = 2**13


class Combination(NamedTuple):
    """Coefficients, and the numbers of their draws. Even a coefficient of 0 has a real draw."""

    numbers: jax.Array
    coefficients: jax.Array

    def join(self, other: "Combination") -> "Combination":
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), self, other)

    def draw(self, sampler: Sampler) -> Draw:
        return sampler.at(self.numbers, self.coefficients != 0)

    def surrogate(self, draws: Draw) -> jax.Array:
        """Σ c_i log X_i, whose derivative is the estimate of the gradient."""
        return jnp.sum(self.coefficients * _finite_log_weight(draws))

    def weighted_sums(self, draws: Draw) -> tuple[PyTree, jax.Array]:
        """Σ (c_i / X_i) (X_i h_i, X_i), where only the second factor has a derivative."""
        log_weight = _finite_log_weight(draws)
        weights = self.coefficients * jnp.exp(log_weight - lax.stop_gradient(log_weight))
        return jax.tree.map(lambda x: jnp.sum(x, axis=0), (scaled(draws.values, weights), weights))

    def thinned(self, count: int, uniform: jax.Array) -> "Combination":
        """`count` draws, by systematic sampling with π_i = min(1, λ |c_i|).

        The two signs get whole numbers of places, so the coefficients' sum stays exact, and what
        the draws' gradients have in common adds no noise. One place cannot be split like that.
        """
        sizes = jnp.maximum(jnp.stack([self.coefficients, -self.coefficients]), 0)
        masses = jnp.sum(sizes, axis=1, keepdims=True)
        places = count * masses / jnp.sum(masses)
        if count > 1:
            negative = jnp.clip(jnp.round(places[1]), jnp.sign(masses[1]), count - 1)
            places = jnp.stack([count - negative, negative])

        # The margin leaves the other draws at least one place, however the sums round.
        is_certain, free, rest = jnp.zeros(sizes.shape, bool), places, masses
        for _ in range(_ROUNDS):
            is_certain |= free * sizes > 1.001 * rest
            free = places - jnp.sum(is_certain, axis=1, keepdims=True, dtype=places.dtype)
            rest = jnp.sum(jnp.where(is_certain, 0, sizes), axis=1, keepdims=True)
        # If every draw is certain, the places left over go to them again.
        again = places / jnp.maximum(places - free, 1)
        chances = jnp.where(is_certain, jnp.where(rest == 0, again, 1), free * _over(sizes, rest))
        weights = _over(sizes, chances) * jnp.array([[1], [-1]], sizes.dtype)
        picks = systematic(chances.ravel(), count, uniform)
        return Combination(self.numbers[picks % self.numbers.size], weights.ravel()[picks])


def systematic(sizes: jax.Array, count: int, uniform: jax.Array) -> jax.Array:
    """`count` evenly spaced indices, each as often on average as its share of `sizes` says."""
    ends = jnp.cumsum(sizes)
    positions = (jnp.arange(count, dtype=sizes.dtype) + uniform) * (ends[-1] / count)
    method = "compare_all" if count * sizes.size <= _MOST_COMPARISONS else "scan"
    return jnp.searchsorted(ends[:-1], positions, method=method).astype(jnp.int32)


def _over(numerator: jax.Array, denominator: jax.Array) -> jax.Array:
    return numerator / jnp.where(denominator == 0, 1, denominator)


def _finite_log_weight(draws: Draw) -> jax.Array:
    return jnp.where(jnp.isneginf(draws.log_weight), 0, draws.log_weight)
