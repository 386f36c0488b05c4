"""The likelihood of a whole data set, as the search sees it, whatever makes its draws."""

import abc
import math
import sys
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from .._core.tracing import PyTree
from .parameters import Parameters
from .point import Glance, Point
from .pooling import UNBIASED_BUDGET, Lanes, Pooled, Tally, unbiased
from .programs import NUMBERS_AT_ONCE, Batch, Runner
from .rows import Rows, take

_merge_on_device = jax.jit(Tally.merge)


class Draws(NamedTuple):
    """Estimates with the same `Draws` share their random numbers. Each row has so many `sets`."""

    seed: int
    sets: np.ndarray


class Likelihood(abc.ABC):
    """A source of draws gives `draw`, a kernel that returns a `Tally`, and the abstract methods.

    Attributes:
        folds: The independent groups of each row's draws. Few rows need many, to show their error.
        size: The draws of one fold in a set.
        set_work: The work of one set, for each row.
        assured_sets: The sets of each row that one estimate may have, however dear they are.
        spent: The work so far.
    """

    draw: ClassVar[Any]
    # The user's name for the function, for messages.
    name: ClassVar[str]
    # The length of a probe for the curvature, in standard errors, and the relative error that is
    # sought in those, as a share of the tolerance.
    probe_length: ClassVar[float]
    stderr_share: ClassVar[float]
    # Whether a draw may jump as θ moves.
    may_jump: ClassVar[bool] = False
    size: int
    set_work: np.ndarray
    assured_sets = 64

    def __init__(
        self,
        runner: Runner,
        rows: Rows,
        parameters: Parameters,
        generator: np.random.Generator,
        *,
        eps: float,
        progress: bool,
    ) -> None:
        self.runner, self.rows, self.parameters = runner, rows, parameters
        self.generator, self.eps, self.spent = generator, eps, 0.0
        self.folds = fold_count(len(rows))
        self._progress = progress and jax.process_index() == 0

    @abc.abstractmethod
    def place(self, theta: np.ndarray, near: Point | None = None) -> Point:
        """The point at θ, fit for values."""

    @abc.abstractmethod
    def glance(self, theta: np.ndarray, guide: PyTree) -> Glance:
        """On the same few draws each time."""

    def ready(self, point: Point, like: Point | None = None) -> Point:
        """The point, fit for gradients too. It may borrow from a ready one that is close."""
        return point

    def adapt(self, point: Point, found: Pooled) -> bool:
        """Gives a ready point better draws, if it can, for the rows that were found to be hard."""
        return False

    def widen(self, point: Point) -> bool:
        """Looks for mass that the draws miss. If it finds some, later points' draws reach it."""
        return False

    def moved(self, point: Point, step: np.ndarray) -> Point:
        """A ready point a short step from this one, whose draws are a smooth function of it."""
        return Point(self, self.rounded(point.theta + step), point.state, point.guide)

    def strain(self, point: Point) -> np.ndarray:
        """A quadratic form in the step, under 1 where `moved` is at its smoothest."""
        return np.zeros((len(point.theta),) * 2)

    def rounding(self, point: Point) -> float:
        return self.eps * self.rows.weights @ np.abs(point.glance.heights)

    def direct_information(self, point: Point, draws: Draws) -> tuple[Any, Any] | None:
        """The information and its noise, if there is a better way than by differences."""
        return None

    def information_cost(self, free: np.ndarray) -> float:
        """In gradients on the same draws."""
        return 2 * free.sum()

    def confirms(self, summit: Any, free: np.ndarray) -> bool:
        """Whether the information at the maximum stands. If not, it is measured another way."""
        return True

    def rounded(self, theta: np.ndarray) -> np.ndarray:
        return theta.astype(jax.dtypes.canonicalize_dtype(float)).astype(np.float64)

    def fresh(self, sets: np.ndarray | None = None) -> Draws:
        sets = np.ones(len(self.rows), int) if sets is None else sets
        return Draws(int(self.generator.integers(2**63)), sets)

    def estimate(self, point: Point, draws: Draws, features: str | None = "scores") -> Pooled:
        """The pooled log-likelihood, and the means of the features: by default, the gradient."""
        return self.pool(*self.tally(point, draws, features))

    def pool(self, tally: Tally, sets: np.ndarray) -> Pooled:
        return Pooled.of(tally, sets, self.size, self.rows.weights)

    def tally(self, point: Point, draws: Draws, features: str | None) -> tuple[Tally, np.ndarray]:
        """The tally of each row that has a set, and the sets that it got, which may be more.

        A row with many sets takes several lanes. Each lane's tally stays where the kernel runs.
        """
        wanted = draws.sets[draws.sets > 0]
        repeats = int(wanted[0]) if np.ptp(wanted) == 0 else math.ceil(wanted.mean() / 3)
        copies = -(-draws.sets // repeats)
        items = np.repeat(np.arange(len(copies)), copies)
        firsts = (np.arange(len(items)) - (np.cumsum(copies) - copies)[items]) * repeats
        seeds = np.random.default_rng(draws.seed).integers(2**32, size=(len(items), 2), dtype="u4")
        merge = _merge_on_device if self.runner.on_device else Tally.merge

        def run(batch: Batch) -> Tally:
            own, total = batch.padded, None
            state, width = batch.hold(take(point.state, items[own])), self._width(batch)
            for done in range(0, repeats, width):
                places = (firsts[own] + done) * self.size, copies[items[own]] * repeats * self.size
                size = min(width, repeats - done) * self.size
                settings = {"folds": self.folds, "size": size, "features": features}
                lanes = Lanes(state, seeds[own], *places)
                found = batch.run(self.draw, point.theta, lanes, **settings)
                # Waiting for the last call keeps the queue short, so that Ctrl-C is heard.
                total = found if total is None else merge(jax.block_until_ready(total), found)
            assert total is not None
            return total

        self.spent += self.set_work @ (copies * repeats)
        return self.runner.gather(items, run).by_row(items), copies * repeats

    def estimate_without_bias(self, point: Point, sets: np.ndarray, features: Any) -> Pooled:
        """Means of unbiased estimates, from at least as many draws as these sets."""
        # A draw of the estimator is a whole stratified set, as large as memory allows.
        width = 2 ** int(math.log2(np.clip(np.median(sets) / 2, 1, 8)))
        repeats = -(-sets * self.folds // (2 * width * UNBIASED_BUDGET))
        settings = {"draw": self.draw, "size": width * self.size, "features": features}
        halves, is_cut = [], np.zeros(len(sets), bool)
        for _ in range(2):
            total = np.zeros((len(sets), 1 + (len(point.theta) if features else 0)))
            queue = np.repeat(np.arange(len(sets)), repeats)
            for items in np.array_split(queue, math.ceil(len(queue) / max(len(sets), 4096))):
                found, cut = self.runner.gather(
                    items, self._unbiased_run(point, items, settings), on_device=True
                )
                np.add.at(total, items, found / repeats[items, None])
                is_cut[items[cut]] = True
            halves.append(total * self.rows.weights[:, None])
        self.spent += 3 * self.set_work @ sets
        mean, noise = (halves[0] + halves[1]) / 2, (halves[0] - halves[1])[:, None] / 2
        return Pooled(mean, noise, np.zeros(mean.shape[1]), sets, is_cut)

    def report(self, message: str) -> None:
        """Shows one line of progress, if that was asked for."""
        if self._progress:
            print(message, file=sys.stderr, flush=True)

    def _unbiased_run(self, point: Point, items: np.ndarray, settings: dict) -> Callable:
        def run(batch: Batch) -> PyTree:
            own = items[batch.padded]
            seeds = self.generator.integers(2**32, size=(len(own), 2), dtype="u4")
            lanes = Lanes(take(point.state, own), seeds, 0 * own, 0 * own + settings["size"])
            return batch.run(unbiased, point.theta, lanes, **settings)

        return run

    def _width(self, batch: Batch) -> int:
        """The sets in one call. A compiled kernel has one shape, and NumPy likes large arrays."""
        if batch.on_device:
            return 1
        held = batch.block.lanes * self.folds * self.size * self.numbers_in_a_draw
        return max(NUMBERS_AT_ONCE // (16 * held), 1)

    @property
    def pass_work(self) -> float:
        """The least work that a step takes for each parameter."""
        return self.set_work.sum()

    @property
    def numbers_in_a_draw(self) -> int:
        return len(self.parameters.start)


def fold_count(rows: int) -> int:
    return 16 if rows < 8 else 8 if rows < 32 else 4
