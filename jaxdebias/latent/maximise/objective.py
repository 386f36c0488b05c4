"""One data set's log-likelihood, on a rule of points round each row's Gaussian."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._core.jaxprs.bounded import with_bounded_loops
from ..._core.jaxprs.closures import Closure
from ..._core.tracing import PyTree
from ..density import Densities
from ..gaussian import Normal
from ..noise import is_far_out
from ..refine import settle_roughly
from ..rules import even_points

# A point so many nats below its row's best, and 3 more for each latent, is left out of the
# gradient. That may be undefined there, as where a sigmoid saturates.
_LOST = 17.0


class Objective(NamedTuple):
    key: jax.Array
    log_joint: Closure
    data: PyTree
    weights: jax.Array
    budget: int

    @classmethod
    def of(
        cls, key: jax.Array, log_joint: Closure, data: PyTree, weights: jax.Array, budget: int
    ) -> "Objective":
        """A row of weight 0 may hold anything, so one that counts takes its place."""
        places = jnp.where(weights != 0, jnp.arange(len(weights)), jnp.argmax(weights != 0))
        return cls(
            key, log_joint, jax.tree.map(lambda x: jnp.asarray(x)[places], data), weights, budget
        )

    def place(self, theta: jax.Array, near: Normal, *, is_guarded: bool = True) -> Normal:
        row = jax.tree.map(lambda x: x[0], self.data)
        at_theta = Closure.of(partial(self.log_joint, theta), near.centre[0], row)
        return settle_roughly(Densities(at_theta, self.data), near, is_guarded=is_guarded)

    def rows(
        self, theta: jax.Array, normal: Normal, shift: jax.Array | int
    ) -> tuple[jax.Array, PyTree]:
        """Each row's log-likelihood on the shifts with this number, and points for `gradient`."""
        (rows, size), dtype = normal.centre.shape, theta.dtype
        words = jax.random.bits(jax.random.fold_in(self.key, shift), (rows, 1, size), jnp.uint32)
        noise, log_weights = even_points(jnp.arange(self.budget), self.budget, words, dtype)
        points, log_weights = normal.at(noise), log_weights + normal.log_volume[:, None]
        bounded = with_bounded_loops(self.log_joint, self.log_joint)
        logs = self._map(bounded, theta, points)
        logs = jnp.where(jnp.isnan(logs) & is_far_out(noise), -jnp.inf, logs)
        is_lost = logs < logs.max(axis=1, keepdims=True) - _LOST - 3 * size
        best = jnp.take_along_axis(points, logs.argmax(axis=1)[:, None, None], axis=1)
        kept = (
            jnp.where(is_lost[..., None], best, points),
            jnp.where(is_lost, -jnp.inf, log_weights),
        )
        return jax.nn.logsumexp(logs + log_weights, axis=1) - math.log(self.budget), kept

    def gradient(self, theta: jax.Array, kept: PyTree) -> jax.Array:
        def total(theta: jax.Array, points: jax.Array, log_weights: jax.Array) -> jax.Array:
            logs = self._map(self.log_joint, theta, points) + log_weights
            return self.total(jax.nn.logsumexp(logs, axis=1))

        return with_bounded_loops(jax.grad(total), self.log_joint)(theta, *kept)

    def total(self, rows: jax.Array) -> jax.Array:
        return (self.weights * rows).sum(axis=-1)

    def rounding(self, rows: jax.Array) -> jax.Array:
        return 2 * jnp.finfo(rows.dtype).eps * self.total(jnp.abs(rows))

    def _map(self, fn: Callable, theta: jax.Array, points: jax.Array) -> jax.Array:
        return jax.vmap(jax.vmap(fn, (None, 0, None)), (None, 0, 0))(theta, points, self.data)
