"""Climbs the plug-in log-likelihood on fixed draws, from any start, by damped Newton steps."""

from typing import NamedTuple

import numpy as np

from .curvature import positive, probe, sizes, spectrum, updated, whitener
from .likelihood import Likelihood, Point

MOST_STEPS = 300
# A gain, in nats, that is not worth another step: it is that of 0.05 standard errors.
_NEGLIGIBLE = 1e-3
# No step moves a parameter by more than this times its size, lest a log scale leap to a plateau.
_REACH = 1.5
_LEAST_DAMPING = 1e-3
# A curvature holds within this squared distance, in standard errors, of where it was measured.
_NEARBY = 0.25


class Summit(NamedTuple):
    """Where a climb ended, the plug-in's information there, and whether it ran out of steps."""

    point: Point
    information: np.ndarray
    is_reached: bool


def climb(likelihood: Likelihood, point: Point, information: np.ndarray) -> Summit:
    """Measures the curvature now and then, and updates it by BFGS in between."""
    free = np.ones(len(point.theta), bool)
    steps = 0
    while steps < MOST_STEPS:
        information = probe(likelihood, point, information, free).information()
        metric, measured_at = positive(information, point.theta), point
        escape = _escape(information, point)
        for _ in range(max(len(free), 5)):
            steps += 1
            step = _newton_step(metric, point)
            better, share = _search(likelihood, point, step + escape)
            if escape.any() and better is point:
                better, share = _search(likelihood, point, step)
            gain, escape = better.value - point.value, 0 * escape
            fall = point.gradient - better.gradient
            metric = updated(metric, better.theta - point.theta, fall, better.theta)
            point = better
            likelihood.report(f"Step {steps}: plug-in log-likelihood {point.value:,.3f}")
            if gain < _NEGLIGIBLE or share < 0.1:
                break
        moved = point.theta - measured_at.theta
        is_near = moved @ positive(information, point.theta) @ moved < _NEARBY
        if gain < _NEGLIGIBLE and is_near and point.value - measured_at.value < _NEARBY:
            return Summit(point, information, True)
        information = metric
    return Summit(point, information, False)


def _newton_step(metric: np.ndarray, point: Point) -> np.ndarray:
    """The Levenberg-Marquardt step with the least damping that keeps it within reach."""
    size, damping = sizes(point.theta), _LEAST_DAMPING
    while True:
        directions = whitener(metric + np.diag(damping / size**2), np.ones(len(size), bool))
        step = directions @ (point.gradient @ directions)
        if _reach(step, point) <= 1:
            return step
        damping *= 3


def _escape(information: np.ndarray, point: Point) -> np.ndarray:
    """A step along each direction that curves upwards. A scale of zero has no slope to follow."""
    values, vectors, units = spectrum(information, point.theta)
    step = np.zeros(len(values))
    for value, vector in zip(values, vectors.T, strict=True):
        if value < -0.01:
            direction = units * vector / np.sqrt(-value)
            slope = direction @ point.gradient
            step += direction * np.copysign(1, slope if abs(slope) > 1 else vector.sum())
    return step / max(2 * _reach(step, point), 1)


def _search(likelihood: Likelihood, point: Point, step: np.ndarray) -> tuple[Point, float]:
    """A higher point along the step, or else `point`, and the share of the step that it took."""
    share, slope = 1.0, step @ point.gradient
    while not _is_higher(found := likelihood.survey(point.theta + share * step, point), point):
        share /= 4
        if share * max(slope, 0.01) < _NEGLIGIBLE or share < 1e-9:
            return point, 0.0
    # Newton's method creeps up an exponential, and away from a saddle.
    while share >= 1 and step @ found.gradient > slope / 3 and _reach(2 * share * step, point) <= 1:
        further = likelihood.survey(point.theta + 2 * share * step, found)
        if not _is_higher(further, found):
            break
        found, share = further, 2 * share
    return found, share


def _is_higher(point: Point, other: Point) -> bool:
    return point.is_finite and point.value > other.value


def _reach(step: np.ndarray, point: Point) -> float:
    return float(np.abs(step / sizes(point.theta)).max() / _REACH)
