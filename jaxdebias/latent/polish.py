"""Removes the plug-in's bias: Newton steps on means of unbiased gradients, and their errors."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .climb import Summit
from .curvature import invert, positive, probe, sizes, spectrum, updated
from .diagnosis import moving_with
from .likelihood import Likelihood, Point
from .precision import MOST_PASSES, checked
from .problems import Problem, imprecise, not_converged, unidentified
from .refinement import refine

MOST_STEPS = 30
_LEAST_GRADIENTS = 8
_LEAST_CURVATURES = 4
_MOST_CURVATURES = 256
# In standard errors: the longest step, and one so short that a curvature's error is lost in it.
_LONGEST = 3.0
_SHORT = 0.1
# After a step this long, a pinned proposal may no longer suit its row.
_STALE = 0.5


class Polished(NamedTuple):
    """The maximum. Parameters that were held have zeros in the matrices."""

    point: Point
    information: np.ndarray | None
    covariance: np.ndarray | None
    mc_stderr: np.ndarray
    problems: list[Problem]


def polish(likelihood: Likelihood, summit: Summit, free: np.ndarray, tolerance: float) -> Polished:
    """Steps until one is short, with an unbiased information matrix that was measured nearby."""
    walk = _Walk(likelihood, summit, free.copy(), tolerance)
    information, free = summit.information, walk.free
    problems: list[Problem] = []
    measured_at, errors = np.full(len(free), 1e30), np.zeros(len(free))
    for count in range(1, MOST_STEPS + 1):
        if not free.any():
            break
        is_settled = walk.step()
        likelihood.report(
            f"Unbiased step {count}: {walk.length:.3f} ± {walk.error:.3f} standard errors"
        )
        point = walk.point
        if is_settled and np.abs((point.theta - measured_at) / walk.stderr).max() < walk.short:
            problems += _imprecise(likelihood, "estimate", walk.mc_stderr / walk.stderr, tolerance)
            problems += _imprecise(likelihood, "standard error", errors, tolerance)
            break
        if is_settled:
            information, errors = _information(likelihood, point, walk.metric, free, tolerance)
            walk.metric, measured_at = positive(information, point.theta), point.theta
            while (flat := _flattest(information, point, free)) is not None:
                covariance = invert(information, point.theta, free)
                involved = moving_with(flat, covariance, information, point.theta)
                problems.append(unidentified(likelihood.names, involved))
                free[flat], errors[list(involved)] = False, 0
    else:
        moving = np.flatnonzero(np.abs(walk.lengths) >= walk.length / 2)
        problems.append(not_converged([likelihood.names[i] for i in moving], MOST_STEPS))
    covariance = invert(information, walk.point.theta, free)
    return Polished(walk.point, information, covariance, walk.mc_stderr, problems)


class _Walk:
    """Newton steps in a trust region. The plug-in's curvature can be far off, so BFGS mends it."""

    def __init__(
        self, likelihood: Likelihood, summit: Summit, free: np.ndarray, tolerance: float
    ) -> None:
        self._likelihood, self._tolerance = likelihood, tolerance
        self.point, self.free = summit.point, free
        self.metric = positive(summit.information, summit.point.theta)
        self.stderr, self.mc_stderr, self.lengths = np.zeros((3, len(free)))
        self.length = self.error = np.inf
        self._radius = _LONGEST / 2
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def short(self) -> float:
        return max(_SHORT, 4 * self.error)

    def step(self) -> bool:
        """Takes one step, and says whether it was whole and short."""
        theta = self.point.theta
        if self.length > _STALE or self.error > self._tolerance:
            refine(self._likelihood, self.point)
        gradients = _draw_until(self._gradient, self._excess, _LEAST_GRADIENTS, MOST_PASSES)
        gradient = gradients.mean(axis=0)
        if self._last:
            moved, before = self._last
            self.metric = updated(self.metric, moved, before - gradient, theta)
            overshot = moved @ gradient < -(moved @ before) / 2
            self._radius = (
                min(self._radius, self.length) / 2
                if overshot
                else min(1.5 * self._radius, _LONGEST)
            )
        steps, self.stderr = self._in_standard_errors(gradients)
        self.lengths, errors = steps.mean(axis=0), _standard_error(steps)
        self.length, self.error = np.abs(self.lengths).max(), errors.max()
        units = np.where(self.free, self.stderr, 0)
        self.mc_stderr = errors * units
        is_whole = self._advance(self.lengths * units)
        # Over a short step, the change in the gradient is mostly noise.
        self._last = (
            (self.point.theta - theta, gradient) if self.length > 3 * self.short / 2 else None
        )
        return is_whole and self.length < self.short

    def _gradient(self) -> np.ndarray:
        return checked(self._likelihood, self._likelihood.estimate(self.point)).gradient

    def _in_standard_errors(self, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Newton step for each gradient, and its unit, which is infinite where it is held."""
        covariance = invert(self.metric, self.point.theta, self.free)
        stderr = np.sqrt(np.where(self.free, np.diag(covariance), np.inf))
        return gradients @ covariance / stderr, stderr

    def _excess(self, gradients: np.ndarray) -> float:
        steps, _ = self._in_standard_errors(gradients)
        # A long step needs less precision than the last. That has a margin, since its error is
        # itself an estimate, and a low one ends the draws.
        wanted = max(0.6 * self._tolerance, np.abs(steps.mean(axis=0)).max() / 8)
        return _standard_error(steps).max() / wanted

    def _advance(self, step: np.ndarray) -> bool:
        reach = np.abs(step / sizes(self.point.theta)).max()
        share = 1 / max(1, self.length / max(self._radius, self.short), reach)
        for _ in range(8):
            after = self._likelihood.survey(self.point.theta + share * step, self.point)
            if after.is_finite:
                self.point = after
                return share > 0.5
            share /= 16
        return False


def _information(
    likelihood: Likelihood, point: Point, guess: np.ndarray, free: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """The observed information, and the relative Monte Carlo error of each standard error."""
    probes = probe(likelihood, point, guess, free)

    def draw() -> np.ndarray:
        number = likelihood.new_number()
        ends = [
            [checked(likelihood, likelihood.estimate(end, number)).gradient for end in pair]
            for pair in probes.pairs
        ]
        return probes.information(np.array([ahead - behind for ahead, behind in ends]))

    def errors_of(matrices: np.ndarray) -> np.ndarray:
        covariance = invert(matrices.mean(axis=0), point.theta, free)
        variances = ((covariance @ matrices) * covariance).sum(axis=-1)
        return _standard_error(variances) / np.where(free, 2 * np.diag(covariance), np.inf)

    matrices = _draw_until(
        draw, lambda x: errors_of(x).max() / (tolerance / 5), _LEAST_CURVATURES, _MOST_CURVATURES
    )
    errors = errors_of(matrices)
    likelihood.report(f"Standard errors: to within {errors.max():.1%}, from {len(matrices)} passes")
    return matrices.mean(axis=0), errors


def _flattest(information: np.ndarray, point: Point, free: np.ndarray) -> int | None:
    """A free parameter in which the likelihood does not curve downwards, if there is one."""
    if not free.any():
        return None
    values, vectors, _ = spectrum(information[np.ix_(free, free)], point.theta[free])
    return int(np.flatnonzero(free)[np.abs(vectors[:, 0]).argmax()]) if values[0] <= 0 else None


def _imprecise(
    likelihood: Likelihood, what: str, errors: np.ndarray, tolerance: float
) -> list[Problem]:
    if errors.max() <= tolerance:
        return []
    subject = f"the {what} of {likelihood.names[errors.argmax()]}"
    return [imprecise(subject, f"{errors.max():.2g} standard errors")]


def _draw_until(
    draw: Callable[[], np.ndarray], excess: Callable[[np.ndarray], float], least: int, most: int
) -> np.ndarray:
    """Draws until `excess`, the error over the one that is wanted, is at most 1."""
    draws = [draw() for _ in range(least)]
    while len(draws) < most and (ratio := excess(np.array(draws))) > 1:
        wanted = min(math.ceil(len(draws) * min(1.1 * ratio**2, 4)), most)
        draws += [draw() for _ in range(wanted - len(draws))]
    return np.array(draws)


def _standard_error(draws: np.ndarray) -> np.ndarray:
    return draws.std(axis=0, ddof=1) / math.sqrt(len(draws))
