"""The information matrix, from differences of gradients on common draws.

Differences need no second derivative, and they see the curvature at a kink, which automatic
differentiation misses. They are taken along directions that whiten the last estimate, so they cope
with any units and with nearly collinear parameters.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .likelihood import Draws
from .point import Point
from .pooling import Pooled, binned
from .precision import room

# The limit of a probe, as a share of a parameter's size and for each standard error of its length.
_LONGEST_PROBE = 0.25
_MOST_SHORTENINGS = 8


class Information(NamedTuple):
    """Minus the Hessian, which is zero where a parameter is held, and the parameters' sizes.

    The sum of squares of `noise`, over its first axis, is the variance of `matrix`.
    """

    matrix: np.ndarray
    sizes: np.ndarray
    noise: np.ndarray | None = None

    def spectrum(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Eigenvalues and eigenvectors in units that give a diagonal near one, and those units."""
        units = (np.abs(np.diag(self.matrix)) + self.sizes**-2) ** -0.5
        return *np.linalg.eigh(self.matrix * np.outer(units, units)), units

    def within(self, basis: np.ndarray) -> "Information":
        """For moves along the columns of `basis` alone."""
        sizes = 1 / np.abs(basis / self.sizes[:, None]).max(axis=0)
        return Information(basis.T @ self.matrix @ basis, sizes)

    def mixed(self, other: "Information", share: float) -> "Information":
        """The weighted mean of two independent estimates."""
        assert self.noise is not None
        assert other.noise is not None
        matrix = self.matrix + share * (other.matrix - self.matrix)
        return Information(matrix, self.sizes, (1 - share) * self.noise + share * other.noise)

    def root(self, floor: np.ndarray | float = 1e-8) -> np.ndarray:
        """B with B Bᵀ the inverse, once the eigenvalues' signs are dropped and `floor` is added.

        A number as `floor` is in units of the sizes.
        """
        values, vectors, units = self.spectrum()
        floor = np.diag(floor / self.sizes**2) if np.ndim(floor) == 0 else floor
        matrix = (vectors * np.abs(values)) @ vectors.T / np.outer(units, units) + floor
        units = np.diag(matrix) ** -0.5
        values, vectors = np.linalg.eigh(matrix * np.outer(units, units))
        return units[:, None] * (vectors / np.sqrt(np.maximum(values, 1e-15))) @ vectors.T

    def covariance(self, basis: np.ndarray, floor: float = 1e-8) -> np.ndarray:
        """However poor the information."""
        if not basis.size:
            return np.zeros_like(self.matrix)
        root = basis @ self.within(basis).root(floor)
        return root @ root.T

    def stderr(self, basis: np.ndarray) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance(basis)))

    def errors(self, free: np.ndarray) -> np.ndarray:
        """The relative Monte Carlo error of each standard error."""
        covariance = self.covariance(axes(free))
        changes = ((covariance @ self.noise) * covariance).sum(axis=-1)
        return np.linalg.norm(changes, axis=0) / np.where(free, 2 * np.diag(covariance), np.inf)


def axes(free: np.ndarray) -> np.ndarray:
    return np.eye(len(free))[:, free]


def first_guess(point: Point) -> Information:
    """As if each row's log density were a parabola of its own height."""
    heights = point.likelihood.rows.weights @ np.maximum(np.abs(point.glance.heights), 1)
    return Information(np.diag(heights / np.minimum(point.spans, 1e100) ** 2), point.sizes)


