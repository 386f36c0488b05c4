"""The log-likelihood at the final point, to a set precision, and each row's posterior."""

import math
from typing import NamedTuple

import numpy as np

from ..status import Status
from .compiling import WORTH_OPTIMISING
from .likelihood import Likelihood, Point
from .model import Outcome
from .problems import Problem, imprecise, listed, name_rows, truncated, uneven

# The limit on passes over the rows, for one mean.
MOST_PASSES = 4096
_PILOT_PASSES = 16
# Past this many rows, the error that is allowed grows with their square root.
_MANY_ROWS = 1000
_BATCHES_AT_ONCE = 64


class Evaluation(NamedTuple):
    """The log-likelihood and its error, and the posterior mean and sd of each distinct row's z."""

    value: float
    stderr: float
    means: np.ndarray
    sds: np.ndarray
    problems: list[Problem]


class _Tally:
    """Running means and variances of each row's values, and counts of their flags."""

    def __init__(self, centres: np.ndarray) -> None:
        self._centres = centres
        self.counts, self._sums, self._squares, self.uneven, self.truncated = np.zeros(
            (5, len(centres))
        )

    def add(self, rows: np.ndarray, outcome: Outcome) -> None:
        deviations = outcome.values - self._centres[rows]
        for total, terms in [
            (self.counts, 1),
            (self._sums, deviations),
            (self._squares, deviations**2),
            (self.uneven, outcome.status & Status.HIGH_VARIANCE.value > 0),
            (self.truncated, outcome.status & Status.TRUNCATED.value > 0),
        ]:
            np.add.at(total, rows, terms)

    @property
    def means(self) -> np.ndarray:
        return self._centres + self._sums / self.counts

    @property
    def variances(self) -> np.ndarray:
        return np.maximum(self._squares - self._sums**2 / self.counts, 0) / (self.counts - 1)


def evaluate_at(likelihood: Likelihood, point: Point, tolerance: float) -> Evaluation:
    """A pilot measures each row's noise. Any further draws go to the rows in proportion to it."""
    weights, everyone = likelihood.rows.weights, np.arange(len(likelihood.rows))
    wanted = (
        2
        * tolerance
        * math.sqrt(max(likelihood.rows.distinct, weights.sum(), _MANY_ROWS) / _MANY_ROWS)
    )
    proposals = likelihood.proposals_at(point)
    tally, moments = _Tally(point.values), np.zeros(())
    for _ in range(_PILOT_PASSES):
        outcome = checked(likelihood, likelihood.estimate(point))
        tally.add(everyone, outcome)
        moments = moments + outcome.extra / (_PILOT_PASSES * weights[:, None, None])

    def error() -> float:
        return math.sqrt(weights**2 @ (tally.variances / tally.counts))

    limit = MOST_PASSES * max(len(weights), _MANY_ROWS)
    variances, name, is_pilot = tally.variances, "estimate", True
    while error() > wanted and tally.counts.sum() < limit:
        # Shrunk towards their mean, since a short pilot often misses a row's rare large weights.
        spreads = weights * np.sqrt(0.9 * variances + 0.1 * variances.mean())
        total = min(
            (weights**2 * variances / spreads).sum() * spreads.sum() / (0.95 * wanted) ** 2, limit
        )
        counts = np.maximum(np.ceil(total * spreads / spreads.sum()), 4)
        # The pilot chose these counts, so to keep its draws would weight them by their own size.
        if is_pilot:
            tally, is_pilot = _Tally(point.values), False
        extra = np.maximum(counts - tally.counts, 0).astype(int)
        if extra.sum() * likelihood.work_per_row > WORTH_OPTIMISING:
            name = "evaluate"
        likelihood.report(f"Log-likelihood: {extra.sum() * likelihood.budget:,} more draws")
        queue = np.repeat(everyone, extra)
        for first in range(0, len(queue), size := _BATCHES_AT_ONCE * likelihood.lanes):
            rows = queue[first : first + size]
            outcome = likelihood.run(name, point.theta, proposals, chosen=rows)
            tally.add(rows, checked(likelihood, outcome, rows))
        variances = tally.variances
        if not extra.any():
            break

    offset, square = moments[:, 0], np.diagonal(moments[:, 1:], axis1=1, axis2=2)
    means = likelihood.rows.merge(offset + proposals.centre)
    sds = np.sqrt(np.maximum(likelihood.rows.merge(square - offset**2), 0))
    problems = _problems(likelihood, tally, error(), wanted)
    return Evaluation(float(weights @ tally.means), error(), means, sds, problems)


def checked(likelihood: Likelihood, outcome: Outcome, rows: np.ndarray | None = None) -> Outcome:
    """Returns an outcome that is finite. To leave out one that is not would bias the fit."""
    is_bad = ~np.isfinite(outcome.values)
    if not is_bad.any() and np.isfinite(outcome.gradient).all():
        return outcome
    what = "log_joint is NaN or +inf at a likely z, or -inf at every z drawn,"
    if not is_bad.any():
        names = np.array(likelihood.names)[~np.isfinite(outcome.gradient)]
        what = f"The slope of log_joint in {listed(names)} is not finite at a likely z,"
        is_bad = ~np.isfinite(outcome.extra).all(axis=(1, 2))
    numbers = likelihood.rows.numbers if rows is None else likelihood.rows.numbers[rows]
    raise FloatingPointError(
        f"{what} in {name_rows(numbers[is_bad])}. Let z range over all real numbers, and keep "
        "probabilities in logs: jax.nn.log_sigmoid(x), not the log of jax.nn.sigmoid(x)."
    )


def _problems(likelihood: Likelihood, tally: _Tally, error: float, wanted: float) -> list[Problem]:
    numbers, problems = likelihood.rows.numbers, []
    if (is_cut := tally.truncated > 0).any():
        problems.append(truncated(numbers[is_cut]))
    if (is_uneven := tally.uneven > tally.counts / 2).any():
        problems.append(uneven(numbers[is_uneven]))
    if error > wanted:
        problems.append(imprecise("the log-likelihood", f"{error:.2g}"))
    return problems
