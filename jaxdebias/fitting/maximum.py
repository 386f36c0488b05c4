"""The stages of a fit, whatever makes its draws: from a start to the maximum and its errors."""

from typing import NamedTuple

import numpy as np

from . import climb, diagnosis, precision, problems
from .climb import Summit
from .consistency import wrong_slopes
from .curvature import Information, axes, measure_within
from .point import Point
from .pooling import Pooled
from .problems import Problem

_MOST_FINISHES = 3


class Maximum(NamedTuple):
    """The maximum, in terms of θ.

    A parameter that is not `free` has zeros in the matrices: either it has no proper maximum, or
    it is not one that `may_move`. Without Newton steps there is no summit and no covariance.
    """

    point: Point
    mc_stderr: np.ndarray
    problems: list[Problem]
    may_move: np.ndarray
    free: np.ndarray
    summit: Summit | None = None
    covariance: np.ndarray | None = None
    mc_covariance: np.ndarray | None = None


def by_newton(start: Summit, free: np.ndarray, tolerance: float) -> Maximum:
    """Climbs, holds what has no proper maximum, steps without bias, and measures the curvature."""
    likelihood, may_move, free = start.point.likelihood, free, free.copy()
    rough, held = diagnosis.find_summit(start, free)
    if isinstance(held, Problem):
        return _without_errors(rough, free, held)
    free[[each.parameter for each in held]] = False
    summit, point, is_steady = rough, rough.point, True
    information, measured_at = rough.information, None
    for _ in range(_MOST_FINISHES if rough.is_reached and free.any() else 0):
        summit = summit._replace(point=point, information=information)
        summit = climb.climb(summit, free, tolerance=tolerance)
        if not (summit.is_reached and summit.found.is_finite):
            break
        first = climb.last_step(summit, summit.information, free)
        if measured_at is None or not _is_near(first, measured_at, information.stderr(axes(free))):
            measured_at = likelihood.ready(likelihood.place(first, summit.point))
            sets, error = -(-summit.draws.sets // 24), tolerance * likelihood.stderr_share
            information = measure_within(measured_at, summit.information, free, sets, error)[0]
            there = summit._replace(point=measured_at, information=information)
            if not likelihood.confirms(there, free):
                return by_newton(summit, may_move, tolerance)
        point, is_steady = _finish(summit, measured_at, information, free, tolerance)
        if is_steady or precision.is_spent(likelihood):
            break
    check_finite(summit.point, summit.found.rows)
    if not summit.is_reached or wrong_slopes(summit.point):
        return _without_errors(summit, may_move, diagnosis.why_unsettled(summit, free))

    summit = summit._replace(information=_filled(information, rough))
    while flat := diagnosis.flattest(information, free):
        held.append(flat)
        free[flat.parameter], rough = False, summit
    found = list(diagnosis.explain_held(rough, held, free))
    found += diagnosis.scales_at_zero(point, information, free)

    covariance = information.covariance(axes(free))
    steps = summit.found.noise[..., 1:].reshape(-1, len(free)) @ covariance
    # The last step is only as good as the information, which changes a little along it.
    steps = np.vstack([steps, 0.03 * (point.theta - summit.point.theta)])
    mc_stderr, stderr = np.linalg.norm(steps, axis=0), np.sqrt(np.diag(covariance))
    if free.any():
        errors = {"estimate": np.where(free, mc_stderr / stderr, 0)}
        errors["standard error"] = information.errors(free)
        for what, each in errors.items():
            if each.max() > tolerance:
                subject = f"the {what} of {likelihood.parameters.free_names[each.argmax()]}"
                found.append(problems.imprecise(subject, f"{each.max():.2g} standard errors"))
        if not (is_steady or found):
            widest = np.argmax(stderr / point.smooth_sizes(stderr))
            found.append(problems.unsteady(likelihood.parameters.free_names[widest]))
    summit = summit._replace(point=point)
    return Maximum(point, mc_stderr, found, may_move, free, summit, covariance, steps.T @ steps)


def _finish(
    summit: Summit, measured_at: Point, information: Information, free: np.ndarray, tolerance: float
) -> tuple[Point, bool]:
    """Takes the last step again, by the information that was measured at its end.

    It is steady if it ends near there, and the gradient is still precise enough.
    """
    if diagnosis.flattest(information, free):
        return measured_at, True
    likelihood, covariance = measured_at.likelihood, information.covariance(axes(free))
    point = likelihood.place(climb.last_step(summit, information, free), measured_at)
    goal = climb.final_goal(measured_at, covariance, tolerance)
    is_precise = goal.errors(summit.found).max() <= 1
    is_steady = is_precise and _is_near(point.theta, measured_at, information.stderr(axes(free)))
    return likelihood.ready(point, measured_at), bool(is_steady)


def _is_near(theta: np.ndarray, point: Point, stderr: np.ndarray) -> bool:
    """Whether the information at the point serves at θ too."""
    lengths = np.minimum(stderr / 4, climb.steady_lengths(point, stderr))
    return bool((np.abs(theta - point.theta) <= lengths).all())


def evaluate(
    maximum: Maximum, tolerance: float, features: str | None
) -> tuple[Pooled, Pooled, list[Problem]]:
    """A pilot's estimate of some features, the log-likelihood on fresh draws, and its problems."""
    point, likelihood = maximum.point, maximum.point.likelihood
    goal = precision.for_value(allowed := precision.allowed_error(likelihood, tolerance))
    sets = maximum.summit.draws.sets // 4 if maximum.summit else np.ones(len(likelihood.rows), int)
    first, sets = precision.pilot(
        likelihood, point, np.maximum(sets, 16 // likelihood.folds), goal, features
    )
    likelihood.report("Estimating the log-likelihood")
    found = precision.estimate_within(likelihood, point, sets, goal, None)
    check_finite(point, found.rows)
    numbers, troubles = likelihood.rows.numbers, []
    if np.any(found.is_cut):
        troubles.append(problems.truncated(numbers[found.is_cut]))
    if found.error > allowed:
        troubles.append(problems.imprecise("the log-likelihood", f"{found.error:.2g}"))
    variances = found.variances / likelihood.rows.weights**2
    if found.bias.any() and variances.max() > precision.UNEVEN:
        troubles.append(problems.uneven(numbers[variances > variances.max() / 4]))
    return first, found, troubles


def check_finite(point: Point, rows: np.ndarray) -> None:
    """Of the rows of an estimate. To leave out a draw that is not finite would bias the fit."""
    likelihood, is_bad = point.likelihood, ~np.isfinite(rows)
    if not is_bad.any():
        return
    what = f"{likelihood.name} is NaN or +inf at a likely draw, or -inf at every draw,"
    if not is_bad[:, 0].any():
        names = np.array(likelihood.parameters.free_names)[is_bad[:, 1:].any(axis=0)]
        what = f"The slope in {problems.listed(names)} is not finite at a likely draw,"
    where = problems.name_rows(likelihood.rows.numbers[is_bad.any(axis=1)])
    raise FloatingPointError(f"{what} in {where}. {problems.UNDEFINED_DRAWS}.")


def _without_errors(summit: Summit, free: np.ndarray, problem: Problem) -> Maximum:
    unknown = np.full_like(summit.information.matrix, np.nan)
    return Maximum(summit.point, unknown[0], [problem], free, free, summit, unknown)


def _filled(information: Information, rough: Summit) -> Information:
    """With the rough entries for the parameters that were held."""
    is_missing = information.matrix == 0
    return information._replace(
        matrix=np.where(is_missing, rough.information.matrix, information.matrix)
    )
