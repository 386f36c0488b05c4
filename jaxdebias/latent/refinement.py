"""Better proposals for the few rows whose posterior is curved or has several modes.

The curvature at one mode says little about such a row, and can change wildly with the parameters.
Its proposal takes the posterior's mean and covariance instead, from earlier draws, and stays put.
"""

from typing import Any

import numpy as np

from .likelihood import Likelihood, Point, take
from .precision import checked
from .proposal import Proposal

_PILOT_PASSES = 16
# The relative variance of a draw above which a row is hard. A normal posterior has under 0.1.
_HARD = 2.0
_ROUNDS = 3
_ESTIMATES_IN_A_ROUND = 32
# A proposal that is too narrow costs far more than one that is too wide.
_WIDENING = 1.2
# In one round, no direction's variance falls to less than this share.
_LEAST_SHARE = 0.25


def refine(likelihood: Likelihood, point: Point) -> None:
    """Finds the hard rows, and pins a proposal to each. One that was pinned is fitted anew."""
    values = [checked(likelihood, likelihood.estimate(point)).values for _ in range(_PILOT_PASSES)]
    is_hard = np.var(values, axis=0) * (likelihood.budget // 2) > _HARD
    is_hard[likelihood.pinned_rows] = True
    rows = np.flatnonzero(is_hard)
    if not rows.size:
        return
    likelihood.report(f"Refining the proposals of {rows.size:,} rows")
    proposals = take(likelihood.proposals_at(point), rows)._replace(
        may_follow=np.zeros(rows.size, bool)
    )
    for _ in range(_ROUNDS):
        likelihood.pin(rows, proposals)
        chosen = np.tile(rows, _ESTIMATES_IN_A_ROUND)
        outcome = likelihood.run(
            "estimate", point.theta, likelihood.proposals_at(point), chosen=chosen
        )
        moments = checked(likelihood, outcome, chosen).extra
        moments = moments.reshape(-1, rows.size, *moments.shape[1:]).mean(axis=0, dtype=np.float64)
        proposals = _matching(proposals, moments / likelihood.rows.weights[rows, None, None])
    likelihood.pin(rows, proposals)


def _matching(proposals: Proposal, moments: np.ndarray) -> Proposal:
    """The proposals with the given first and second moments of z about their centres."""
    offset: Any = moments[:, 0]
    covariance = moments[:, 1:] - offset[:, :, None] * offset[:, None]
    root = np.asarray(proposals.root * proposals.widening[:, None], np.float64)
    # An unbiased estimate of a covariance need not be positive.
    values, vectors = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, covariance).mT))
    whitened = (vectors * np.maximum(values, _LEAST_SHARE)[:, None]) @ vectors.mT
    upper: Any = np.linalg.cholesky(whitened[:, ::-1, ::-1])[:, ::-1, ::-1]
    return proposals._replace(
        centre=proposals.centre + offset,
        root=root @ upper,
        widening=np.full_like(offset, _WIDENING),
    )
