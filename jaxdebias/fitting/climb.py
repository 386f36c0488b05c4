"""Damped Newton steps from any start, on more draws as the steps get shorter."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from . import precision
from .consistency import wrong_slopes
from .curvature import Information, axes, first_guess, measure, measure_within
from .likelihood import Draws
from .point import Point
from .pooling import Pooled

MOST_STEPS, _MOST_PROFILE_STEPS = 200, 15
# The error, in standard errors, at which a climb with no tolerance ends.
_ROUGH = 0.1
# Within this many standard errors of the top, it is worth improving the draws.
_NEAR = 5.0
# A gain, in nats, that is not worth another step: it is that of 0.05 standard errors.
_NEGLIGIBLE = 1e-3
# No step moves a parameter by more than this times its size, lest a log scale leap to a plateau.
_REACH = 1.5
_LEAST_DAMPING = 1e-4
# A log-likelihood that grows by half in each of more steps than this has no maximum.
_MOST_SOARING = 15


class Summit(NamedTuple):
    """A ready point, the estimate there on `draws`, and the information nearby.

    `few` are the sets of each row that measure the information well enough for a step.
    """

    point: Point
    found: Pooled
    draws: Draws
    information: Information
    few: np.ndarray
    is_reached: bool = True

    @classmethod
    def at(cls, point: Point) -> "Summit":
        """Where a climb starts."""
        likelihood, draws = point.likelihood, point.likelihood.fresh()
        found = likelihood.estimate(likelihood.ready(point), draws)
        return cls(point, found, draws, first_guess(point), draws.sets)


class _Move(NamedTuple):
    """A step, a way out of a saddle, and in standard errors, the step's length and its noise."""

    step: np.ndarray
    escape: np.ndarray
    length: float
    noise: float

    @property
    def is_short(self) -> bool:
        return self.length**2 / 2 < _NEGLIGIBLE + self.noise**2


