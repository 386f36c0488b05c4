"""What the integrators of a log joint share, and what they can tell of z."""

import abc
import math
from typing import Any

import numpy as np

from ...latent.gaussian import Array, namespace
from ...latent.rules import MOST_FOR_SOBOL
from ..likelihood.point import Point, QuickEstimate
from ..likelihood.pooling import Lanes
from ..likelihood.protocol import Likelihood
from ..model.programs import Batch
from . import modes


class UnsuitedError(Exception):
    """This integrator cannot be trusted on this model, and the next should take it."""


class LogJoint(Likelihood):
    """`latents` is the size of z. A fit that is flagged `may_do_better` on another integrator."""

    name, probe_length, stderr_share, words = "log_joint", 0.2, 0.3, MOST_FOR_SOBOL
    latents: int
    may_do_better = False

    @abc.abstractmethod
    def guess(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """The middle of each row's draws, and their standard deviations."""

    @abc.abstractmethod
    def for_posterior(self, point: Point, region: modes.Region | None = None) -> Point:
        """The point, fit for moments and draws. New rows are searched for modes in a `region`."""

    @abc.abstractmethod
    def weighted_draws(
        self, batch: Batch, point: Point, lanes: Lanes, wanted: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """One of the sets of z that make a pool of so many, (rows, n, d), and its log weights."""

    def moments(self, point: Point, found: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The posterior means and standard deviations, from the rows of an estimate of moments."""
        first, second = np.split(found[:, 1:] / self.rows.weights[:, None], 2, axis=1)
        return self.guess(point)[0] + first, np.sqrt(np.maximum(second - first**2, 0))

    def rounding(self, point: Point) -> float:
        """Over a fine step, any change that the gradients do not explain is rounding."""

        def unexplained(step: np.ndarray) -> float:
            found = self.quick_estimate(point.theta + step, point.guide)
            explained = (found.gradients + point.quick.gradients) @ step / 2
            gaps = np.nan_to_num(found.log_densities - point.quick.log_densities - explained)
            return abs(self.rows.weights @ gaps)

        measured = max(unexplained(point.fine_steps), unexplained(-point.fine_steps))
        return measured + super().rounding(point)


def few_points(pairs: int, latents: int) -> np.ndarray:
    """The same opposite pairs of standard normal points each time, for all rows."""
    half = np.random.default_rng(0).normal(size=(1, pairs, latents))
    return np.concatenate([half, -half], axis=1)


def far_corners(pairs: int, latents: int) -> np.ndarray:
    """Nine widths out in every coordinate at once. A density that is finite there has no edge."""
    return np.copysign(9, few_points(pairs, latents))


def quick_means(log_densities: Array, gradients: Array) -> tuple[Array, Array, Array]:
    """Of those, and of the gradients' sizes. Points beyond a wall or an edge are left out."""
    xp, count = namespace(log_densities), log_densities.shape[1]
    is_finite = xp.isfinite(log_densities)
    ranked = xp.sort(xp.where(is_finite, log_densities, -math.inf), axis=1)
    top, upper = ranked[:, -1:], ranked[:, -max(count // 4, 2), None]
    counts = (is_finite & (top - log_densities <= 30 * (1 + top - upper)))[..., None]
    found = (
        xp.where(counts, x, 0).sum(axis=1) / counts.sum(axis=1).astype(x.dtype)
        for x in (log_densities[..., None], gradients, xp.abs(gradients))
    )
    return next(found)[:, 0], next(found), next(found)


def as_quick_estimate(means: Any) -> QuickEstimate:
    return QuickEstimate._make([*means, np.zeros(means[1].shape[1])])
