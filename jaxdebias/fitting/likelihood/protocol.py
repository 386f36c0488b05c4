"""The likelihood of a whole data set, as the search sees it, whatever makes its draws."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import numpy as np

from ..._core.tracing import PyTree
from ..model.parameters import Parameters
from ..model.problems import Problem
from ..model.programs import NUMBERS_AT_ONCE, Batch, Runner
from ..model.rows import Rows, take
from .point import Point, QuickEstimate
from .pooling import UNBIASED_BUDGET, Lanes, Pooled, Tally, unbiased

_merge_on_device = jax.jit(Tally.merge)


class Draws(NamedTuple):
    """Estimates with the same `Draws` share their random numbers.

    Each row has so many `sets` in each of its independent `folds`, whose spread shows the error.
    """

    seed: int
    sets: np.ndarray
    folds: int

    def scaled(self, share: float) -> "Draws":
        return self._replace(sets=np.ceil(share * self.sets).astype(int))


class Minibatches(Protocol):
    """What an optimiser needs."""

    def gradient(self, theta: np.ndarray, seed: int | None = None, rows: Any = None) -> np.ndarray:
        """An unbiased one, of these rows or of all. The same seed gives the same draws."""

    def place(self, theta: np.ndarray) -> Point:
        """The point at θ, after those steps."""


class Likelihood(abc.ABC):
    """A source of draws gives the abstract methods, and either `draw` or its own `_drawer`.

    Attributes:
        folds: Of a precise estimate. Few rows need many, to show their error.
        rough_folds: Of an estimate on the way.
        size: The draws of one fold in a set.
        set_work: The work of one set in all its folds, for each row.
        least_sets: The fewest that a row gets.
        assured_sets: The sets of each row that one estimate may have, however dear they are.
        spent: The work so far.
        ridge_sizes: The latest that the search has found, by `Point.ridge_sizes`.
        model_problems: What the checks at the start found wrong with the model.
        report: Shows one line of progress, if that was asked for.
    """

    # A kernel that JAX can trace, and that returns a `Tally`. The unbiased estimator needs one.
    draw: ClassVar[Any] = None
    # The user's name for the function, for messages.
    name: ClassVar[str]
    # The length of a probe for the curvature, in standard errors, and the relative error that is
    # sought in those, as a share of the tolerance.
    probe_length: ClassVar[float]
    stderr_share: ClassVar[float]
    # Whether a draw may jump as θ moves.
    may_jump: ClassVar[bool] = False
    # The random words that each fold of a row needs.
    words: ClassVar[int] = 2
    size: int
    set_work: np.ndarray
    least_sets, assured_sets = 1, 64
    # Whether `direct_information` is tried. The search clears it if differences do better.
    trusts_hessians = False

    def __init__(
        self,
        runner: Runner,
        rows: Rows,
        parameters: Parameters,
        generator: np.random.Generator,
        *,
        eps: float,
        report: Callable[[str], None],
        model_problems: Sequence[Problem] = (),
    ) -> None:
        self.model_problems, self.report = list(model_problems), report
        self.runner, self.rows, self.parameters = runner, rows, parameters
        self.generator, self.eps, self.spent = generator, eps, 0.0
        self.folds = self.rough_folds = fold_count(len(rows))
        self.ridge_sizes = np.zeros(len(parameters.start))

    @property
    def has_loop(self) -> bool:
        """Whether the user's function has a loop of unknown length, as a solver does."""
        return self.runner.blocks[0].known.closure.traced.uses("while")

    @abc.abstractmethod
    def place(self, theta: np.ndarray, near: Point | None = None) -> Point:
        """The point at θ, fit for values."""

    @abc.abstractmethod
    def quick_estimate(self, theta: np.ndarray, guide: PyTree) -> QuickEstimate:
        """On the same few draws each time."""

    def peaks(self, point: Point) -> np.ndarray:
        """The log density at the middle of each row's draws, or NaN if they have none."""
        return np.full(len(self.rows), np.nan)

    def ready(self, point: Point, like: Point | None = None) -> Point:
        """The point, fit for gradients too. It borrows from `like`, a ready one, if given."""
        return point

    def adapt(self, point: Point, found: Pooled, *, is_noisy: bool, is_free: bool) -> Point | None:
        """The ready point with better draws, if this estimate calls for them and there are any.

        Args:
            point: A ready one.
            found: An estimate there.
            is_noisy: Whether the gradient's noise holds the search back.
            is_free: Whether the search is done with all earlier points.
        """
        return None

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
        return self.eps * self.rows.weights @ np.abs(point.quick.log_densities)

    def direct_information(self, point: Point, draws: Draws) -> tuple[Any, Any, Any] | None:
        """The information, its noise and the gradient's, if there is a way without differences."""
        return None

    def information_cost(self, free: np.ndarray) -> float:
        """In gradients on the same draws."""
        return 2 * free.sum()

    def minibatches(self, point: Point) -> Minibatches:
        raise NotImplementedError

    def rounded(self, theta: np.ndarray) -> np.ndarray:
        return theta.astype(jax.dtypes.canonicalize_dtype(float)).astype(np.float64)

    def fresh(self, sets: np.ndarray | None = None, *, is_rough: bool = False) -> Draws:
        sets = np.ones(len(self.rows), int) if sets is None else sets
        sets = np.where(sets > 0, np.maximum(sets, self.least_sets), 0)
        folds = self.rough_folds if is_rough else self.folds
        return Draws(int(self.generator.integers(2**63)), sets, folds)

    def for_standard_errors(self, sets: np.ndarray) -> Draws:
        """Of the final information. Few rows need all their folds to show its noise."""
        return self.fresh(sets, is_rough=len(self.rows) * (self.rough_folds - 1) >= 12)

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
        words = self.random_words(np.random.default_rng(draws.seed), len(copies), draws.folds)

        def run(batch: Batch) -> Tally:
            own, rows, total = batch.padded, items[batch.padded], None
            draw, width = self._drawer(batch, point, rows), self._sets_at_once(batch)
            for done in range(0, repeats, width):
                places = (firsts[own] + done) * self.size, copies[rows] * repeats * self.size
                size = min(width, repeats - done) * self.size
                found = draw(Lanes((), words[rows], *places), size=size, features=features)
                merge = _merge_on_device if isinstance(found.logs, jax.Array) else Tally.merge
                # Waiting for the last call keeps the queue short, so that Ctrl-C is heard.
                total = found if total is None else merge(jax.block_until_ready(total), found)
            assert total is not None
            return total

        self.spent += self.set_work @ (copies * repeats) * draws.folds / self.folds
        return self.runner.gather(items, run).by_row(items), copies * repeats

    def estimate_without_bias(self, point: Point, sets: np.ndarray, features: Any) -> Pooled:
        """Means of unbiased estimates, from at least as many draws as these sets."""
        # A draw of the estimator is a whole rule, as large as memory allows.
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

    def random_words(self, generator: np.random.Generator, rows: int, folds: int) -> np.ndarray:
        return generator.integers(2**32, size=(rows, folds, self.words), dtype="u4")

    @property
    def pilot_sets(self) -> int:
        """The fewest that show a row's rare large weights."""
        return 16 // self.folds

    @property
    def pass_work(self) -> float:
        """The least work that a step takes for each parameter."""
        return self.set_work.sum()

    @property
    def numbers_in_a_draw(self) -> int:
        return len(self.parameters.start)

    def _drawer(self, batch: Batch, point: Point, rows: np.ndarray) -> Callable[..., Tally]:
        """`draw(lanes, size=, features=)` for these rows."""
        state = batch.hold(take(point.state, rows))

        def draw(lanes: Lanes, **settings: Any) -> Tally:
            lanes, evaluations = lanes._replace(state=state), lanes.words.shape[1] * self.size
            return batch.run(self.draw, point.theta, lanes, evaluations=evaluations, **settings)

        return draw

    def _unbiased_run(self, point: Point, items: np.ndarray, settings: dict) -> Callable:
        def run(batch: Batch) -> PyTree:
            own = items[batch.padded]
            words = self.random_words(self.generator, len(own), 1)
            lanes = Lanes(take(point.state, own), words, 0 * own, 0 * own + settings["size"])
            return batch.run(unbiased, point.theta, lanes, **settings)

        return run

    def _sets_at_once(self, batch: Batch) -> int:
        """A compiled kernel has one shape, and NumPy likes large arrays."""
        if batch.on_device:
            return 1
        held = batch.block.lanes * self.folds * self.size * self.numbers_in_a_draw
        return max(NUMBERS_AT_ONCE // (8 * held), 1)


def fold_count(rows: int) -> int:
    return 16 if rows < 8 else 8 if rows < 32 else 4


def generator_of(key: jax.Array) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))
