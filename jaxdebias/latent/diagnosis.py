"""Finds the parameters that have no proper maximum, by looking at the likelihood round the summit.

A standard error away from a proper maximum, the log-likelihood falls by half a nat on each side.
On a ridge it falls on neither, or on both by far more if the ridge is curved. Where the maximum is
at infinity, it falls on one side only.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..status import Status
from . import problems
from .climb import Summit, climb
from .curvature import invert, sizes
from .likelihood import Likelihood, Point
from .problems import Problem

# Falls in nats, where a proper maximum has 0.5.
_LEVEL = 0.04
_STEEP = 2.5
_MOST_RESTARTS = 4
_BISECTIONS = 8


class Sides(NamedTuple):
    """The two points that were looked at, the higher first, and the fall to each."""

    higher: Point
    least: float
    most: float


def find_summit(likelihood: Likelihood, point: Point) -> tuple[Summit, np.ndarray, list[Problem]]:
    """Climbs, and returns the summit, which parameters are free there, and why others are held."""
    size = len(point.theta)
    information, free = np.zeros((size, size)), np.ones(size, bool)
    for _ in range(_MOST_RESTARTS):
        summit = climb(likelihood, point, information)
        if not summit.is_reached:
            return summit, free, []
        sides = _look(likelihood, summit, free, np.flatnonzero(free))
        best = min(sides.values(), key=lambda side: side.least)
        if best.least > -_LEVEL:
            break
        point, information = best.higher, summit.information

    if Status.UNIDENTIFIED in map(_verdict, sides.values()) and (
        separated := _separated(likelihood, summit)
    ):
        return summit, ~free, [separated]
    found = []
    while sides := {index: side for index, side in sides.items() if _verdict(side)}:
        covariance = invert(summit.information, summit.point.theta, free)
        spreads = np.sqrt(np.diag(covariance)) / sizes(summit.point.theta)
        worst = max(sides, key=lambda index: spreads[index])
        involved = moving_with(worst, covariance, summit.information, summit.point.theta)
        if _verdict(sides[worst]) is Status.UNIDENTIFIED:
            found.append(problems.unidentified(likelihood.names, involved))
        else:
            direction = sides[worst].higher.theta - summit.point.theta
            found.append(problems.at_infinity(likelihood.names, involved, direction))
        free[worst] = False
        sides = _look(likelihood, summit, free, [index for index in sides if index != worst])
    return summit, free, found


def moving_with(
    index: int, covariance: np.ndarray, information: np.ndarray, theta: np.ndarray
) -> tuple[int, ...]:
    """The parameters that must move noticeably to keep the likelihood up, as this one moves."""
    moves = np.abs(covariance[index]) / covariance[index, index] * sizes(theta)[index]
    is_tied = covariance[index] ** 2 > 0.5 * covariance[index, index] * np.diag(covariance)
    is_moved = is_tied & (
        (moves**2 * np.abs(np.diag(information)) > 1) | (moves > sizes(theta) / 20)
    )
    return tuple(map(int, np.flatnonzero(is_moved)))


def scales_at_zero(
    likelihood: Likelihood, point: Point, stderr: np.ndarray, information: np.ndarray
) -> Iterator[Problem]:
    """Finds the standard deviations, or loadings, that are fitted as they are and end at zero.

    That is a proper maximum, but one in which every row's likelihood is an even function.
    """
    weights = likelihood.rows.weights
    for index in np.flatnonzero(np.abs(point.theta) < 0.2 * stderr):
        axis = np.arange(len(stderr)) == index
        ahead, behind = (
            likelihood.survey(
                np.where(axis, side / information[index, index] ** 0.5, point.theta), point
            )
            for side in (1, -1)
        )
        if not (ahead.is_finite and behind.is_finite):
            continue
        odd = (ahead.values - behind.values) / 2
        even = np.abs(point.values - (ahead.values + behind.values) / 2)
        # A parameter that one row alone informs has no slope in any row either.
        if weights @ odd**2 < 0.1 and even.max() < weights @ even / 2:
            yield problems.scale_at_zero(likelihood.names, int(index))


def _separated(likelihood: Likelihood, summit: Summit) -> Problem | None:
    """If covariates predict every outcome, the likelihood holds up as all parameters grow."""
    point = summit.point
    grown, shrunk = (likelihood.survey(factor * point.theta, point) for factor in (2, 1 / 100))
    if not (grown.value > point.value - _LEVEL and shrunk.value < point.value - _STEEP):
        return None
    effects = np.abs(point.theta * shrunk.gradient)
    named = tuple(np.flatnonzero(effects > effects.max() / 10).tolist())
    problem = problems.at_infinity(likelihood.names, named, point.theta)
    return problem._replace(parameters=tuple(range(len(effects))))


def _look(
    likelihood: Likelihood, summit: Summit, free: np.ndarray, indices: np.ndarray | list[int]
) -> dict[int, Sides]:
    """Looks a standard error each way along the profile of each of these parameters."""
    covariance = invert(summit.information, summit.point.theta, free)
    return {
        int(index): _sides(
            likelihood, summit.point, covariance[index] / covariance[index, index] ** 0.5
        )
        for index in indices
    }


def _sides(likelihood: Likelihood, point: Point, step: np.ndarray) -> Sides:
    """A huge step could overflow on both sides, so it is taken in stages until one side falls."""
    share = min(1.0, 2 / np.abs(step / sizes(point.theta)).max())
    while True:
        ends = [likelihood.survey(point.theta + side * share * step, point) for side in (1, -1)]
        falls = [point.value - end.value if np.isfinite(end.value) else np.inf for end in ends]
        if share == 1 or max(falls) > _STEEP or min(falls) < -_LEVEL:
            break
        share = min(1.0, 4 * share)
    sides = Sides(ends[int(np.argmin(falls))], min(falls), max(falls))
    if _verdict(sides) is Status.BOUNDARY and sides.least > -_LEVEL:
        return _rise_before(likelihood, point, ends[int(np.argmax(falls))].theta) or sides
    return sides


def _rise_before(likelihood: Likelihood, point: Point, steep: np.ndarray) -> Sides | None:
    """Bisects between a plateau and a steep fall, since a peak may stand between them."""
    level = point.theta
    for _ in range(_BISECTIONS):
        middle = likelihood.survey((level + steep) / 2, point)
        fall = point.value - middle.value
        if middle.is_finite and fall < -_LEVEL:
            return Sides(middle, fall, np.inf)
        level, steep = (middle.theta, steep) if abs(fall) < _LEVEL else (level, middle.theta)
    return None


def _verdict(sides: Sides) -> Status | None:
    if sides.most < 2 * _LEVEL or sides.least > _STEEP:
        return Status.UNIDENTIFIED
    return Status.BOUNDARY if sides.least < _LEVEL and sides.most > _STEEP else None
