"""The user's own sampler as a source of draws."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core.tracing import PyTree
from . import consistency
from .climb import Summit
from .kernels import lane_keys
from .likelihood import Draws, Likelihood
from .point import Glance, Point
from .pooling import Lanes, Tally, binned, normalised
from .programs import WORTH_COMPILING, Model

SET_SIZE = 16
# For each fold. A filter whose log X has a variance of 1 needs some 30,000 runs in all.
_ASSURED_DRAWS = 2048
# Louis's identity takes p² numbers from every draw.
_MOST_FOR_LOUIS = 30


def draw(model: Model, lanes: Lanes, *, folds: int, size: int, features: str | None) -> Tally:
    """A tally of X'/X, and for "bends" of X''/X too, where the primes are derivatives in θ."""

    def derivatives(theta: jax.Array, key: jax.Array, row: PyTree) -> tuple[jax.Array, jax.Array]:
        def slopes(theta: jax.Array) -> tuple[jax.Array, PyTree]:
            log, slope = jax.value_and_grad(model.fn)(theta, key, row)
            return slope, (log, slope)

        if features != "bends":
            return slopes(theta)[1] if features else (model.fn(theta, key, row), theta[:0])
        bend, (log, slope) = jax.jacfwd(slopes, has_aux=True)(theta)
        return log, jnp.append(slope, bend + jnp.outer(slope, slope))

    keys = jax.vmap(lambda key: jax.random.split(key, folds * size))(lane_keys(lanes))
    logs, found = (
        x.reshape(len(x), folds, size, *x.shape[2:]) for x in model.map(derivatives, keys)
    )
    found = jnp.where(jnp.isneginf(logs)[..., None], 0, found)
    logs, shares = normalised(logs)
    return Tally(logs, (shares[..., None] * found).sum(axis=2))


class Sampled(Likelihood):
    draw = staticmethod(draw)
    # Discrete draws jump as θ moves, so only a long probe stands out from their noise.
    name, probe_length, stderr_share, may_jump = "log_weight", 0.7, 0.7, True

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        # The search spends many single sets on glances, so those of a filter are kept small.
        is_dear = self.runner.work.mean() * SET_SIZE * self.folds > WORTH_COMPILING / 3
        self.size = SET_SIZE // 4 if is_dear else SET_SIZE
        self.assured_sets = _ASSURED_DRAWS // self.size
        self.set_work = self.runner.work * self.size * self.folds
        self.trusts_bends = len(self.parameters.start) <= _MOST_FOR_LOUIS
        self._glance_draws = self.fresh()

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
            more, extra = super().tally(point, Draws(draws.seed + count, extra), features)
            tally, sets = tally.extended(extra[sets > 0] > 0, more), sets + extra
        return tally, sets

    def first_summit(self) -> Summit:
        """The start, on enough draws for every row to have some that are not zero."""
        point, sets = self.place(self.parameters.start), np.ones(len(self.rows), int)
        self.estimate(point, self.fresh(), None)
        try:
            first = Summit.at(point)
        except (TypeError, ValueError, NotImplementedError) as error:
            raise TypeError(
                "fit_sampler needs the derivative of log_weight in the parameters, and JAX cannot "
                "take it. If a simulator outside JAX makes the draws, run it at parameters that "
                "are held still, and weight each draw by a density that is written in JAX. "
                "Otherwise maximise jd.log_likelihood by a search that needs no gradient."
            ) from error
        while (is_zero := np.isneginf(first.found.rows[:, 0])).any() and sets.max() < 256:
            sets = np.where(is_zero, 16 * sets, sets)
            draws = self.fresh(sets)
            first = first._replace(found=self.estimate(point, draws), draws=draws)
        return first

    def glance(self, theta: np.ndarray, guide: PyTree) -> Glance:
        found = self.estimate(self.place(theta), self._glance_draws)
        both = np.array([found.rows, np.linalg.norm(found.noise, axis=1)])
        # A row whose few draws are all zero says nothing of the scales.
        rows, noise = np.where(np.isneginf(found.rows[:, :1]), 0, both / self.rows.weights[:, None])
        errors = np.linalg.norm(noise[:, 1:], axis=0)
        return Glance(rows[:, 0], rows[:, 1:], np.hypot(rows, noise)[:, 1:], errors)

    def direct_information(self, point: Point, draws: Draws) -> tuple[Any, Any] | None:
        """By Louis's identity, if JAX can differentiate the sampler twice."""
        if not self.trusts_bends:
            return None
        try:
            found = self.estimate(point, draws, "bends")
        except (TypeError, ValueError, NotImplementedError):
            found = None
        # A row with no draw but zeros, as at a poor start, has features of 0 and adds nothing.
        if found is None or not np.isfinite(found.rows[:, 1:]).all():
            self.trusts_bends = False
            return None
        count, weights = len(point.theta), self.rows.weights[:, None]
        scores, bends = np.split(found.rows[:, 1:], [count], axis=1)
        in_scores, in_bends = np.split(found.noise[..., 1:], [count], axis=2)
        # The square of a noisy score is too large by its variance.
        excess = np.tensordot(in_scores / weights[..., None], in_scores, ((0, 1), (0, 1)))
        matrix = scores.T @ (scores / weights) - excess - bends.sum(axis=0).reshape(count, count)
        cross = in_scores[..., None] * (scores / weights)[:, None, None]
        return matrix, binned(cross + cross.mT - in_bends.reshape(cross.shape))

    def information_cost(self, free: np.ndarray) -> float:
        return 1 + len(free) / 3 if self.trusts_bends else super().information_cost(free)

    def confirms(self, summit: Summit, free: np.ndarray) -> bool:
        """Checks the gradient against the values, and the second derivative against that."""
        inputs = summit.point, summit.information, free
        consistency.check_maximum(*inputs, -(-summit.draws.sets // 16))
        if not self.trusts_bends:
            return True
        self.trusts_bends = consistency.bends_alike(*inputs, -(-summit.draws.sets // 8))
        return self.trusts_bends