def measure(
    point: Point,
    guess: Information,
    free: np.ndarray,
    draws: Draws,
    sides: tuple[int, ...] = (1,),
    sizes: np.ndarray | None = None,
) -> Information:
    """From a probe on one or both `sides` for each free parameter. The point must be ready."""
    likelihood, basis = point.likelihood, axes(free)
    if direct := likelihood.direct_information(point, draws):
        kept = np.outer(free, free)
        return Information(np.nan_to_num(direct[0]) * kept, point.sizes, direct[1] * kept)
    here = None if len(sides) == 2 else likelihood.estimate(point, draws)
    # Probes grow so as to stay clear of rounding.
    length = likelihood.probe_length * math.sqrt(max(1e3 * point.rounding, 1))
    sizes = point.sizes if sizes is None else sizes
    floor, strain = np.diag((_LONGEST_PROBE * sizes) ** -2), likelihood.strain(point)
    directions = basis @ guess.within(basis).root(basis.T @ floor @ basis)
    # A probe is best kept short enough for the draws to follow it, unless rounding would drown it.
    if np.trace(directions.T @ strain @ directions) < likelihood.eps ** (-1 / 3):
        directions = basis @ guess.within(basis).root(basis.T @ (floor + 4 * strain) @ basis)
    probes = [_probe(point, here, sides[0] * length * d, length**2, draws) for d in directions.T]
    steps, falls, noise = (np.array(part)[..., free] for part in zip(*probes, strict=True))
    lengths = np.maximum(np.abs(steps).max(axis=0), np.finfo(float).tiny)
    inverse = basis @ (np.linalg.pinv(steps / lengths) / lengths[:, None])

    def solved(falls: np.ndarray) -> np.ndarray:
        whitened = falls @ steps.T
        return inverse @ ((whitened + whitened.mT) / 2) @ inverse.T

    return Information(solved(falls), point.sizes, solved(noise.swapaxes(0, 1)))


def measure_within(
    point: Point,
    guess: Information,
    free: np.ndarray,
    sets: np.ndarray,
    error: float,
    most: Any = np.inf,
) -> tuple[Information, np.ndarray]:
    """Draws more, up to about the `most` sets, until the standard errors are within `error`."""
    likelihood, drawn = point.likelihood, 0.0
    while True:
        more = _on_both_sides(point, guess, free, sets)
        drawn += sets.sum()
        # Each is a mean of all so far, weighted by their draws.
        share = sets.sum() / drawn
        guess = more if share == 1 else guess.mixed(more, share)
        excess = (guess.errors(free) / error).max() ** 2
        wanted = drawn / sets.sum() * min(1.1 * excess - 1, 2)
        allowed = 4 * room(likelihood, sets) / likelihood.information_cost(free)
        growth = min(max(wanted, 1), np.sum(most) / drawn, allowed)
        if not (excess > 1 and growth >= max(min(wanted, 0.5 / share), 1)):
            return guess, sets
        sets = np.ceil(sets * growth).astype(int)


def _on_both_sides(
    point: Point, guess: Information, free: np.ndarray, sets: np.ndarray
) -> Information:
    """So that the change in curvature along a probe cancels."""
    likelihood, sizes = point.likelihood, point.smooth_sizes(guess.stderr(axes(free)))
    if likelihood.may_jump:
        return measure(point, guess, free, likelihood.fresh(sets), (1, -1), sizes)
    # A smooth difference is no noisier for being short, so each side may have its own draws.
    ahead, behind = (
        measure(point, guess, free, likelihood.fresh(sets), (side,), sizes) for side in (1, -1)
    )
    return ahead.mixed(behind, 0.5)


def _probe(
    point: Point, here: Pooled | None, step: np.ndarray, wanted: float, draws: Draws
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A step as it was rounded, the gradient's fall over it, and the noise of that.

    It starts `here`, or without that it is central. It is shortened until its squared length, in
    standard errors, is not far above `wanted`.
    """
    likelihood, central = point.likelihood, here is None
    for _ in range(_MOST_SHORTENINGS):
        ends = [likelihood.moved(point, side * step) for side in (1, -1)[: 1 + central]]
        ahead = likelihood.estimate(ends[0], draws)
        behind = here or likelihood.estimate(ends[1], draws)
        if not (ahead.is_finite and behind.is_finite):
            step = step / 10
            continue
        taken = ends[0].theta - (ends[1] if central else point).theta
        fall, noise = behind.means - ahead.means, binned(behind.noise - ahead.noise)[:, 1:]
        found = (abs(step @ fall) - 3 * np.linalg.norm(noise @ step)) / len(ends)
        step = step * max(math.sqrt(wanted / max(found, wanted)), 0.01)
        is_resolved = (np.abs(step) > 64 * likelihood.eps * np.abs(point.theta)).any()
        if found < 16 * wanted or not is_resolved:
            return taken, fall, noise
    return step, 0 * step, np.zeros_like(binned(ahead.noise)[:, 1:])
