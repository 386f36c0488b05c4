"""The user's own sampler as a source of draws, and a check that its gradient is right."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core.tracing import PyTree
from . import precision
from .climb import Summit
from .curvature import Information, axes
from .kernels import lane_keys
from .likelihood import Draws, Likelihood
from .point import Glance, Point
from .pooling import Lanes, Pooled, Tally, binned, normalised
from .problems import listed
from .programs import WORTH_COMPILING, Model

SET_SIZE = 16
# For each fold. A filter whose log X has a variance of 1 needs some 30,000 runs in all.
_ASSURED_DRAWS = 2048
# Louis's identity takes p² numbers from every draw.
_MOST_FOR_LOUIS = 30
# Standard errors past which two estimates of one thing disagree.
_DISAGREE = 5

# Estimates a step behind a point, at it, and a step ahead, on common draws.
_Line = tuple[Pooled, Pooled, Pooled]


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
        while (is_zero := np.isneginf(first.found.rows[:, 0])).any() and sets.max() < 4096:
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
        if found is None or not found.is_finite:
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
        """Checks the gradient again, and the second derivative, which misses kinks, against it."""
        point, information, basis = summit.point, summit.information, axes(free)
        sets = -(-summit.draws.sets // 8)
        root = information.within(basis).root(np.diag((point.sizes[free] / 3) ** -2))
        steps = self.probe_length * (basis @ root).T
        lines = list(self._lines(point, steps, sets))
        if any(map(self._disagrees, lines, steps)):
            self.check(point, 2 * sets, information)
        if self.trusts_bends:
            self.trusts_bends = all(map(partial(_bends_alike, information), lines, steps))
            return self.trusts_bends
        return True

    def check(self, point: Point, sets: np.ndarray, information: Information | None = None) -> None:
        """Raises unless each slope adds up to the change in the log-likelihood itself."""
        lengths = np.minimum(point.sizes, point.spans) / 4
        if information:
            lengths = np.fmin(point.sizes / 2, np.abs(np.diag(information.matrix)) ** -0.5)
        wrong = np.arange(len(lengths))
        # A suspect is tried again on more draws, so that chance accuses none.
        for more in 1, 4:
            steps = np.diag(lengths)[wrong]
            wrong = wrong[list(map(self._disagrees, self._lines(point, steps, more * sets), steps))]
            if not wrong.size:
                return
        names = np.array(self.parameters.free_names)[wrong]
        raise ValueError(
            f"The gradient of log_weight in {listed(names)} disagrees with differences of its "
            "value, so a fit would be biased. The usual cause is a discrete draw z that depends on "
            "that parameter and lacks its score term: add log_p - jax.lax.stop_gradient(log_p) to "
            "log X, where log_p is the log of the chance of z. The same holds for a particle's "
            "ancestor."
        )

    def _lines(self, point: Point, steps: np.ndarray, sets: np.ndarray) -> Iterator[_Line]:
        middle = self.estimate(point, draws := self.fresh(sets))
        for step in steps:
            behind, ahead = (self.estimate(self.moved(point, s * step), draws) for s in (-1, 1))
            yield behind, middle, ahead

    def _disagrees(self, line: _Line, step: np.ndarray) -> bool:
        if not all(each.is_finite for each in line):
            return False
        # Simpson's rule. The trapezium's differs from it by more than its error.
        rule = np.column_stack([[1, 0, -1], np.outer([1, 4, 1], step) / 3])
        gap = sum(each.rows.sum(axis=0) @ row for each, row in zip(line, rule, strict=True))
        noise = sum(each.noise @ row for each, row in zip(line, rule, strict=True))
        slopes = np.array([each.means @ step for each in line])
        allowed = abs(slopes @ [1, -2, 1]) / 3 + 0.02 * np.abs(slopes).max() + 0.05
        # Where a few draws carry a row, the plug-in's own bias would be mistaken for a slip.
        variances = np.array([each.variances / self.rows.weights for each in line])
        allowed += np.where(variances > 10 * precision.UNEVEN * self.rows.weights, np.inf, 0).sum()
        return bool(abs(gap) > allowed + variances.sum() / 2 + _DISAGREE * np.linalg.norm(noise))


def _bends_alike(information: Information, line: _Line, step: np.ndarray) -> bool:
    """Whether the slope falls along the line as the information says."""
    behind, _, ahead = line
    stated, fall = step @ information.matrix @ step, (behind.means - ahead.means) @ step / 2
    errors = (behind.noise - ahead.noise)[..., 1:] @ step / 2, step @ information.noise @ step
    return bool(abs(fall - stated) < 0.15 * stated + 3.5 * math.hypot(*map(np.linalg.norm, errors)))
