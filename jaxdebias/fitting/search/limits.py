"""Finds the parameters that have no proper maximum, by looking at the likelihood round the state.

A standard error away from a proper maximum, the profile likelihood falls by half a nat on each
side. On a ridge it never falls. Where the maximum is at infinity, it falls on one side only.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..likelihood import precision
from ..likelihood.point import Point
from ..model import problems
from ..model.parameters import on_host
from ..model.problems import Limit, Problem
from .climb import MOST_STEPS, climb
from .consistency import wrong_gradients
from .information import Information, axes
from .profile import SAME_LEVEL, Quantity, both_ends, on_enough_draws
from .step import NewtonState

# Falls in nats, where a proper maximum has 0.5.
_GENTLE, _STEEP = 3 * SAME_LEVEL, 2.0
_MOST_RESTARTS = 4
# A parameter that moves by so many standard errors with a held one has no error of its own.
_MOVED = 0.8
# As a share of the information's diagonal, so much noise could hide an ordinary curvature.
_NOISY_CURVATURE = 0.03
# Over a standard error, the squares of the rows' slopes sum to about 1. These sums may pass for 0,
# with exact draws and with noisy ones.
_ODD = 0.03, 0.1


class Held(NamedTuple):
    """A parameter with no proper maximum. The likelihood stays up on this `side`, or 0 for both.

    It does so along `way`, in which other parameters may move too. It `is_sure` unless noise
    could hide a fall.
    """

    parameter: int
    side: int
    way: np.ndarray
    is_sure: bool = True


def find_maximum(start: NewtonState, free: np.ndarray) -> tuple[NewtonState, list[Held] | Problem]:
    """Climbs, and finds the parameters to hold, or else a problem that spoils them all."""
    scales = np.minimum(start.point.spans, start.point.units)
    for _ in range(_MOST_RESTARTS):
        state = _climb_with_every_mode(start, free)
        if not (state.is_reached and state.found.is_finite):
            return state, []
        scales = np.minimum(scales, np.minimum(state.point.spans, state.point.units))
        if _suspects(state, free, scales):
            state = on_enough_draws(state)
            if separated := _separated(state):
                return state, separated
        held, higher = _examine(state, free.copy(), scales)
        if precision.is_spent(state.point.likelihood):
            return state, why_unsettled(state, free)
        if higher is None:
            return state, held
        start = higher
    return _climb_with_every_mode(start, free), held


def _climb_with_every_mode(start: NewtonState, free: np.ndarray) -> NewtonState:
    likelihood, state = start.point.likelihood, climb(start, free)
    while state.is_reached and state.found.is_finite and likelihood.widen(state.point):
        point = likelihood.ready(likelihood.place(state.point.theta, state.point))
        goal = precision.for_value(precision.allowed_error(likelihood, 0.25))
        draws = likelihood.fresh(precision.pilot(likelihood, point, 4 * state.few, goal)[1])
        found = likelihood.estimate(point, draws)
        state = climb(state._replace(point=point, found=found, draws=draws, few=draws.sets), free)
    return state


def why_unsettled(state: NewtonState, free: np.ndarray) -> Problem:
    """For a search that was stuck, or met its limit: its likeliest cause."""
    point, covariance = state.point, state.information.covariance(axes(free))
    names, gradient = point.likelihood.parameters.free_names, state.found.means * free
    suspects = _suspects(state, free, 2 * np.minimum(point.spans, point.units))
    if wrong := wrong_gradients(point):
        return problems.wrong_gradients([names[index] for index in wrong])
    # Twice the gain that one more step promises.
    promise = gradient @ covariance @ gradient
    if 1e4 < state.found.value < promise:
        return problems.unbounded(steepest(point, gradient))
    if suspects and promise < 1:
        return problems.too_flat([names[index] for index in sorted(suspects)])
    has_loop = point.likelihood.has_loop
    return problems.not_converged([steepest(point, gradient)], MOST_STEPS, has_loop=has_loop)


def steepest(point: Point, gradient: np.ndarray) -> str:
    sizes = np.maximum(np.abs(point.theta), 1)
    return point.likelihood.parameters.free_names[np.abs(gradient * sizes).argmax()]


def _suspects(state: NewtonState, free: np.ndarray, scales: np.ndarray) -> list[int]:
    """Those whose standard errors span a change in the log joint's shape, the widest first."""
    stderr = state.information.stderr(axes(free))
    return [int(i) for i in np.argsort(-stderr / state.point.sizes) if stderr[i] > scales[i] / 2]


def _examine(
    state: NewtonState, free: np.ndarray, scales: np.ndarray
) -> tuple[list[Held], NewtonState | None]:
    """The parameters to hold, or a higher point to climb from."""
    held: list[Held] = []
    seen: set[int] = set()
    while suspects := [index for index in _suspects(state, free, scales) if index not in seen]:
        seen.add(index := suspects[0])
        if precision.is_spent(likelihood := state.point.likelihood):
            break
        likelihood.report(f"Checking that {likelihood.parameters.free_names[index]} has a maximum")
        if _falls_properly(state, free, index):
            continue
        quantity = Quantity.coordinate(index)
        found = both_ends(state, free, quantity, 0.5, 0.4, stops_at_a_rise=True)
        if risen := [end.state for end in found if end.has_risen]:
            return held, risen[0]
        ends = dict(zip((-1, 1), found, strict=True))
        level = [
            s for s, end in ends.items() if end.is_open and end.fall < SAME_LEVEL + 2 * end.error
        ]
        # A peak may stand between a plateau and a fall.
        if len(level) == 1:
            other = climb(ends[-level[0]].state, free, basis_at=lambda _: axes(free))
            gain, error = other.found.above(state.found)
            if gain > SAME_LEVEL + 3 * error:
                return held, other
        if level:
            way = ends[level[-1]].state.point.theta - state.point.theta
            held.append(Held(index, sum(level), way, ends[level[-1]].error < SAME_LEVEL))
            free[index] = False
    return held, None


