"""A log joint as a source of draws: a Gaussian for each row, which follows the parameters."""

import os
from typing import Any, NamedTuple

import jax
import numpy as np

from .._core.tracing import PyTree
from ..latent.gaussian import Normal, where_rows
from ..latent.rounds import DENSE, MOST_ROUNDS, Search
from . import following, kernels, modes, sparsity
from .kernels import Proposal
from .likelihood import Likelihood
from .point import Glance, Point
from .pooling import Pooled, normalised
from .precision import MOST_WORK
from .programs import MATRIX_SPEED
from .rows import take

# A row is hard if a pair of its draws has this relative variance. Only a small z has a covariance
# that a few thousand uneven draws can find.
_HARD, _MOST_TO_MATCH = 0.5, 10
_MATCHING_ROUNDS, _MATCHING_PAIRS = 4, 1024
# What may be lost in missed modes, in nats over all the rows.
_NEGLIGIBLE = 0.005


class Guide(NamedTuple):
    """The Gaussians that the rounds found, and the rows that draw from a wider one instead.

    The first sits on one stretch of a curved posterior, or on one of its modes. The second has the
    posterior's own mean and covariance, and follows the parameters only by regression.
    """

    normal: Normal
    is_matched: np.ndarray


class Integrated(Likelihood):
    draw = staticmethod(kernels.draw)
    name, probe_length, stderr_share = "log_joint", 0.2, 0.3

    def __init__(self, *arguments: Any, start: Normal, budget: int, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._start, self.latents = start, start.centre.shape[1]
        self.size = max(budget // 8, 1)
        self._work = self.runner.work + 10 * self.latents + 4 * self.latents**2 / MATRIX_SPEED
        self._survey, self._pattern, self._readied = DENSE, np.zeros((), bool), 0
        self._cover, self._is_covered = start, np.zeros(len(self.rows), bool)
        self._regresses = self.latents <= following.MOST_TO_REGRESS
        self._strained: tuple[Any, Any] = None, None
        self._find_sparsity(self.parameters.start, start)
        self.set_work = self._work * 2 * self.size * self.folds

    @property
    def numbers_in_a_draw(self) -> int:
        return super().numbers_in_a_draw + self.latents

    @property
    def pass_work(self) -> float:
        # With a huge z a step takes minutes, and only a few are allowed.
        return super().pass_work + min(self._round_work.sum(), 30 * super().pass_work)

    @property
    def _round_work(self) -> np.ndarray:
        points = self._survey.points(take(self._start, slice(1))).shape[1]
        return self._work * (points + 16) + 12 * self.latents**3 / MATRIX_SPEED

    def _find_sparsity(self, theta: np.ndarray, normal: Normal) -> None:
        """Adds to the pattern what shows near θ. A parameter of exactly 0 could hide some."""
        if self.latents >= sparsity.LEAST_SIZE:
            theta = theta + np.random.default_rng(0).uniform(0.05, 0.1, len(theta)) * (theta == 0)
            found = self.runner.map(sparsity.find_pattern, theta, normal).any(axis=0)
            if (found & ~self._pattern).any():
                self._pattern = self._pattern | found
                self._survey = sparsity.survey_for(self._pattern)

    def _settle(self, theta: np.ndarray, normal: Normal, rows: np.ndarray) -> Normal:
        """Runs rounds on those of these rows that have not settled."""
        search, began = jax.tree.map(np.array, Search.of(normal)), self.spent
        for _ in range(MOST_ROUNDS):
            moving = np.flatnonzero(~search.is_settled)
            if not moving.size or self.spent - began > max(MOST_WORK, 20 * self._round_work.sum()):
                break
            self.spent += self._round_work[rows[moving]].sum()
            found = self.runner.map(
                kernels.one_round, theta, take(search, moving), rows[moving], survey=self._survey
            )
            for whole, part in zip(*map(jax.tree.leaves, (search, found)), strict=True):
                whole[moving] = part
        return search.normal

    def place(self, theta: np.ndarray, near: Point | None = None) -> Point:
        theta, rows = self.rounded(theta), np.arange(len(self.rows))
        normal = self._settle(theta, near.guide.normal if near else self._start, rows)
        guide = Guide(normal, np.zeros(len(rows), bool))
        if near and near.guide.is_matched.any():
            rows, normal = near.guide.is_matched, jax.tree.map(np.array, normal)
            kept, old, new = take((near.state.normal, near.guide.normal, normal), rows)
            guide.is_matched[rows], carried = _carried(kept, old, new)
            normal.centre[rows], normal.root[rows] = carried
        if self._is_covered.any():
            normal = where_rows(self._is_covered, self._cover, normal)
            guide.is_matched[self._is_covered] = True
        laplace = self.runner.map(kernels.laplace, theta, guide.normal)
        return Point(self, theta, Proposal(normal, normal.log_volume, laplace), guide)

    def adapt(self, point: Point, found: Pooled) -> bool:
        pairs = found.sets * self.size * self.folds
        is_hard = found.variances / self.rows.weights**2 * pairs > _HARD
        is_hard &= ~self._is_covered
        if self.latents > _MOST_TO_MATCH or not is_hard.any():
            return False
        self._match(point, is_hard, _MATCHING_PAIRS)
        if self._regresses:
            self._find_rates(point)
        else:
            state = point.state
            state.may_follow[is_hard], state.shifts[is_hard], state.bends[is_hard] = False, 0, 0
        return True

    def _match(self, point: Point, is_hard: np.ndarray, pairs: int) -> None:
        """Matches each hard row's Gaussian to the moments that its own weighted draws show."""
        sets = is_hard * -(-pairs // (self.size * self.folds))
        state = point.state = jax.tree.map(np.array, point.state)
        for _ in range(_MATCHING_ROUNDS):
            tally = self.tally(point, self.fresh(sets), "shape")[0]
            moments = np.nan_to_num(normalised(tally.logs)[1][:, None] @ tally.means)
            mean, square = np.split(moments, [self.latents], axis=2)
            values, vectors = np.linalg.eigh(
                square.reshape(-1, *[self.latents] * 2) - mean.mT @ mean
            )
            # Uneven draws understate a spread, and too narrow costs far more than too wide.
            stretch = (vectors * np.sqrt(np.maximum(1.2 * values, 0.5))[:, None]) @ vectors.mT
            old = take(state.normal, is_hard)
            new = Normal(old.at(mean)[:, 0], old.root @ stretch)
            state.normal.centre[is_hard], state.normal.root[is_hard] = new
            state.log_volume[is_hard] = new.log_volume
        point.guide = point.guide._replace(is_matched=point.guide.is_matched | is_hard)
        if self._regresses:
            point.state = Proposal(*state[:3])

    def widen(self, point: Point) -> bool:
        """A row in which a mode was missed draws from a cover of both from now on."""
        if self.latents > _MOST_TO_MATCH:
            return False
        theta, state = point.theta, point.state
        # A matched Gaussian may hold both modes now, but it would not keep them.
        normal = where_rows(self._is_covered, self._cover, point.guide.normal)
        leads = modes.leads(self.runner, theta, normal, self._start)
        if not (rows := np.flatnonzero(~np.isnan(leads[:, 0]))).size:
            return False
        own = take(normal, rows)
        other = self._settle(theta, Normal(leads[rows], point.guide.normal.root[rows]), rows)
        shares = np.exp(self.runner.map(kernels.laplace, theta, other, rows) - state.laplace[rows])
        is_missed = modes.is_out_of_reach(own, other.centre)
        is_missed &= shares * self.rows.weights.sum() > _NEGLIGIBLE
        self._cover = jax.tree.map(np.array, self._cover)
        for whole, part in zip(self._cover, modes.covering(own, other), strict=True):
            whole[rows[is_missed]] = part[is_missed]
        self._is_covered[rows[is_missed]] = True
        return bool(is_missed.any())

    def glance(self, theta: np.ndarray, guide: PyTree) -> Glance:
        found = self.runner.map(kernels.glance, theta, guide.normal)
        slopes, magnitudes = np.split(found[:, 1:], 2, axis=1)
        return Glance(found[:, 0], slopes, magnitudes, np.zeros(len(theta)))

    def rounding(self, point: Point) -> float:
        """Over a fine step, what the slopes do not explain of the change in height is rounding."""

        def unexplained(step: np.ndarray) -> float:
            found = self.glance(point.theta + step, point.guide)
            explained = (found.slopes + point.glance.slopes) @ step / 2
            gaps = np.nan_to_num(found.heights - point.glance.heights - explained)
            return abs(self.rows.weights @ gaps)

        measured = max(unexplained(point.fine_steps), unexplained(-point.fine_steps))
        return measured + super().rounding(point)

    def with_edges(self, point: Point) -> Point:
        """The point, fit for posterior moments."""
        if point.state.may_follow is None:
            theta, normal, clear = point.theta, point.state.normal, np.zeros(len(self.rows), bool)
            if self.latents > 4:
                clear = self.runner.map(kernels.is_finite_far_out, theta, normal)
            if (rest := np.flatnonzero(~clear)).size:
                clear[rest] = self.runner.map(kernels.may_follow, theta, take(normal, rest), rest)
            clear &= self._regresses | ~point.guide.is_matched
            point.state = point.state._replace(may_follow=clear)
        return point

    def ready(self, point: Point, like: Point | None = None) -> Point:
        """Finds how each Gaussian follows each parameter. Errors here cost variance, never bias."""
        if point.state.shifts is not None:
            return point
        if like:
            point.state = Proposal(*point.state[:3], *like.state[3:])
            return point
        # A start far from the data can hide part of the pattern, so it is sought again on the way.
        self._readied += 1
        if self._readied in (4, 16) and self._survey is not DENSE:
            self._find_sparsity(point.theta, point.guide.normal)
        if self._regresses:
            is_narrow = self.runner.map(kernels.is_too_narrow, point.theta, point.state.normal)
            if (is_narrow := is_narrow & ~self._is_covered).any():
                self._match(point, is_narrow, _MATCHING_PAIRS // 8 * self.latents)
        return self._find_rates(point)

    def _find_rates(self, point: Point) -> Point:
        state, theta = self.with_edges(point).state, point.theta
        if self._regresses:
            shifts, bends = self.runner.map(following.by_regression, theta, state)
            self.spent += following.POINTS_FOR_A_LATENT * self.latents * self._work.sum()
        else:
            inputs = point.fine_steps, state.normal, self._survey
            shifts, bends = following.by_differences(self.runner, theta, *inputs)
            self.spent += (len(theta) + 1) * self._round_work.sum()
        is_still = ~(state.may_follow & np.isfinite(shifts.sum((1, 2)) + bends.sum((1, 2, 3))))
        shifts[is_still], bends[is_still] = 0, 0
        point.state = state._replace(shifts=shifts, bends=bends)
        return point

    def moved(self, point: Point, step: np.ndarray) -> Point:
        if step @ self.strain(point) @ step > 1:
            return self.ready(self.place(point.theta + step, point), point)
        moved, state = super().moved(point, step), point.state
        step, bends = moved.theta - point.theta, state.bends
        bend = (step @ bends.reshape(*bends.shape[:2], -1)).reshape(state.normal.root.shape)
        lanes = state.normal, step @ state.shifts, bend
        normal, log_volume = self.runner.map(kernels.move, moved.theta, lanes)
        moved.state = state._replace(normal=normal, log_volume=log_volume)
        return moved

    def strain(self, point: Point) -> np.ndarray:
        """The mean squared move of a row's Gaussian, in its own widths."""
        shifts, bends = point.state.shifts, point.state.bends
        if self._strained[0] is not shifts:
            rates = shifts, bends.reshape(*shifts.shape[:2], -1)
            total = sum(np.tensordot(x, x, ((0, 2), (0, 2))) for x in rates)
            self._strained = shifts, total / len(bends)
        return self._strained[1]

    def moments(self, point: Point, found: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The posterior means and standard deviations, from the rows of an estimate of moments."""
        first, second = np.split(found[:, 1:] / self.rows.weights[:, None], 2, axis=1)
        return point.state.normal.centre + first, np.sqrt(np.maximum(second - first**2, 0))


def _carried(matched: Normal, old: Normal, new: Normal) -> tuple[np.ndarray, Normal]:
    """Whether each matched Gaussian still holds its posterior, and what to draw from now.

    It moves and stretches as the one that the rounds found does, from `old` to `new`.
    """
    gaps = np.linalg.solve(matched.root, (new.centre - matched.centre)[..., None])
    holds = (gaps**2).sum(axis=(1, 2)) < 4 + new.centre.shape[1]
    change = new.root @ np.linalg.inv(old.root)
    centre = new.centre + (change @ (matched.centre - old.centre)[..., None])[..., 0]
    return holds, where_rows(holds, Normal(centre, change @ matched.root), new)


def refuse_if_too_large(rows: int, latents: int, parameters: int) -> None:
    """Each row keeps a d × d matrix for each parameter, and a few more are at work."""
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        memory = 2**34
    matrices = rows * (3 * parameters + 10) + 40
    if 8 * matrices * latents**2 > memory:
        raise ValueError(
            f"z has {latents:,} numbers in a row, and the {memory / 2**30:.0f} GB of this machine "
            f"hold at most {int((memory / 8 / matrices) ** 0.5):,}, with {rows:,} rows and "
            f"{parameters:,} parameters. Split the data into independent rows that each have a "
            "smaller z, or draw z yourself and use jd.fit_sampler."
        )
