"""Follows a profile likelihood: the maximum over all else, as one function of θ moves."""

import copy
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._core.arguments import listed
from ..._core.columns import warn
from ...status import Status
from ..likelihood import precision
from ..model.parameters import on_host
from .climb import climb
from .information import axes
from .step import NewtonState

# Each stride at most doubles a parameter's size, so these cross any plateau of a log scale.
_MOST_LEVEL_STRIDES = 7
_MOST_STEPS = 25
_DAMPING = 0.3
# A walk ends where its error passes this share of the fall that it seeks.
_NOISY = 0.5
# Changes in nats: one that needs no new climb, and one that is no fall.
_FLAT, _LEVEL = 1e-3, 5e-3
# Within so many nats of the top, a point is neither a fall nor a better one to climb from.
SAME_LEVEL = 0.04


class Quantity(NamedTuple):
    """A function of θ, and its gradient."""

    value: Callable[[np.ndarray], float]
    gradients: Callable[[np.ndarray], np.ndarray]

    @classmethod
    def coordinate(cls, index: int) -> "Quantity":
        return cls(lambda theta: theta[index], lambda theta: 1.0 * (np.arange(len(theta)) == index))


class End(NamedTuple):
    """Where a walk stopped, how far that is below the top, and whether it never fell enough."""

    state: NewtonState
    fall: float
    error: float
    is_open: bool

    @property
    def has_risen(self) -> bool:
        return -self.fall > SAME_LEVEL + 2 * self.error


def profile_ends(
    top: NewtonState, maximum: Any, index: int, depth: float
) -> tuple[float, float, int]:
    """The interval of one shown parameter, and its flags."""
    likelihood, parameters = top.point.likelihood, top.point.likelihood.parameters
    quantity = Quantity(
        lambda theta: on_host(parameters.shown(theta))[index],
        lambda theta: parameters.jacobian(theta)[[index]].toarray()[0] * maximum.may_move,
    )
    if not (gradients := quantity.gradients(top.point.theta)).any():
        raise ValueError(f"{parameters.names[index]} was held, so it has no profile.")
    # A second call must draw what the first did.
    generator, likelihood.spent = likelihood.generator, 0.0
    likelihood.generator = copy.deepcopy(generator)
    try:
        top, free = on_enough_draws(top), maximum.free | (gradients != 0)
        edges = _edges(top, free, maximum.may_move & ~free)
        found = both_ends(top, free | ~np.isnan(edges), quantity, depth, 0.01, edges=edges)
    finally:
        likelihood.generator = generator
    ends, status = [], 0
    if (highest := min(found, key=lambda end: end.fall)).has_risen:
        status = Status.NOT_CONVERGED.value
        point = zip(
            parameters.names, on_host(parameters.shown(highest.state.point.theta)), strict=True
        )
        warn(
            f"The fit is a local maximum: the log-likelihood is {-highest.fall:.3g} higher at "
            f"{listed([f'{name} = {x:.6g}' for name, x in point], 50)}. Fit again from there.",
            RuntimeWarning,
        )
    for side, end in zip((-1, 1), found, strict=True):
        theta = end.state.point.theta
        if end.is_open:
            moved = (theta - top.point.theta) * (gradients != 0)
            theta = np.where(np.abs(moved) == np.abs(moved).max(), 1e300 * np.sign(moved), theta)
        is_off = not end.is_open and abs(end.fall - depth) > 0.1 + 3 * end.error
        if is_off or end.error > _NOISY * depth:
            status = Status.NOT_CONVERGED.value
        value = quantity.value(theta)
        ends.append(value if abs(value) < 1e200 else side * math.inf)
    return ends[0], ends[1], status | Status.NOT_CONVERGED.value * precision.is_spent(likelihood)


def _edges(top: NewtonState, free: np.ndarray, held: np.ndarray) -> np.ndarray:
    """For each parameter at a limit, a value at which it has begun to matter. Others get NaN.

    At its limit a parameter has no gradient, so no climb would ever bring it back.
    """
    edges = np.full(len(free), np.nan)
    for index in np.flatnonzero(held).tolist():
        own = free | (np.arange(len(free)) == index)
        for end in both_ends(top, own, Quantity.coordinate(index), 0.5, 0.4):
            if not end.is_open:
                edges[index] = end.state.point.theta[index]
    return edges


