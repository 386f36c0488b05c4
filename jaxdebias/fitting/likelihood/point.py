"""A value of the parameters, and the natural scale of each there, whatever its units."""

import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._core.tracing import PyTree

if TYPE_CHECKING:
    from .protocol import Likelihood

# A variance inflation past which a parameter lies on a ridge, and its size in standard errors if
# that ridge is straight: enough that its error is not wide.
_COLLINEAR, _RIDGE_SIZE = 10.0, 5.0


class QuickEstimate(NamedTuple):
    """For each row, from a few draws: its log density, its gradients in θ, and their typical sizes.

    `errors` are those of the gradients' totals, where the draws may jump as θ moves.
    """

    log_densities: np.ndarray
    gradients: np.ndarray
    magnitudes: np.ndarray
    errors: np.ndarray

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.log_densities).all() and np.isfinite(self.gradients).all())


@dataclass(eq=False)
class Point:
    """Parameters, with whatever each row needs for its draws there, and their natural scales."""

    likelihood: "Likelihood" = field(repr=False)
    theta: np.ndarray
    state: PyTree = ()
    # What the source needs for a quick estimate at the point, and to place another near it.
    guide: PyTree = ()
    # Whether it was made ready with what another point had found.
    is_borrowed: bool = False
    _is_curved: dict[int, bool] = field(default_factory=dict, init=False, repr=False)

    def with_state(
        self, state: PyTree, guide: PyTree = None, *, is_borrowed: bool = False
    ) -> "Point":
        """The same parameters with other draws. What is known of their scales is kept."""
        other = copy.copy(self)
        other.state, other.guide, other.is_borrowed = state, guide or self.guide, is_borrowed
        return other

    @cached_property
    def quick(self) -> QuickEstimate:
        return self.likelihood.quick_estimate(self.theta, self.guide)

    @cached_property
    def spans(self) -> np.ndarray:
        """How far each parameter must move to change a row's log density by its own size."""
        log_densities, gradients = np.abs(self.quick.log_densities), self.quick.magnitudes
        # Weighted by the gradients, so that the rows that a parameter is absent from do not count.
        spans = np.maximum(log_densities, 1) @ gradients / (gradients**2).sum(axis=0)
        return np.where(spans > 0, spans, np.inf)

    @cached_property
    def units(self) -> np.ndarray:
        """1, which suits a log or a logit, or more where the log density is quadratic that far."""
        units = np.ones(len(self.theta))
        for index in np.flatnonzero((self.spans > 256) & (self.spans < np.inf)).tolist():
            steps = self.spans[index] / np.array([16, 256])
            units[index] = 4 * next((h for h in steps if self._is_quadratic(index, h)), 0.25)
        return units

    @property
    def sizes(self) -> np.ndarray:
        """A scale for each parameter, for where the data give none."""
        return np.maximum(np.abs(self.theta), np.maximum(self.units, self.likelihood.ridge_sizes))

    def smooth_sizes(self, lengths: np.ndarray) -> np.ndarray:
        """The sizes, but the unit for a parameter whose curvature changes within its size.

        A log is far from 0 only by the data's units. To tell takes quick estimates, which are
        spared where the `lengths` in question are short anyway.
        """
        sizes, least = self.sizes, np.maximum(self.units, self.likelihood.ridge_sizes)
        for index in np.flatnonzero((lengths > least / 4) & (sizes > 1.2 * least)).tolist():
            if index not in self._is_curved:
                self._is_curved[index] = not self._is_quadratic(index, sizes[index] / 4)
            sizes[index] = least[index] if self._is_curved[index] else sizes[index]
        return sizes

    def ridge_sizes(self, covariance: np.ndarray, inflation: np.ndarray) -> np.ndarray:
        """Sizes for the parameters whose errors are wide only along a straight ridge, or else 0.

        Beside a covariate such as a year, an intercept's error may be hundreds, and the log density
        is still quadratic over that. `inflation` is each variance over that with the others held.
        """
        stderr, sizes = np.sqrt(np.diag(covariance)), np.zeros(len(self.theta))
        for index in np.flatnonzero((inflation > _COLLINEAR) & (stderr > self.units / 4)):
            falls = [self._fall(side * covariance[index] / stderr[index]) for side in (1, -1)]
            # Over one standard error, each is at least 1 on a parabola.
            if all(fall > max(*falls, 1) / 2 for fall in falls):
                sizes[index] = _RIDGE_SIZE * stderr[index]
        return sizes

    def is_wide(self, stderr: np.ndarray) -> np.ndarray:
        """Whether the likelihood may be far from quadratic within each of these errors."""
        return stderr > self.smooth_sizes(stderr) / 4

    @property
    def fine_steps(self) -> np.ndarray:
        """Steps for differences: clear of rounding, and too short to see any curvature."""
        eps = self.likelihood.eps
        steps = eps ** (1 / 3) * np.minimum(self.spans, self.units)
        moved = self.theta + np.maximum(steps, 1e3 * eps * np.abs(self.theta))
        return self.likelihood.rounded(moved) - self.theta

    @cached_property
    def rounding(self) -> float:
        """The rounding error of the log-likelihood, in nats."""
        return self.likelihood.rounding(self)

    def _fall(self, step: np.ndarray) -> float:
        """Of the log density's slope along a step, from here to its end."""
        found = self.likelihood.quick_estimate(self.theta + step, self.guide)
        return self.likelihood.rows.weights @ (self.quick.gradients - found.gradients) @ step

    def _is_quadratic(self, index: int, step: float) -> bool:
        """Whether the curvature is the same a step ahead and behind as here, within its noise."""

        def curvature(step: float) -> tuple[float, float]:
            theta = self.theta + step * (np.arange(len(self.theta)) == index)
            found = (
                self.likelihood.quick_estimate(theta, self.guide).gradients - self.quick.gradients
            )
            return found[:, index].sum() / step, 4 * self.quick.errors[index] / abs(step)

        def agree(first: tuple[float, float], second: tuple[float, float], share: float) -> bool:
            return abs(first[0] - second[0]) < share * abs(first[0]) + first[1] + second[1] < np.inf

        near, ahead = curvature(step / 16), curvature(step)
        return (
            agree(near, ahead, 1 / 4)
            and agree(near, behind := curvature(-step), 1 / 4)
            and agree(ahead, behind, 2 / 3)
        )
