"""The likelihood of a whole data set, as the host sees it: NumPy in, and float64 sums out."""

import itertools
import math
import sys
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from .._core.tracing import PyTree
from .compiling import WORTH_OPTIMISING, Compiler
from .model import Batch, Outcome
from .proposal import Proposal

# The numbers that one batch computes, by default. Larger batches only fall out of the cache.
_BATCH_NUMBERS = 2**24
# Heavy rows are split until there are this many, or each has a weight of about 1.
_SPLIT_ROWS = 1000
# The usual number of passes over the rows in a fit, for each parameter.
_PASSES = 20
# The plug-in only has to bring the fit near, so it takes this share of the budget.
_SURVEY_SHARE = 4


class Point(NamedTuple):
    """Parameters, with the plug-in log-likelihood there and the proposals that suit them."""

    theta: np.ndarray
    value: float
    gradient: np.ndarray
    values: np.ndarray
    proposals: Proposal

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all())


@dataclass(frozen=True)
class Rows:
    """The rows of positive weight, on the host, and their `numbers` in the user's data."""

    data: PyTree
    weights: np.ndarray
    numbers: np.ndarray

    @classmethod
    def of(cls, data: PyTree, weights: np.ndarray) -> "Rows":
        """Splits a heavy row into copies, or the climb would fit the noise of its few draws."""
        share = (
            max(weights.sum() / _SPLIT_ROWS, 1) if len(weights) < _SPLIT_ROWS else weights.mean()
        )
        copies = np.where(weights > 0, np.maximum(weights // share, 1), 0).astype(int)
        numbers = np.repeat(np.arange(len(weights)), copies)
        data = jax.tree.map(lambda x: np.asarray(x, jax.dtypes.canonicalize_dtype(x.dtype)), data)
        data = data if (copies == 1).all() else take(data, numbers)
        return cls(data, weights[numbers] / copies[numbers], numbers)

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def distinct(self) -> int:
        return len(np.unique(self.numbers))

    def merge(self, values: np.ndarray) -> np.ndarray:
        """Averages a matrix over the copies of each row."""
        _, firsts, copies = np.unique(self.numbers, return_index=True, return_counts=True)
        return np.add.reduceat(values, firsts) / copies[:, None]


class Likelihood:
    """Runs the compiled programs over the rows, one batch at a time."""

    def __init__(
        self,
        compiler: Compiler,
        rows: Rows,
        start: np.ndarray,
        stream: jax.Array,
        *,
        names: list[str],
        budget: int,
        batch_size: int | None,
        progress: bool,
    ) -> None:
        self.rows, self.names, self.budget, self.dtype = rows, names, budget, start.dtype
        self._starts = np.broadcast_to(start, (len(rows), len(start)))
        self.stream, self._progress = stream, progress and jax.process_index() == 0
        self._next_number = 1
        self.pinned_rows = np.zeros(0, int)
        self._pinned: Proposal | None = None

        devices = 1 if compiler.mesh is None else compiler.mesh.size
        most = batch_size or devices * max(_BATCH_NUMBERS // (compiler.numbers_held * budget), 8)
        batches = math.ceil(len(rows) / (devices * max(most // devices, 1)))
        self.lanes = devices * math.ceil(len(rows) / (batches * devices))
        self.batches = math.ceil(len(rows) / self.lanes)

        self.work_per_row = compiler.work * budget
        is_long = self.work_per_row * len(rows) * _PASSES * len(names) > WORTH_OPTIMISING
        program = partial(compiler.program, budget=budget, lanes=self.lanes, optimise=is_long)
        self._programs = {
            "survey": program("survey", budget=max(budget // _SURVEY_SHARE, 4)),
            "estimate": program("estimate"),
            "evaluate": program("evaluate", optimise=True),
        }

    def survey(self, theta: np.ndarray, near: Point | None = None) -> Point:
        """The point at `theta`, on the same draws every time. Modes are sought from `near`'s."""
        with np.errstate(over="ignore"):
            theta = theta.astype(self.dtype).astype(np.float64)
        starts = self._starts if near is None else near.proposals.centre
        outcome = self.run("survey", theta, starts, number=-self.batches)
        with np.errstate(invalid="ignore"):
            value = float(outcome.values @ self.rows.weights)
        return Point(theta, value, outcome.gradient, outcome.values, outcome.extra)

    def estimate(self, point: Point, number: int | None = None) -> Outcome:
        """Unbiased estimates, on fresh draws or on those of a number from `new_number`."""
        return self.run("estimate", point.theta, self.proposals_at(point), number=number)

    def pin(self, rows: np.ndarray, proposals: Proposal) -> None:
        """Gives these rows these proposals, in place of those that any point has for them."""
        self.pinned_rows, self._pinned = rows, proposals

    def proposals_at(self, point: Point) -> Proposal:
        """The proposals for unbiased estimates at the point."""
        if self._pinned is None:
            return point.proposals
        proposals = jax.tree.map(np.array, point.proposals)
        for whole, part in zip(proposals, self._pinned, strict=True):
            whole[self.pinned_rows] = part
        return proposals

    def new_number(self, batches: int | None = None) -> int:
        """Reserves the keys for one pass over the rows, or over so many batches."""
        number = self._next_number
        self._next_number += batches or self.batches
        return number

    def run(
        self,
        name: str,
        theta: np.ndarray,
        guides: PyTree,
        *,
        number: int | None = None,
        chosen: np.ndarray | None = None,
    ) -> Outcome:
        """A program's outcome on the `chosen` rows, which may repeat, or else on all.

        `guides` has a start or a proposal for every row of the data.
        """
        chosen = np.arange(len(self.rows)) if chosen is None else chosen
        batches = np.pad(chosen, (0, -len(chosen) % self.lanes), "edge").reshape(-1, self.lanes)
        weights = np.zeros(batches.shape, self.dtype)
        weights.flat[: len(chosen)] = self.rows.weights[chosen]
        numbers = itertools.count(self.new_number(len(batches)) if number is None else number)
        launch = partial(self._programs[name], theta.astype(self.dtype), self.stream)
        outcomes: list[Any] = []
        for lanes, lane_weights in zip(batches, weights, strict=True):
            rows, guide = take((self.rows.data, guides), lanes)
            outcomes.append(launch(np.int32(next(numbers)), Batch(rows, lane_weights, guide)))
            # The next batch is made ready while one runs, and no more than those two are held.
            if len(outcomes) > 1:
                outcomes[-2] = jax.tree.map(np.array, outcomes[-2])
        whole = jax.tree.map(lambda *parts: np.concatenate(parts), *outcomes)
        values, status, extra = take(whole[1:], slice(len(chosen)))
        with np.errstate(invalid="ignore"):
            gradient = whole.gradient.sum(axis=0, dtype=np.float64)
        return Outcome(gradient, values.astype(np.float64), status, extra)

    def report(self, message: str) -> None:
        """Shows one line of progress, if that was asked for."""
        if self._progress:
            print(message, file=sys.stderr, flush=True)


def take(tree: PyTree, rows: Any) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[rows], tree)
