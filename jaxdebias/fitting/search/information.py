"""The information matrix, from differences of gradients on common draws.

Differences need no second derivative, and they see the curvature at a kink, which automatic
differentiation misses. They are taken along directions that whiten the last estimate, so they cope
with any units and with nearly collinear parameters.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..likelihood.point import Point
from ..likelihood.pooling import Pooled, binned
from ..likelihood.precision import room
from ..likelihood.protocol import Draws

# The limit of a probe, as a share of a parameter's size and for each standard error of its length.
_LONGEST_PROBE = 0.25
_MOST_SHORTENINGS = 8
# This share of what a probe measures is too much noise for a step, and for standard errors.
_NOISY_ROUGH, _NOISY_FINAL = 0.2, 0.02
# Over this share of a parameter's scale, the curvature changes by too little to matter.
_SHORT_PROBE = 0.01
# To be that short saves half the gradients. So a probe shrinks, down to so many standard errors and
# so many times the gradient's noise.
_LEAST_PROBE, _JUMPS = 0.02, 3.0
# The share of the draws that shows which probes need them all, and the least that any gets.
_PILOT = 1 / 12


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

    def unsigned(self) -> np.ndarray:
        """The matrix with its eigenvalues' signs dropped."""
        values, vectors, units = self.spectrum()
        return (vectors * np.abs(values)) @ vectors.T / np.outer(units, units)

    def root(self, floor: np.ndarray | float = 1e-8) -> np.ndarray:
        """B with B Bᵀ the inverse, once the eigenvalues' signs are dropped and `floor` is added.

        A number as `floor` is in units of the sizes.
        """
        floor = np.diag(floor / self.sizes**2) if np.ndim(floor) == 0 else floor
        matrix = self.unsigned() + floor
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
    log_densities = point.likelihood.rows.weights @ np.maximum(np.abs(point.quick.log_densities), 1)
    return Information(np.diag(log_densities / np.minimum(point.spans, 1e100) ** 2), point.sizes)


def measure(
    point: Point, guess: Information, free: np.ndarray, draws: Draws, *, is_final: bool = False
) -> Information:
    """From a probe for each free parameter. The point must be ready, and is best not borrowed.

    For a final one, each long probe is central, so that the change in curvature along it cancels.
    """
    likelihood, basis = point.likelihood, axes(free)
    directions = _directions(point, guess, basis, is_final)
    if direct := likelihood.direct_information(point, draws):
        kept = np.outer(free, free)
        found = Information(np.nan_to_num(direct[0]) * kept, point.sizes, direct[1] * kept)
        cost = found.errors(free).max() ** 2 * likelihood.information_cost(free)
        # Louis's identity squares each draw's gradient, so it loses where that is mostly noise.
        if not is_final or cost <= 2 * _needs(point, found, direct[2], directions, free).sum():
            return found
        likelihood.trusts_hessians = False
    likelihood.report("Measuring the information")
    if is_final and likelihood.may_jump:
        here = likelihood.estimate(point, draws.scaled(_PILOT))
        needs = _needs(point, guess, binned(here.noise)[:, 1:], directions, free)
        each = [draws.scaled(x) for x in np.fmax(needs / needs.max(), _PILOT)]
    else:
        here, each = likelihood.estimate(point, draws), [draws] * basis.shape[1]
    probes = [
        _probe(point, here, way, own, is_final) for way, own in zip(directions.T, each, strict=True)
    ]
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
        more = measure(point, guess, free, likelihood.for_standard_errors(sets), is_final=True)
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


def _directions(point: Point, guess: Information, basis: np.ndarray, is_final: bool) -> np.ndarray:
    """Columns that whiten the guess, or are shorter where the curvature would change.

    They are conjugate under the guess. Otherwise a ridge's curvature would be the small difference
    of steep probes, and would take on all their errors.
    """
    sizes = point.smooth_sizes(guess.stderr(basis)) if is_final else point.sizes
    floor, strain = np.diag((_LONGEST_PROBE * sizes) ** -2), point.likelihood.strain(point)
    found = basis @ guess.within(basis).root(basis.T @ floor @ basis)
    # A probe is best kept short enough for the draws to follow it, unless rounding would drown it.
    if np.trace(found.T @ strain @ found) < point.likelihood.eps ** (-1 / 3):
        floor = floor + 4 * strain
        found = basis @ guess.within(basis).root(basis.T @ floor @ basis)
    return found @ np.linalg.eigh(found.T @ floor @ found)[1]