def climb(
    start: Summit,
    free: np.ndarray,
    *,
    tolerance: float | None = None,
    basis_at: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Summit:
    """Climbs in the free parameters, until a step would gain nothing or be lost in noise.

    Args:
        start: Its information is the first guess.
        free: The parameters that may move.
        tolerance: If given, the start is near the top already. The gradients are then unbiased,
            with this error in standard errors, and the climb ends before a last short step.
        basis_at: Restricts each step to some directions, and keeps to the start's draws.
    """
    here = start
    likelihood, is_stale = here.point.likelihood, tolerance is None
    idle, soaring, measured_at, length = 0, 0, here.point.theta, math.inf
    for count in range(1, 1 + (_MOST_PROFILE_STEPS if basis_at else MOST_STEPS)):
        point = here.point
        basis = basis_at(point.theta) if basis_at else axes(free)
        if is_stale:
            measured_at = point.theta
            information = measure(point, here.information, free, likelihood.fresh(here.few))
            few = -(-here.few // 2) if information.errors(free).max() < 0.05 else here.few
            here = here._replace(information=information, few=few)
        if tolerance is not None:
            if point.is_wide(here.information.stderr(basis)).any():
                # A wide error needs its place known well, and borrowed rates would add noise.
                point = likelihood.ready(likelihood.place(point.theta, point))
                here = here._replace(point=point)
            goal = final_goal(point, here.information.covariance(basis), 0.75 * tolerance)
            found = precision.estimate_within(likelihood, point, here.draws.sets, goal, "scores")
            here = here._replace(found=found, draws=likelihood.fresh(found.sets))
            # Poor information would waste dear gradients, so it may cost as much as one.
            here = _sharpened(here, free, 0.08, found.sets / likelihood.information_cost(free))
        if not (here.found.is_finite and basis.size):
            return here

        move, sets = _propose(here, basis), here.draws.sets
        is_near = move.length < _NEAR + 4 * move.noise and point.rounding < 1
        if is_stale and is_near and not basis_at:
            if likelihood.adapt(point, here.found):
                here = here._replace(found=likelihood.estimate(point, here.draws))
            here = _sharpened(here, free, 0.15, 2 * sets)
            move = _propose(here, basis)
        likelihood.report(
            f"Step {count}: log-likelihood {here.found.value:,.3f}, "
            f"{move.length:.3f} ± {move.noise:.3f} standard errors from the maximum"
        )
        if tolerance is None and not basis_at and point.rounding < 1:
            sets = _sets_for(here, basis, move.length, is_near)
        wants_more = (sets > here.found.sets).any()

        if tolerance is not None and move.length < 1:
            if _is_last(here, basis, move):
                return here
            better, share = likelihood.place(point.theta + move.step, point), 1.0
        elif move.is_short and not wants_more and not move.escape.any():
            return here
        else:
            better, share, gain = _search(here, move, is_comparable=tolerance is None)
            if share < 0.1 and wrong_slopes(point):
                break
            # On a plateau the information is mostly noise, so only the gains show the end.
            idle += tolerance is None and move.length < 1 and gain < 4 * _NEGLIGIBLE
            if idle > 3:
                return here
            if better is point and not wants_more:
                # A rough climb may be stuck for a reason that its diagnosis will name.
                return here._replace(is_reached=tolerance is None or move.length < 3 * move.noise)

        moves = np.abs(better.theta - measured_at)
        is_long = move.length > 1 or (moves > 0.12 * point.smooth_sizes(2 * moves)).any()
        # Steps that do not shorten show that the information is wrong.
        is_slow, length = move.length > length / 2 + 2 * move.noise, move.length
        is_stale = bool(share < 1 or is_long or is_slow or move.escape.any())
        here = here._replace(point=likelihood.ready(better, None if is_stale else point))
        if tolerance is None:
            draws = here.draws if basis_at else likelihood.fresh(sets)
            found = likelihood.estimate(better, draws)
            soaring = soaring + 1 if found.value > 1.5 * here.found.value > 0 else 0
            here = here._replace(found=found, draws=draws)
        if soaring > _MOST_SOARING or precision.is_spent(likelihood):
            break
    return here._replace(is_reached=False)


def _sharpened(here: Summit, free: np.ndarray, error: float, most: np.ndarray) -> Summit:
    """With the information measured again on more sets, if its errors are twice those wanted."""
    is_poor = here.found.is_finite and here.information.errors(free).max() > 2 * error
    if not is_poor or most.sum() < here.few.sum():
        return here
    information, few = measure_within(here.point, here.information, free, here.few, error, most)
    return here._replace(information=information, few=few)


def _sets_for(here: Summit, basis: np.ndarray, length: float, is_near: bool) -> np.ndarray:
    """For the next gradient. A long step needs less precision than the last."""
    likelihood, found = here.point.likelihood, here.found
    wanted = max(_ROUGH, length / (4 * basis.shape[1] ** 0.5))
    # Where the likelihood is flat, only the sizes limit a step, and its need of precision.
    covariance = here.information._replace(sizes=here.point.sizes).covariance(basis, floor=1.0)
    goal = precision.for_step(covariance, wanted * np.sqrt(np.diag(covariance)))
    shares = precision.needs(likelihood, found, goal) if is_near else goal.shares(found)
    if shares.sum() < 1 / 32:  # They were sized for a harder place on the way.
        return -(-here.draws.sets // 4)
    return (
        precision.allocate(likelihood, found.sets, shares) if shares.sum() > 2 else here.draws.sets
    )


def _is_last(here: Summit, basis: np.ndarray, move: _Move) -> bool:
    """Whether the step is so short that the curvature's change over it cannot matter."""
    stderr = here.information.stderr(basis)
    is_short = move.is_short or (np.abs(move.step) <= 0.35 * stderr).all()
    is_close = (np.abs(move.step) < steady_lengths(here.point, stderr)).all()
    return move.length < 2 * move.noise or bool(is_short and is_close)


def steady_lengths(point: Point, stderr: np.ndarray) -> np.ndarray:
    """How far each parameter may move and leave the curvature as it is.

    That of the log of a small variance, whose error is wide, changes by 4% in a step of 0.01.
    """
    sizes = point.smooth_sizes(stderr)
    return 0.05 * sizes / np.clip(4 * stderr / sizes, 1, 5)


def last_step(summit: Summit, information: Information, free: np.ndarray) -> np.ndarray:
    """Where the summit's gradient points, by this information."""
    here = summit._replace(information=information)
    return summit.point.theta + (_propose(here, axes(free)).step if free.any() else 0)


def final_goal(point: Point, covariance: np.ndarray, error: float) -> precision.Goal:
    """A standard error changes over a parameter's size, so a wide one needs a surer place."""
    stderr = np.sqrt(np.diag(covariance))
    return precision.for_step(
        covariance, error * np.minimum(stderr, point.smooth_sizes(stderr) / 2)
    )


def _propose(here: Summit, basis: np.ndarray) -> _Move:
    """The Levenberg-Marquardt step with the least damping that keeps it within reach."""
    sizes, gradient = here.point.sizes, here.found.means
    information, damping = here.information._replace(sizes=sizes).within(basis), _LEAST_DAMPING
    root = basis @ information.root(damping)
    length = np.linalg.norm(gradient @ root)
    noise = np.linalg.norm(here.found.noise[..., 1:] @ root)
    while (reach := np.abs((step := root @ (gradient @ root)) / sizes).max() / _REACH) > 1:
        damping *= max(min(reach, 1e3), 3)
        root = basis @ information.root(damping)

    # A scale of zero has no slope to follow, so go along each direction that curves upwards.
    values, vectors, units = information.spectrum()
    ways = basis @ (units[:, None] * vectors / np.sqrt(np.abs(values)))[:, values < -0.01]
    slopes = gradient @ ways
    escape = ways @ np.copysign(1, np.where(np.abs(slopes) > 1, slopes, ways.sum(axis=0)))
    escape /= max(2 * np.abs(escape / sizes).max() / _REACH, 1)
    return _Move(step, escape, float(length), float(noise))


def _search(here: Summit, move: _Move, *, is_comparable: bool) -> tuple[Point, float, float]:
    """A point along the step that is no lower, or else this one, its share, and its gain."""
    point, likelihood, step, escape = here.point, here.point.likelihood, *move[:2]
    base = here.found if is_comparable else likelihood.estimate(point, here.draws, None)

    def attempt(step: np.ndarray, near: Point) -> tuple[Point, float, float]:
        other = likelihood.place(point.theta + step, near)
        return other, *likelihood.estimate(other, here.draws, None).above(base)

    def is_sound(other: Point, gain: float) -> bool:
        """Whether its slopes are finite, and rounding could not be what lifted it."""
        return other.glance.is_finite and other.rounding < max(
            gain / 2, 2 * point.rounding, _NEGLIGIBLE
        )

    for way in (step + escape, -escape) if escape.any() else ():
        other, gain, error = attempt(way, point)
        if gain > 2 * error + _NEGLIGIBLE and is_sound(other, gain):
            return other, 1.0, gain
    share, slope = 1.0, step @ here.found.means
    while share * slope > _NEGLIGIBLE and share > 1e-9:
        other, gain, error = attempt(share * step, point)
        if gain > -2 * error and is_sound(other, gain):
            break
        share /= 4
    else:
        return point, 0.0, 0.0
    # Newton's method creeps up an exponential, and away from a saddle.
    reach = np.abs(step / point.sizes).max() / _REACH
    while (
        share >= 1 and gain - 2 * error > 0.6 * slope * math.sqrt(share) and 2 * share * reach <= 1
    ):
        further, more, error = attempt(2 * share * step, other)
        if not (more > gain and is_sound(further, more - gain)):
            break
        other, gain, share = further, more, 2 * share
    return other, share, gain
