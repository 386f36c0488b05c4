"""The user's own sampler as a source of draws."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._core.tracing import PyTree
from ..likelihood.point import Point, QuickEstimate
from ..likelihood.pooling import Lanes, Tally, binned, normalised
from ..likelihood.protocol import Draws, Likelihood
from ..model.programs import WORTH_COMPILING, Model

SET_SIZE = 16
# For each fold. A filter whose log X has a variance of 1 needs some 30,000 runs in all.
_ASSURED_DRAWS = 2048
# Louis's identity takes p² numbers from every draw.
_MOST_FOR_LOUIS = 30


def draw(model: Model, lanes: Lanes, *, size: int, features: str | None) -> Tally:
    """A tally of X'/X, and for "hessians" of X''/X too, where the primes are derivatives in θ."""

    def derivatives(theta: jax.Array, key: jax.Array, row: PyTree) -> tuple[jax.Array, jax.Array]:
        def gradients(theta: jax.Array) -> tuple[jax.Array, PyTree]:
            log, gradient = jax.value_and_grad(model.fn)(theta, key, row)
            return gradient, (log, gradient)

        if features != "hessians":
            return gradients(theta)[1] if features else (model.fn(theta, key, row), theta[:0])
        hessian, (log, gradient) = jax.jacfwd(gradients, has_aux=True)(theta)
        return log, jnp.append(gradient, hessian + jnp.outer(gradient, gradient))

    folds = lanes.words.shape[1]
    keys = jax.vmap(lambda key: jax.random.split(key, folds * size))(lanes.keys())
    logs, found = (
        x.reshape(len(x), folds, size, *x.shape[2:]) for x in model.map(derivatives, keys)
    )
    found = jnp.where(jnp.isneginf(logs)[..., None], 0, found)
    logs, shares = normalised(logs)
    return Tally(logs, (shares[..., None] * found).sum(axis=2))


class Sampled(Likelihood):
    draw = staticmethod(draw)
    # Discrete draws jump as θ moves, so only a long probe stands out from their noise. At this
    # length, the change in curvature along it costs a wide standard error up to about 1%.
    name, probe_length, stderr_share, may_jump = "log_weight", 1.0, 0.7, True

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        # The search spends many single sets on quick estimates, so those of a filter are kept
        # small.
        is_dear = self.runner.work.mean() * SET_SIZE * self.folds > WORTH_COMPILING / 3
        self.size = SET_SIZE // 4 if is_dear else SET_SIZE
        self.assured_sets = _ASSURED_DRAWS // self.size
        self.set_work = self.runner.work * self.size * self.folds
        self.trusts_hessians = len(self.parameters.start) <= _MOST_FOR_LOUIS
        self._quick_draws = self.fresh()

    def place(self, theta: np.ndarray, near: Point | None = None) -> Point:
        return Point(self, self.rounded(theta))

    def tally(self, point: Point, draws: Draws, features: str | None) -> tuple[Tally, np.ndarray]:
        """A row whose draws are all zero gets some more, which are added to those."""
        tally, sets = super().tally(point, draws, features)
        for count in range(1, 3):
            extra = np.zeros_like(sets)
            extra[sets > 0] = 3 * sets[sets > 0] * (tally.logs == -np.inf).all(axis=1)
            if not extra.any():
                break
            more, extra = super().tally(
                point, Draws(draws.seed + count, extra, draws.folds), features
            )
            tally, sets = tally.extended(extra[sets > 0] > 0, more), sets + extra
        return tally, sets

    def quick_estimate(self, theta: np.ndarray, guide: PyTree) -> QuickEstimate:
        found = self.estimate(self.place(theta), self._quick_draws)
        both = np.array([found.rows, np.linalg.norm(found.noise, axis=1)])
        # A row whose few draws are all zero says nothing of the scales.
        rows, noise = np.where(np.isneginf(found.rows[:, :1]), 0, both / self.rows.weights[:, None])
        errors = np.linalg.norm(noise[:, 1:], axis=0)
        return QuickEstimate(rows[:, 0], rows[:, 1:], np.hypot(rows, noise)[:, 1:], errors)

    def direct_information(self, point: Point, draws: Draws) -> tuple[Any, Any, Any] | None:
        """By Louis's identity, if JAX can differentiate the sampler twice."""
        if not self.trusts_hessians:
            return None
        try:
            found = self.estimate(point, draws, "hessians")
        except (TypeError, ValueError, NotImplementedError):
            found = None
        # A row with no draw but zeros, as at a poor start, has features of 0 and adds nothing.
        if found is None or not np.isfinite(found.rows[:, 1:]).all():
            self.trusts_hessians = False
            return None
        count, weights = len(point.theta), self.rows.weights[:, None]
        scores, hessians = np.split(found.rows[:, 1:], [count], axis=1)
        in_scores, in_hessians = np.split(found.noise[..., 1:], [count], axis=2)
        # The square of a noisy score is too large by its variance.
        excess = np.tensordot(in_scores / weights[..., None], in_scores, ((0, 1), (0, 1)))
        matrix = scores.T @ (scores / weights) - excess - hessians.sum(axis=0).reshape(count, count)
        cross = in_scores[..., None] * (scores / weights)[:, None, None]
        return (
            matrix,
            binned(cross + cross.mT - in_hessians.reshape(cross.shape)),
            binned(in_scores),
        )

    def information_cost(self, free: np.ndarray) -> float:
        return 1 + len(free) / 3 if self.trusts_hessians else super().information_cost(free)
