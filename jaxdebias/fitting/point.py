"""A value of the parameters, and the natural scale of each there, whatever its units."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._core.tracing import PyTree

if TYPE_CHECKING:
    from .likelihood import Likelihood


class Glance(NamedTuple):
    """For each row, from a few draws: its log density, its slopes in θ, and their typical sizes.

    `errors` are those of the slopes' totals, where the draws may jump as θ moves.
    """

    heights: np.ndarray
    slopes: np.ndarray
    magnitudes: np.ndarray
    errors: np.ndarray

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.heights).all() and np.isfinite(self.slopes).all())


@dataclass(eq=False)
class Point:
    """Parameters, with whatever each row needs for its draws there, and their natural scales."""

    likelihood: "Likelihood" = field(repr=False)
    theta: np.ndarray
    state: PyTree = ()
    # What the source needs to glance at the point, and to place another near it.
    guide: PyTree = ()
    _bends: dict[int, bool] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def glance(self) -> Glance:
        return self.likelihood.glance(self.theta, self.guide)

    @cached_property
    def spans(self) -> np.ndarray:
        """How far each parameter must move to change a row's log density by its own size."""
        heights, slopes = np.abs(self.glance.heights), self.glance.magnitudes
        # Weighted by the slopes, so that the rows that a parameter is absent from do not count.
        spans = np.maximum(heights, 1) @ slopes / (slopes**2).sum(axis=0)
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
        return np.maximum(np.abs(self.theta), self.units)

    def smooth_sizes(self, lengths: np.ndarray) -> np.ndarray:
        """The sizes, but the unit for a parameter whose curvature changes within its size.

        A log is far from 0 only by the data's units. To tell takes glances, which are spared where
        the `lengths` in question are short anyway.
        """
        sizes = self.sizes
        for index in np.flatnonzero(
            (lengths > self.units / 4) & (sizes > 1.2 * self.units)
        ).tolist():
            if index not in self._bends:
                self._bends[index] = not self._is_quadratic(index, sizes[index] / 4)
            sizes[index] = self.units[index] if self._bends[index] else sizes[index]
        return sizes

    def is_wide(self, stderr: np.ndarray) -> np.ndarray:
        """Whether the likelihood may be far from quadratic within each of these errors."""
        return stderr > self.smooth_sizes(stderr) / 4

    @property
    def fine_steps(self) -> np.ndarray:
        """Steps for differences: clear of rounding, and too short to see a bend."""
        eps = self.likelihood.eps
        steps = eps ** (1 / 3) * np.minimum(self.spans, self.units)
        moved = self.theta + np.maximum(steps, 1e3 * eps * np.abs(self.theta))
        return self.likelihood.rounded(moved) - self.theta

    @cached_property
    def rounding(self) -> float:
        """The rounding error of the log-likelihood, in nats."""
        return self.likelihood.rounding(self)

    def _is_quadratic(self, index: int, step: float) -> bool:
        """Whether the curvature is the same a step ahead and behind as here, within its noise."""

        def bend(step: float) -> tuple[float, float]:
            theta = self.theta + step * (np.arange(len(self.theta)) == index)
            found = self.likelihood.glance(theta, self.guide).slopes - self.glance.slopes
            return found[:, index].sum() / step, 4 * self.glance.errors[index] / abs(step)

        def agree(first: tuple[float, float], second: tuple[float, float], share: float) -> bool:
            return abs(first[0] - second[0]) < share * abs(first[0]) + first[1] + second[1] < np.inf

        near, ahead = bend(step / 16), bend(step)
        return (
            agree(near, ahead, 1 / 4)
            and agree(near, behind := bend(-step), 1 / 4)
            and agree(ahead, behind, 2 / 3)
        )
