"""The stages of a fit, whatever makes its draws: from a start to the maximum and its errors."""

from typing import NamedTuple

import numpy as np

from ..._core.arguments import listed
from ..likelihood import precision
from ..likelihood.point import Point
from ..likelihood.pooling import Pooled
from ..model import problems
from ..model.problems import Problem
from . import climb, limits
from .consistency import confirms, wrong_gradients
from .information import Information, axes, measure_within
from .step import NewtonState

_MOST_FINISHES = 3


class Maximum(NamedTuple):
    """The maximum, in terms of θ.

    A parameter that is not `free` has zeros in the matrices: either it has no proper maximum, or
    it is not one that `may_move`. So many are `redundant`: the likelihood is level in them both
    ways. Without Newton steps there is no state and no covariance.
    """

    point: Point
    mc_stderr: np.ndarray
    problems: list[Problem]
    may_move: np.ndarray
    free: np.ndarray
    state: NewtonState | None = None
    covariance: np.ndarray | None = None
    mc_covariance: np.ndarray | None = None
    redundant: int = 0


def by_newton(start: NewtonState, free: np.ndarray, tolerance: float) -> Maximum:
    """Climbs, holds what has no proper maximum, steps without bias, and measures the curvature."""
    likelihood, may_move, free = start.point.likelihood, free, free.copy()
    rough, held = limits.find_maximum(start, free)
    if isinstance(held, Problem):
        return _without_errors(rough, free, held)
    free[[each.parameter for each in held]] = False
    state, point, is_steady = rough, rough.point, True
    information, error = rough.information, tolerance * likelihood.stderr_share
    is_measured = rough.measured_at and not held and information.errors(free).max() <= error
    measured_at, checked_at = rough.measured_at if is_measured else None, None
    for _ in range(_MOST_FINISHES if rough.is_reached and free.any() else 0):
        state = climb.finish(state._replace(point=point, information=information), free, tolerance)
        if not (state.is_reached and state.found.is_finite):
            break
        first = climb.last_step(state, state.information, free)
        if measured_at is None or not _is_near(first, measured_at, information.stderr(axes(free))):
            measured_at = likelihood.ready(likelihood.place(first, state.point))
            sets = -(-state.draws.sets // 24)
            information = measure_within(measured_at, state.information, free, sets, error)[0]
        is_new, checked_at = checked_at is not measured_at, measured_at
        if is_new and not confirms(measured_at, information, free, state.draws.sets):
            return by_newton(state, may_move, tolerance)
        point, is_steady = _finish(state, measured_at, information, free, tolerance)
        if is_steady or precision.is_spent(likelihood):
            break
    check_finite(state.point, state.found.rows)
    if not state.is_reached or wrong_gradients(state.point):
        return _without_errors(state, may_move, limits.why_unsettled(state, free))

    state = state._replace(information=_filled(information, rough))
    while flat := limits.flattest(information, free):
        if not flat.is_sure:
            name = likelihood.parameters.free_names[flat.parameter]
            problem = problems.imprecise(f"the curvature in {name}", "about its own size")
            return _without_errors(state, may_move, problem)
        held.append(flat)
        free[flat.parameter], rough = False, state
    found = list(limits.explain_held(rough, held, free))
    found += limits.scales_at_zero(point, information, free)

    covariance = information.covariance(axes(free))
    steps = state.found.noise[..., 1:].reshape(-1, len(free)) @ covariance
    # The last step is only as good as the information, which changes a little along it.
    steps = np.vstack([steps, 0.03 * (point.theta - state.point.theta)])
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
    state = state._replace(point=point)
    redundant = sum(each.side == 0 and each.is_sure for each in held)
    return Maximum(
        point, mc_stderr, found, may_move, free, state, covariance, steps.T @ steps, redundant
    )


def _finish(
    state: NewtonState,
    measured_at: Point,
    information: Information,
    free: np.ndarray,
    tolerance: float,
) -> tuple[Point, bool]:
    """Takes the last step again, by the information that was measured at its end.

    It is steady if it ends near there, and the gradient is still precise enough.
    """
    if limits.flattest(information, free):
        return measured_at, True
    likelihood, covariance = measured_at.likelihood, information.covariance(axes(free))
    point = likelihood.place(climb.last_step(state, information, free), measured_at)
    goal = climb.final_goal(measured_at, covariance, tolerance)
    is_precise = goal.errors(state.found).max() <= 1
    is_steady = is_precise and _is_near(point.theta, measured_at, information.stderr(axes(free)))
    return likelihood.ready(point, measured_at), bool(is_steady)


def _is_near(theta: np.ndarray, point: Point, stderr: np.ndarray) -> bool:
    """Whether the information at the point serves at θ too."""
    lengths = np.minimum(stderr / 4, climb.steady_lengths(point, stderr))
    return bool((np.abs(theta - point.theta) <= lengths).all())


def evaluate(
    maximum: Maximum, point: Point, tolerance: float, features: str | None
) -> tuple[Pooled, Pooled, list[Problem]]:
    """A pilot's estimate of some features, the log-likelihood on fresh draws, and its problems."""
    likelihood = point.likelihood
    likelihood.report("Estimating the log-likelihood")
    goal = precision.for_value(allowed := precision.allowed_error(likelihood, tolerance))
    sets = maximum.state.draws.sets // 4 if maximum.state else np.ones(len(likelihood.rows), int)
    first, sets = precision.pilot(
        likelihood, point, np.maximum(sets, likelihood.pilot_sets), goal, features
    )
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
        what = f"The gradient in {listed(names)} is not finite at a likely draw,"
    where = problems.name_rows(likelihood.rows.numbers[is_bad.any(axis=1)])
    raise FloatingPointError(f"{what} in {where}. {problems.UNDEFINED_DRAWS}.")


def _without_errors(state: NewtonState, free: np.ndarray, problem: Problem) -> Maximum:
    unknown = np.full_like(state.information.matrix, np.nan)
    return Maximum(state.point, unknown[0], [problem], free, free, state, unknown)


def _filled(information: Information, rough: NewtonState) -> Information:
    """With the rough entries for the parameters that were held."""
    is_missing = information.matrix == 0
    return information._replace(
        matrix=np.where(is_missing, rough.information.matrix, information.matrix)
    )