def _needs(
    point: Point, guess: Information, noise: np.ndarray, directions: np.ndarray, free: np.ndarray
) -> np.ndarray:
    """The draws at each end of each probe for a relative error of 1 in every standard error.

    They are in units of those that gave the gradient this `noise`. Draws that jump are taken to
    leave the two ends independent.
    """
    steps = guess.covariance(axes(free))[:, free] / guess.stderr(axes(free))[free]
    errors = np.abs(np.linalg.pinv(directions) @ steps) * np.linalg.norm(noise @ steps, axis=0)
    # Neyman's allocation for each standard error, and then the most that any of them asks.
    return (errors * errors.sum(axis=0)).max(axis=1) / (8 * point.likelihood.probe_length**2)


def _length(
    point: Point, here: Pooled, way: np.ndarray, draws: Draws, is_final: bool
) -> tuple[float, bool]:
    """Of a probe, in standard errors, and whether it must be central."""
    likelihood = point.likelihood
    # Probes grow so as to stay clear of rounding.
    clear = likelihood.probe_length * math.sqrt(1e3 * point.rounding)
    usual = max(likelihood.probe_length, clear)
    if not is_final or likelihood.may_jump:
        return usual, is_final
    short = _SHORT_PROBE / np.abs(way / np.minimum(point.spans, point.units)).max()
    # A kink makes the gradient jump, which shows as noise. A probe must span a few such jumps.
    noise = np.linalg.norm(here.noise[..., 1:] @ way) * draws.sets.mean() ** 0.5
    least = min(max(_JUMPS * noise, clear, _LEAST_PROBE), usual)
    # A wide error is the inverse of a small curvature, which changes fast for its size.
    is_wide = bool((np.abs(way) > 0.7 * _LONGEST_PROBE * point.units).any())
    return (min(short, usual), is_wide) if short >= least else (usual, True)


def _probe(
    point: Point, here: Pooled, way: np.ndarray, draws: Draws, is_final: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A step as it was rounded, the gradient's fall over it, and the noise of that.

    It is shortened until it is not far more standard errors long than it was meant to be.
    """
    length, is_central = _length(point, here, way, draws, is_final)
    noisy = _NOISY_FINAL if is_final else _NOISY_ROUGH
    likelihood, step, wanted = point.likelihood, length * way, length**2

    def at(step: np.ndarray) -> tuple[np.ndarray, Pooled]:
        end = likelihood.moved(point, step)
        found = likelihood.estimate(end, draws)
        own, base = (np.linalg.norm(x.noise[..., 1:] @ step) for x in (found, here))
        # Beside a very sharp posterior, what was borrowed from the point is far off even here.
        fall = abs(step @ (here.means - found.means))
        if end.is_borrowed and own > max(noisy * fall, 3 * base):
            found = likelihood.estimate(likelihood.ready(likelihood.place(end.theta, end)), draws)
        return end.theta, found

    for _ in range(_MOST_SHORTENINGS):
        (end, ahead), (start, behind) = at(step), at(-step) if is_central else (point.theta, here)
        if not (ahead.is_finite and behind.is_finite):
            step = step / 10
            continue
        fall, noise = behind.means - ahead.means, binned(behind.noise - ahead.noise)[:, 1:]
        found = (abs(step @ fall) - 3 * np.linalg.norm(noise @ step)) / (1 + is_central)
        step = step * max(math.sqrt(wanted / max(found, wanted)), 0.01)
        is_resolved = (np.abs(step) > 64 * likelihood.eps * np.abs(point.theta)).any()
        if found < 16 * wanted or not is_resolved:
            return end - start, fall, noise
    return step, 0 * step, np.zeros_like(binned(ahead.noise)[:, 1:])