def on_enough_draws(state: NewtonState) -> NewtonState:
    """The state, on draws that tell a fall of half a nat from none, if the limit allows."""
    likelihood, point = state.point.likelihood, state.point
    goal = precision.for_value(precision.allowed_error(likelihood, 0.07))
    draws = likelihood.fresh(
        precision.pilot(
            likelihood, point, -(-state.draws.sets * state.draws.folds // likelihood.folds), goal
        )[1]
    )
    return state._replace(found=likelihood.estimate(point, draws), draws=draws)


def both_ends(
    top: NewtonState,
    free: np.ndarray,
    quantity: Quantity,
    depth: float,
    within: float,
    *,
    stops_at_a_rise: bool = False,
    edges: np.ndarray | float = np.nan,
) -> list[End]:
    """The lower end and the upper.

    The two sides take level strides in turn. One that is still level when the other ends is open.
    If both stay level, the top may be in the middle of a wide plateau, so they go much further.
    """
    walks = [_walk(top, free, quantity, side, depth, within, edges) for side in (-1, 1)]
    ends = [End(top, 0.0, 0.0, True)] * 2
    for _ in range(_MOST_LEVEL_STRIDES):
        for side, walk in enumerate(walks):
            ends[side] = next(walk)
            if ends[side].has_risen and stops_at_a_rise:
                return ends
        if not all(end.is_open for end in ends):
            break
    return ends


def _walk(
    top: NewtonState,
    free: np.ndarray,
    quantity: Quantity,
    side: int,
    depth: float,
    within: float,
    edges: np.ndarray | float,
) -> Iterator[End]:
    """Goes one way until the profile has fallen by `depth`, or has clearly risen.

    It yields after each level stride, and once it has ended it yields that end for ever.

    Every estimate uses the top's draws, so the curve is smooth. Newton's method is applied to the
    root of twice the fall, which is nearly straight, and ends `within` so much of its goal.
    """
    likelihood, goal = top.point.likelihood, math.sqrt(2 * depth)
    gradients = quantity.gradients(top.point.theta)
    # The parameter that is stepped. The others make up for it.
    pivot = int(np.abs(gradients * top.point.sizes * free).argmax())

    def level_ways(theta: np.ndarray) -> np.ndarray:
        basis, gradients = axes(free & (np.arange(len(free)) != pivot)), quantity.gradients(theta)
        basis[pivot] = -gradients @ basis / gradients[pivot]
        return basis

    sign = side * np.sign(gradients[pivot])
    here, inner, outer, strides, shrink = End(top, 0.0, 0.0, True), 0.0, math.inf, 0, 1.0
    for _ in range(_MOST_STEPS):
        point, information = here.state.point, here.state.information
        way = sign * _along(here.state, level_ways, pivot)
        place = sign * (point.theta - top.point.theta)[pivot]
        root, gradient = math.sqrt(2 * max(here.fall, 0)), here.state.found.means @ way
        if here.state is top:
            length = goal / math.sqrt(max(way @ information.matrix @ way, 1e-300))
        else:
            length = (goal - root) * root / -gradient if gradient < 0 < root else math.inf
        if outer < math.inf and not inner < place + length < outer:
            length = (inner + outer) / 2 - place
        # A centred model loses its precision far out on a plateau, so go no further than needed.
        sizes = (
            np.clip(3 * point.units, point.sizes / 3, point.sizes) if strides < 3 else point.sizes
        )
        longest = shrink / np.abs(way / sizes).max()
        step = float(np.clip(length, -longest, longest)) * way
        steps = (
            [step]
            if np.isnan(edges).all()
            else [step, np.where(np.isnan(edges), step, edges - point.theta)]
        )
        visits = filter(None, (_visit(top, here, each, free, level_ways) for each in steps))
        found = min(visits, key=lambda end: end.fall, default=None)
        if found is None:
            if (shrink := shrink / 4) < 1e-2:
                break
            continue
        if found.error > _NOISY * depth and found.fall < depth + 3 * found.error:
            here = here._replace(error=found.error)
            break
        is_stride = length > longest / 2 and outer == math.inf
        # Beyond a valley the fall can be the same, but the gradient is not zero.
        change = max(
            found.fall - here.fall, _steepness(found.state, level_ways, pivot) * longest / 8
        )
        is_level = is_stride and change < _LEVEL + 2 * found.error
        here, place = found, sign * (found.state.point.theta - top.point.theta)[pivot]
        inner, outer = (place, outer) if here.fall < depth else (inner, place)
        value = quantity.value(here.state.point.theta)
        likelihood.report(f"Profile: {value:.5g} is {here.fall:.3f} ± {here.error:.3f} nats down")
        miss = abs(math.sqrt(2 * max(here.fall, 0)) - goal)
        if miss < max(within, here.error / goal) or here.has_risen:
            yield from itertools.repeat(here._replace(is_open=False))
        if precision.is_spent(likelihood):
            break
        if is_level:
            strides += 1
            yield here
    else:
        yield from itertools.repeat(here._replace(is_open=outer == math.inf and strides > 0))
    yield from itertools.repeat(here._replace(is_open=outer == math.inf))


def _steepness(state: NewtonState, level_ways: Callable, pivot: int) -> float:
    """The profile's gradient in the pivot, less what its noise could explain."""
    way = _along(state, level_ways, pivot)
    return abs(state.found.means @ way) - 3 * float(
        np.linalg.norm(state.found.noise[..., 1:] @ way)
    )


def _along(state: NewtonState, level_ways: Callable, pivot: int) -> np.ndarray:
    """How θ moves along the profile, for a unit of the pivot.

    The damping keeps the information's noise from sending the others down a ridge of their own.
    """
    point, information = state.point, state.information._replace(sizes=state.point.sizes)
    way, basis = 1.0 * (np.arange(len(point.theta)) == pivot), level_ways(point.theta)
    return way - information.covariance(basis, _DAMPING) @ information.matrix @ way


def _visit(
    top: NewtonState, last: End, step: np.ndarray, free: np.ndarray, level_ways: Callable
) -> End | None:
    """The profile's point near a step from the last, or None if the model is undefined there."""
    likelihood, near = top.point.likelihood, last.state
    point = likelihood.place(near.point.theta + step, near.point)
    if not (point.quick.is_finite and point.rounding < 0.005 + 4 * top.point.rounding):
        return None
    point = likelihood.ready(point)
    there = near._replace(point=point, found=likelihood.estimate(point, top.draws))
    if not there.found.is_finite:
        return None
    # On a plateau nothing else has to move.
    if abs(there.found.above(near.found)[0]) > _FLAT:
        there = climb(there, free, basis_at=level_ways)
    gain, error = there.found.above(top.found)
    return End(there, -gain, error, True) if there.found.is_finite else None
