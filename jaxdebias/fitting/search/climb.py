"""Newton steps: rough ones from any start, and then precise ones near the top."""

import math
from collections.abc import Callable

import numpy as np

from ..likelihood import precision
from ..likelihood.point import Point
from .consistency import wrong_gradients
from .information import Information, axes, measure, measure_within
from .secants import Secants
from .step import LEAST_GAIN, Landing, Move, NewtonState, propose, search_line

MOST_STEPS, _MOST_PROFILE_STEPS = 200, 15
# In standard errors, for each parameter: the noise at which a rough climb may end, and one at which
# the last steps would need several times the draws.
_ROUGH, _NOISY = 0.1, 0.06
# After a step of fewer standard errors, the information is likely to be the last that is measured.
_LAST = 0.2
# Within this many standard errors of the top, it is worth improving the draws.
_NEAR = 5.0
# The curvature is taken to have changed once a parameter has moved by this share of its size.
_FAR = 0.12
# Relative errors in the standard errors that do for a rough step, and for a precise one.
_ROUGH_INFORMATION, _PRECISE_INFORMATION = 0.15, 0.08
# A log-likelihood that grows by half in each of more steps than this has no maximum.
_MOST_SOARING = 15
# On a plateau the information is mostly noise, so only steps that gain nothing show the end.
_MOST_IDLE = 3


def climb(
    here: NewtonState, free: np.ndarray, basis_at: Callable[[np.ndarray], np.ndarray] | None = None
) -> NewtonState:
    """Climbs in the free parameters, until a step would gain nothing or be lost in noise.

    Most steps take a quasi-Newton guess at the information, but a climb ends on a measured one.

    Args:
        here: Its information is the first guess.
        free: The parameters that may move.
        basis_at: Makes it a profile's climb, which keeps to some directions and to these draws.
    """
    likelihood, is_profile = here.point.likelihood, basis_at is not None
    secants = None if is_profile else Secants.at_start(likelihood, free)
    is_stale, is_guess, is_last, idle, soaring = True, False, False, 0, 0
    renewed_at, length, was_stuck = here.point.theta, math.inf, False
    for count in range(1, 1 + (_MOST_PROFILE_STEPS if is_profile else MOST_STEPS)):
        basis = basis_at(here.point.theta) if basis_at else axes(free)
        if is_stale:
            spent = likelihood.spent
            here, is_guess = _renewed(here, free, secants, is_last), secants is not None
            secants = secants or Secants(here.information, 2 * likelihood.spent - spent)
            renewed_at = here.point.theta
            if not (is_guess or is_profile):
                covariance = here.information.covariance(basis)
                inflation = np.diag(covariance) * np.diag(here.information.matrix)
                likelihood.ridge_sizes = here.point.ridge_sizes(covariance, inflation)
        if not (here.found.is_finite and basis.size):
            return here
        move = propose(here, basis)
        is_near = (was_stuck or move.length < _NEAR + 4 * move.noise) and here.point.rounding < 1
        if is_stale and is_near:
            here = _adapted(here, _is_noisy(move, basis) and not move.is_quiet, not is_profile)
            if not (is_guess or is_profile):
                here = _sharpened(here, free, _ROUGH_INFORMATION, 2 * here.draws.sets)
            move = propose(here, basis)
        _report(here, move, count)
        point, sets = here.point, here.draws.sets
        if not is_profile and point.rounding < 1:
            sets = _sets_for(here, basis, move.length, is_near)
        wants_more = (sets > here.found.sets).any()

        is_last = not is_profile and move.length < _LAST and not _is_noisy(move, basis)
        is_over = (move.is_short or move.is_noise) and not wants_more and not move.escape.any()
        if not is_over:
            end = search_line(here, move, here.found)
            if end.share < 0.1 and not is_guess and wrong_gradients(point):
                break
            idle += move.length < 1 and end.gain < 4 * LEAST_GAIN
            # A climb may be stuck for a reason that `limits` will name.
            is_over = idle > _MOST_IDLE or (end.point is point and not wants_more)
        if is_over and (is_profile or (not is_guess and (is_near or was_stuck))):
            return here
        if is_over:
            # Very uneven draws hide their noise, so a climb that sticks far off tries better ones.
            was_stuck |= not is_guess
            secants, is_stale = None, True
            continue

        is_stale = is_guess or _is_stale(move, end, renewed_at, length)
        before, length = here, move.length
        is_quiet = move.is_quiet and np.array_equal(sets, here.draws.sets)
        draws = here.draws if is_profile or is_quiet else likelihood.fresh(sets, is_rough=True)
        point = likelihood.ready(end.point, point if move.is_quiet or not is_stale else None)
        has_gradient = point is end.point and draws is here.draws and end.found.means.size
        found = end.found if has_gradient else likelihood.estimate(point, draws)
        here = here._replace(point=point, found=found, draws=draws)
        if point.is_borrowed and not (found.is_finite and propose(here, basis).is_quiet):
            here = _unborrowed(here)
        is_telling = end.share >= 1 / 4 and move.noise < move.length / 3
        if secants := secants if is_telling else None:
            secants = secants.after(
                point.theta - before.point.theta, before.found, here.found, free, likelihood.spent
            )
        soaring = soaring + 1 if here.found.value > 1.5 * before.found.value > 0 else 0
        if soaring > _MOST_SOARING or precision.is_spent(likelihood):
            break
    return here._replace(is_reached=False)