def _falls_properly(state: NewtonState, free: np.ndarray, index: int) -> bool:
    covariance = state.information.covariance(axes(free))
    step = covariance[index] / covariance[index, index] ** 0.5
    return np.abs(step / state.point.sizes).max() < 2 and all(
        _GENTLE < _fall(state, state.point.theta + side * step) < _STEEP for side in (1, -1)
    )


def _fall(state: NewtonState, theta: np.ndarray) -> float:
    likelihood = state.point.likelihood
    found = likelihood.estimate(likelihood.place(theta, state.point), state.draws, None)
    return -found.above(state.found)[0]


def _separated(state: NewtonState) -> Problem | None:
    """If covariates predict every outcome, the likelihood stays near 1 as all parameters grow."""
    point, likelihood = state.point, state.point.likelihood
    if abs(state.found.value) > 1 + 3 * state.found.error:
        return None
    if _fall(state, 2 * point.theta) > SAME_LEVEL or _fall(state, point.theta / 100) < _STEEP:
        return None
    effects = np.abs(
        point.theta * NewtonState.at(likelihood.place(point.theta / 100, point)).found.means
    )
    named = np.flatnonzero(effects > effects.max() / 10)
    names = [likelihood.parameters.free_names[index] for index in named]
    everything = tuple(range(len(likelihood.parameters.names)))
    problem = problems.at_infinity(names, point.theta[named], Limit.SEPARATED)
    return problem._replace(parameters=everything)


def explain_held(state: NewtonState, held: list[Held], free: np.ndarray) -> Iterator[Problem]:
    """Names the shown parameters that move with each held one."""
    theta, parameters = state.point.theta, state.point.likelihood.parameters
    gradients, covariance = parameters.jacobian(theta), state.information.covariance(axes(free))
    variances = np.diag(gradients @ (gradients @ covariance).T)
    named: set[int] = set()
    for index, side, way, is_sure in held:
        # A walk that could not start has no way of its own. A short one stands for a longer.
        way = way if way.any() else (side or 1) * (np.arange(len(free)) == index)
        shortness = min(np.abs(way / state.point.sizes).max(), 1)
        moves = on_host(parameters.shown(theta + way)) - on_host(parameters.shown(theta))
        involved = np.flatnonzero(~(moves**2 <= (_MOVED * shortness) ** 2 * variances))
        involved = involved if involved.size else np.abs(gradients @ way).argmax(keepdims=True)
        if named.issuperset(involved):
            continue
        named.update(involved)
        names = [parameters.names[each] for each in involved]
        if not is_sure:
            problem = problems.too_flat(names)
        elif side:
            is_plain = [name.split("[")[0] not in parameters.transforms for name in names]
            others = way**2 > (_MOVED * shortness) ** 2 * np.diag(covariance)
            is_joint = min(others.sum(), len(names)) > 1
            limit = Limit.TOGETHER if is_joint else _limit(state.point, index, side)
            problem = problems.at_infinity(names, moves[involved], limit, is_plain)
        else:
            problem = problems.unidentified(names)
        yield problem._replace(parameters=tuple(involved))


def _limit(point: Point, index: int, side: int) -> Limit:
    """To rule out an outcome that never came gains at every z. To lose a variance does not."""
    _, gradients, magnitudes, _ = point.quick
    is_separated = side * gradients[:, index].sum() > 0.999 * magnitudes[:, index].sum()
    return Limit.SEPARATED if is_separated else Limit.SIMPLER


def flattest(information: Information, free: np.ndarray) -> Held | None:
    """A free parameter in which the likelihood is not seen to curve downwards, if there is one."""
    if not free.any():
        return None
    values, vectors, units = information.within(axes(free)).spectrum()
    if values[0] > 0:
        return None
    index = int(np.flatnonzero(free)[np.abs(vectors[:, 0]).argmax()])
    way = axes(free) @ (units * vectors[:, 0])
    noise = 0 if information.noise is None else np.linalg.norm(way @ information.noise @ way)
    is_sure = bool(noise < _NOISY_CURVATURE)
    return Held(index, 0, 30 * way / np.abs(way / information.sizes).max(), is_sure)


def scales_at_zero(point: Point, information: Information, free: np.ndarray) -> Iterator[Problem]:
    """Finds the standard deviations, or loadings, that are fitted as they are and end at zero.

    That is a proper maximum, but one in which every row's likelihood is an even function.
    """
    likelihood, stderr = point.likelihood, information.stderr(axes(free))
    weights, draws = likelihood.rows.weights, likelihood.fresh()
    for index in np.flatnonzero(np.abs(point.theta) < 0.2 * stderr):
        axis, step = np.arange(len(free)) == index, information.matrix[index, index] ** -0.5
        found = [
            likelihood.estimate(
                likelihood.place(np.where(axis, side * step, point.theta), point), draws, None
            )
            for side in (1, 0, -1)
        ]
        ahead, middle, behind = (each.rows[:, 0] for each in found)
        allowed = np.clip(found[0].error ** 2 + found[2].error ** 2, *_ODD)
        odd, even = (ahead - behind) / 2, np.abs(middle - (ahead + behind) / 2)
        # A parameter that one row alone informs has no gradient in any row either.
        if (odd**2 / weights).sum() < allowed and (even / weights).max() < even.sum() / 2:
            shown = likelihood.parameters.jacobian(point.theta) @ axis
            problem = problems.scale_at_zero(likelihood.parameters.free_names[index])
            yield problem._replace(parameters=tuple(np.flatnonzero(shown)))
