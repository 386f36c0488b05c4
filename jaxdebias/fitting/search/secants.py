"""A guess at the information that costs no gradient: BFGS updates by the steps so far."""

import math
from typing import NamedTuple

import numpy as np

from ..likelihood.point import Point
from ..likelihood.pooling import Pooled
from ..likelihood.protocol import Likelihood
from ..model.programs import WORTH_COMPILING
from .information import Information

# The products of the rows' scores stand for the information if there are so many rows for each
# parameter, and if to measure it would take more than this much work.
_ROWS_FOR_SCORES, _CHEAP_TO_MEASURE = 5, WORTH_COMPILING / 3
# Those products are new at each step, so only the latest steps correct them.
_RECENT = 6
# A gradient's fall must be so many times its noise.
_CLEAR = 4.0


class Secants(NamedTuple):
    """Steps and the gradient's falls over them, since `base` was measured.

    With no `base`, it is the products of the scores, as in Berndt, Hall, Hall and Hausman,
    *Estimation and inference in nonlinear structural models*. It serves `until` the work spent on
    its steps would have paid for a measurement.
    """

    base: Information | None
    until: float
    pairs: tuple[tuple[np.ndarray, np.ndarray], ...] = ()

    @classmethod
    def at_start(cls, likelihood: Likelihood, free: np.ndarray) -> "Secants | None":
        work = free.sum() * likelihood.pass_work
        has_rows = len(likelihood.rows) > _ROWS_FOR_SCORES * free.sum()
        return cls(None, likelihood.spent + work) if work > _CHEAP_TO_MEASURE and has_rows else None

    def after(
        self, step: np.ndarray, before: Pooled, found: Pooled, free: np.ndarray, spent: float
    ) -> "Secants | None":
        """None if this step tells nothing sure, or if guessing has cost more than measuring."""
        fall = (before.means - found.means) * free
        noise = math.hypot(*(np.linalg.norm(x.noise[..., 1:] @ step) for x in (before, found)))
        if not step @ fall > _CLEAR * noise or spent > self.until:
            return None
        return self._replace(pairs=(*self.pairs, (step, fall)))

    def information(self, point: Point, found: Pooled, free: np.ndarray) -> Information:
        if self.base is None:
            weights = point.likelihood.rows.weights[:, None]
            scores = (found.rows[:, 1:] / weights - found.means / weights.sum()) * free
            matrix, pairs = scores.T @ (weights * scores), self.pairs[-_RECENT:]
        else:
            matrix, pairs = self.base.unsigned(), self.pairs
        for step, fall in pairs:
            expected = matrix @ step
            matrix = matrix + np.outer(fall, fall) / (step @ fall)
            matrix -= np.outer(expected, expected) / max(step @ expected, np.finfo(float).tiny)
        return Information(matrix, point.sizes)
