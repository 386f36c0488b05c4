"""Draws until an estimate is precise enough, with the most draws for the noisiest rows."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..model.programs import WORTH_COMPILING
from .point import Point
from .pooling import Pooled
from .protocol import Likelihood

# The limit on one estimate is this many sets for a row on average, within these bounds on its work,
# but never fewer than its source's `assured_sets`.
_MOST_SETS = 4000
_LITTLE_WORK, MOST_WORK = 10 * WORTH_COMPILING, 100 * WORTH_COMPILING
# The share of the allowed variance to aim for, since that variance is itself estimated.
_MARGIN = 0.7
_GROWTH = 4
# Past this variance of a row's log-likelihood, its errors cannot be trusted.
UNEVEN = 0.03


class Goal(NamedTuple):
    """The errors of the totals `pooled.rows.sum(axis=0) @ columns` are each to be under 1."""

    columns: np.ndarray

    def errors(self, found: Pooled) -> np.ndarray:
        return np.sqrt(self._variances(found).sum(axis=0))

    def shares(self, found: Pooled) -> np.ndarray:
        """Each row's part in the worst variance. They sum to 1 when it is just met."""
        variances = self._variances(found)
        totals = variances.sum(axis=0)
        shares = variances @ (totals / max(totals.max(), 1e-300)) ** 2
        return np.nan_to_num(shares * totals.max() / max(shares.sum(), 1e-300))

    def excess_bias(self, found: Pooled) -> float:
        """The plug-in's bias, over a tenth of the Monte Carlo error. It may serve while under 1."""
        bias = np.abs(found.bias[: len(self.columns)] @ self.columns).max()
        return float(10 * bias / max(self.errors(found).max(), 0.1))

    def _variances(self, found: Pooled) -> np.ndarray:
        return ((found.noise[..., : len(self.columns)] @ self.columns) ** 2).sum(axis=1)


def for_value(error: float) -> Goal:
    return Goal(np.array([[1 / error]]))


def for_step(covariance: np.ndarray, errors: np.ndarray) -> Goal:
    """The Newton step is to have at most these errors. That of a held parameter is 0."""
    return Goal(
        np.vstack([np.zeros(len(errors)), covariance / np.where(errors > 0, errors, np.inf)])
    )


def needs(likelihood: Likelihood, found: Pooled, goal: Goal) -> np.ndarray:
    """The goal's shares, and more for a row whose own errors cannot be trusted."""
    excess = found.variances / likelihood.rows.weights**2 / UNEVEN
    return goal.shares(found) + np.where(excess > 1, excess, 0)


def room(likelihood: Likelihood, sets: np.ndarray) -> float:
    """By what factor these sets may grow."""
    return _limit(likelihood) / (likelihood.set_work @ sets)


def is_spent(likelihood: Likelihood) -> bool:
    """Whether a search has done the work of several estimates at the limit, and of many steps."""
    steps = 100 * (1 + len(likelihood.parameters.start)) * likelihood.pass_work
    return likelihood.spent > max(8 * _limit(likelihood), steps)


def _limit(likelihood: Likelihood) -> float:
    one = likelihood.set_work.sum()
    return max(min(max(_MOST_SETS * one, _LITTLE_WORK), MOST_WORK), likelihood.assured_sets * one)


def allocate(likelihood: Likelihood, sets: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Goes as far towards Neyman's allocation as a few draws justify, and the limit allows."""
    if shares.sum() <= _MARGIN or room(likelihood, sets) < 1.2:
        return sets
    squares, work = likelihood.rows.weights**2, likelihood.set_work
    variances = shares * sets / squares
    # Shrunk towards their mean, since a few draws often miss a row's rare large weights.
    spreads = np.sqrt(squares * (0.9 * variances + 0.1 * variances.mean()) / work)
    wanted = spreads * (shares * sets / spreads).sum() / _MARGIN
    most = min(_GROWTH, room(likelihood, sets)) * (work @ sets)
    return np.maximum(np.ceil(wanted * min(most / (work @ wanted), 1)), sets).astype(int)


def pilot(
    likelihood: Likelihood, point: Point, sets: np.ndarray, goal: Goal, features: str | None = None
) -> tuple[Pooled, np.ndarray]:
    """Its last estimate, and the sets that should meet the goal."""
    while True:
        found = likelihood.estimate(point, likelihood.fresh(sets), features)
        shares = needs(likelihood, found, goal)
        before, sets = found.sets, allocate(likelihood, found.sets, shares)
        if sets is before or shares @ (before / sets) < 1:
            return found, sets


def estimate_within(
    likelihood: Likelihood, point: Point, sets: np.ndarray, goal: Goal, features: str | None
) -> Pooled:
    """Meets the goal on fresh draws, if the limit allows, with no bias that could matter.

    The draws that chose `sets` are not used, since that would weight them by their own size. Draws
    that miss the goal are added to, and never made again.
    """
    tally, sets = likelihood.tally(point, likelihood.fresh(sets), features)
    while (found := likelihood.pool(tally, sets)).is_finite:
        shares = needs(likelihood, found, goal)
        if shares.sum() <= 1:
            if (excess := goal.excess_bias(found)) <= 1:
                break
            # A few times the draws cure it, and cost less than the unbiased estimator does.
            is_dear = excess**2 > 2 * _GROWTH and likelihood.set_work @ sets > 3 * WORTH_COMPILING
            if is_dear and likelihood.draw:
                return _without_bias(likelihood, point, sets, goal, features)
            shares = found.variances * (max(excess, 1.2) ** 2 / found.variances.sum())
        extra = allocate(likelihood, sets, shares) - sets
        if not extra.any():
            # A fit that cannot meet its goal is flagged, and its steadier estimate is the better.
            is_hopeless = needs(likelihood, found, goal).sum() > 1 or not likelihood.draw
            return found if is_hopeless else _without_bias(likelihood, point, sets, goal, features)
        likelihood.report(
            f"Drawing {likelihood.set_work @ extra / (likelihood.set_work @ sets):.0%} more"
        )
        more, extra = likelihood.tally(point, likelihood.fresh(extra), features)
        tally, sets = tally.extended(extra > 0, more), sets + extra
    return found


def _without_bias(
    likelihood: Likelihood, point: Point, sets: np.ndarray, goal: Goal, features: str | None
) -> Pooled:
    likelihood.report("The plug-in's bias could matter, so the unbiased estimator takes over")
    run = partial(likelihood.estimate_without_bias, point, sets, features)
    found, count = run(), 1
    while found.is_finite and goal.errors(found).max() > 1 and count < room(likelihood, sets):
        more, count = run(), count + 1
        found = found._replace(
            rows=found.rows + (more.rows - found.rows) / count,
            noise=np.concatenate([found.noise * (count - 1), more.noise], axis=1) / count,
            is_cut=found.is_cut | more.is_cut,
        )
    return found


def allowed_error(likelihood: Likelihood, tolerance: float) -> float:
    """In the log-likelihood. Past 1,000 rows it grows with their square root."""
    rows = likelihood.rows
    return 2 * tolerance * math.sqrt(max(len(rows), rows.weights.sum(), 1000) / 1000)