def finish(here: NewtonState, free: np.ndarray, tolerance: float) -> NewtonState:
    """Steps on unbiased gradients with this error in standard errors, up to a last short one."""
    likelihood, basis = here.point.likelihood, axes(free)
    is_stale, renewed_at, length = False, here.point.theta, math.inf
    for count in range(1, 1 + MOST_STEPS):
        if is_stale:
            here, renewed_at = _renewed(here, free, None, False), here.point.theta
        point = here.point
        if point.is_wide(here.information.stderr(basis)).any():
            # A wide error needs its place known well, and borrowing would add noise.
            point = likelihood.ready(point)
        goal = final_goal(point, here.information.covariance(basis), 0.75 * tolerance)
        sets = -(-here.draws.sets * here.draws.folds // likelihood.folds)
        found = precision.estimate_within(likelihood, point, sets, goal, "scores")
        here = here._replace(point=point, found=found, draws=likelihood.fresh(found.sets))
        # Poor information would waste dear gradients, so it may cost as much as one.
        here = _sharpened(
            here, free, _PRECISE_INFORMATION, found.sets / likelihood.information_cost(free)
        )
        if not found.is_finite:
            return here
        _report(here, move := propose(here, basis), count)
        if move.length < 1:
            if _is_last(here, basis, move):
                return here
            end = Landing(likelihood.place(point.theta + move.step, point), found, 1.0, 0.0)
        elif move.is_short and not move.escape.any():
            return here
        else:
            end = search_line(here, move, likelihood.estimate(point, here.draws, None))
            if end.share < 0.1 and wrong_gradients(point):
                break
            if end.point is point:
                return here._replace(is_reached=move.length < 3 * move.noise)
        is_stale, length = _is_stale(move, end, renewed_at, length), move.length
        here = here._replace(point=likelihood.ready(end.point, None if is_stale else point))
        if precision.is_spent(likelihood):
            break
    return here._replace(is_reached=False)


def last_step(state: NewtonState, information: Information, free: np.ndarray) -> np.ndarray:
    """Where the state's gradient points, by this information."""
    here = state._replace(information=information)
    return state.point.theta + (propose(here, axes(free)).step if free.any() else 0)


def final_goal(point: Point, covariance: np.ndarray, error: float) -> precision.Goal:
    """A standard error changes over a parameter's size, so a wide one needs a surer place."""
    stderr = np.sqrt(np.diag(covariance))
    return precision.for_step(
        covariance, error * np.minimum(stderr, point.smooth_sizes(stderr) / 2)
    )


def steady_lengths(point: Point, stderr: np.ndarray) -> np.ndarray:
    """How far each parameter may move and leave the curvature as it is.

    That of the log of a small variance, whose error is wide, changes by 4% in a step of 0.01.
    """
    sizes = point.smooth_sizes(stderr)
    return 0.05 * sizes / np.clip(4 * stderr / sizes, 1, 5)


def _renewed(
    here: NewtonState, free: np.ndarray, secants: Secants | None, is_last: bool
) -> NewtonState:
    """With the information guessed, or else measured: at the last point, as for standard errors."""
    point, likelihood = here.point, here.point.likelihood
    if secants:
        return here._replace(
            information=secants.information(point, here.found, free), measured_at=None
        )
    here = _unborrowed(here)
    point = here.point
    draws = (
        likelihood.for_standard_errors(here.few)
        if is_last
        else likelihood.fresh(here.few, is_rough=True)
    )
    information = measure(point, here.information, free, draws, is_final=is_last)
    few = -(-here.few // 2) if information.errors(free).max() < _ROUGH_INFORMATION / 3 else here.few
    return here._replace(information=information, few=few, measured_at=point if is_last else None)


def _unborrowed(here: NewtonState) -> NewtonState:
    if not here.point.is_borrowed:
        return here
    point = here.point.likelihood.ready(here.point)
    return here._replace(point=point, found=point.likelihood.estimate(point, here.draws))


def _is_noisy(move: Move, basis: np.ndarray) -> bool:
    return bool(move.noise > _NOISY * basis.shape[1] ** 0.5)


def _adapted(here: NewtonState, is_noisy: bool, is_free: bool) -> NewtonState:
    likelihood = here.point.likelihood
    if point := likelihood.adapt(here.point, here.found, is_noisy=is_noisy, is_free=is_free):
        return here._replace(
            point=point, found=likelihood.estimate(point, here.draws), measured_at=None
        )
    return here


def _sharpened(here: NewtonState, free: np.ndarray, error: float, most: np.ndarray) -> NewtonState:
    """With the information measured again on more sets, if its errors are twice those wanted."""
    is_poor = here.found.is_finite and here.information.errors(free).max() > 2 * error
    if not is_poor or most.sum() < here.few.sum():
        return here
    information, few = measure_within(here.point, here.information, free, here.few, error, most)
    return here._replace(information=information, few=few)


def _sets_for(here: NewtonState, basis: np.ndarray, length: float, is_near: bool) -> np.ndarray:
    """For the next gradient. A long step needs less precision than the last."""
    likelihood, found = here.point.likelihood, here.found
    wanted = max(_ROUGH, length / (4 * basis.shape[1] ** 0.5))
    # Where the likelihood is flat, only the sizes limit a step, and its need of precision.
    covariance = here.information._replace(sizes=here.point.sizes).covariance(basis, floor=1.0)
    goal = precision.for_step(covariance, wanted * np.sqrt(np.diag(covariance)))
    shares = precision.needs(likelihood, found, goal) if is_near else goal.shares(found)
    if shares.sum() < 1 / 32:  # They were sized for a harder place on the way.
        return np.maximum(-(-here.draws.sets // 4), likelihood.least_sets)
    return (
        precision.allocate(likelihood, found.sets, shares) if shares.sum() > 2 else here.draws.sets
    )


def _is_stale(move: Move, end: Landing, renewed_at: np.ndarray, last_length: float) -> bool:
    """Whether the information no longer serves. Steps that do not shorten show that too."""
    moves = np.abs(end.point.theta - renewed_at)
    is_long = move.length > 1 or (moves > _FAR * end.point.smooth_sizes(2 * moves)).any()
    is_slow = move.length > last_length / 2 + 2 * move.noise
    return bool(end.share < 1 or is_long or is_slow or move.escape.any())


def _is_last(here: NewtonState, basis: np.ndarray, move: Move) -> bool:
    """Whether the step is so short that the curvature's change over it cannot matter."""
    stderr = here.information.stderr(basis)
    is_short = move.is_short or (np.abs(move.step) <= 0.35 * stderr).all()
    is_close = (np.abs(move.step) < steady_lengths(here.point, stderr)).all()
    return move.is_noise or bool(is_short and is_close)


def _report(here: NewtonState, move: Move, count: int) -> None:
    here.point.likelihood.report(
        f"Step {count}: log-likelihood {here.found.value:,.3f}, "
        f"{move.length:.3f} ± {move.noise:.3f} standard errors from the maximum"
    )
