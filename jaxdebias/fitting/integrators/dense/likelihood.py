"""A log joint as a source of draws: a Gaussian for each row, which follows the parameters."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ...._core import devices
from ...._core.tracing import PyTree
from ....latent.gaussian import Normal, where_rows
from ....latent.rounds import MOST_ROUNDS, Search, design
from ....latent.rules import MOST_FOR_SOBOL
from ...likelihood.point import Point, QuickEstimate
from ...likelihood.pooling import Lanes, Pooled, normalised
from ...likelihood.precision import MOST_WORK
from ...likelihood.protocol import Minibatches
from ...model.programs import MATRIX_SPEED, Batch
from ...model.rows import take
from .. import modes
from ..log_joint import LogJoint, as_quick_estimate
from . import following, kernels
from .kernels import Proposal
from .minibatches import WarmMinibatches

# A row is hard if its draws have this relative variance, each.
_HARD = 1.0
_MATCHING_ROUNDS, _MATCHING_DRAWS = 4, 1024
# A row is matched once a round moves each latent by less than this, as a mean square in widths.
_MATCHED = 0.1
# What may be lost in missed modes, in nats over all the rows.
_MISSED = 0.005
# The fewest points of a lattice in one latent and in two.
_LEAST_POINTS = {1: 8, 2: 21}
_NUMBERS_IN_A_SET = 2**20


class Guide(NamedTuple):
    """The Gaussians that the rounds found, and the rows that draw from a wider one instead.

    The first sits on one stretch of a curved posterior, or on one of its modes. The second has the
    posterior's own mean and covariance.
    """

    normal: Normal
    is_matched: np.ndarray


class Dense(LogJoint):
    draw = staticmethod(kernels.draw)

    def __init__(self, *arguments: Any, start: Normal, budget: int, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._start, self._budget, self.latents = start, budget, start.centre.shape[1]
        self.size = self.set_size(self.latents, budget)
        # Only a small z has a covariance that a few thousand uneven draws can find.
        self._is_small = self.latents <= MOST_FOR_SOBOL
        self._work = self.runner.work + 10 * self.latents + 4 * self.latents**2 / MATRIX_SPEED
        self._round_work = self._work * (design(start).shape[1] + 16)
        self._round_work += 12 * self.latents**3 / MATRIX_SPEED
        self._cover, self._is_covered = start, np.zeros(len(self.rows), bool)
        self._strained: tuple[Any, Any] = None, None
        self.set_work = self._work * self.size * self.folds

    @staticmethod
    def set_size(latents: int, budget: int) -> int:
        """Four folds spend the budget. It is even, for opposite pairs."""
        return max(2 * (budget // 8), _LEAST_POINTS.get(latents, 2))

    @property
    def numbers_in_a_draw(self) -> int:
        return super().numbers_in_a_draw + self.latents

    @property
    def pass_work(self) -> float:
        # With a huge z a step takes minutes, and only a few are allowed.
        return super().pass_work + min(self._round_work.sum(), 30 * super().pass_work)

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

    def quick_estimate(self, theta: np.ndarray, guide: PyTree) -> QuickEstimate:
        return as_quick_estimate(self.runner.map(kernels.quick_estimate, theta, guide.normal))

    def peaks(self, point: Point) -> np.ndarray:
        return point.state.laplace

    def ready(self, point: Point, like: Point | None = None) -> Point:
        """Finds how each Gaussian follows each parameter. Errors here cost variance, never bias."""
        if point.state.centre_rates is not None and not point.is_borrowed:
            return point
        if like:
            return point.with_state(Proposal(*point.state[:3], *like.state[3:]), is_borrowed=True)
        theta = point.theta
        state = self._with_edges(point.with_state(Proposal(*point.state[:3])))
        if self._is_small:
            rates = self.runner.map(following.by_regression, theta, state)
            self.spent += following.point_count(self.latents) * self._work.sum()
        else:
            rates = following.by_differences(self.runner, theta, point.fine_steps, state.normal)
            self.spent += (len(theta) + 1) * self._round_work.sum()
        follows = state.may_follow & np.isfinite(rates[0].sum((1, 2)) + rates[1].sum((1, 2, 3)))
        rates[0][~follows], rates[1][~follows] = 0, 0
        return point.with_state(Proposal(*state[:4], *rates))

    def adapt(self, point: Point, found: Pooled, *, is_noisy: bool, is_free: bool) -> Point | None:
        """Matches each hard row's Gaussian to the moments that its own weighted draws show."""
        each = found.variances / self.rows.weights**2 * found.sets * self.size * self.folds
        is_hard = (each > _HARD) & ~self._is_covered
        if not (self._is_small and is_free and is_hard.any()):
            return None
        sets = -(-_MATCHING_DRAWS // (self.size * self.folds))
        guide = point.guide._replace(is_matched=point.guide.is_matched | is_hard)
        state = Proposal(*jax.tree.map(np.array, point.state[:3]))
        point = point.with_state(state, guide)
        for _ in range(_MATCHING_ROUNDS):
            tally = self.tally(point, self.fresh(is_hard * sets), "shape")[0]
            moments = np.nan_to_num(normalised(tally.logs)[1][:, None] @ tally.means)
            mean, square = np.split(moments, [self.latents], axis=2)
            covariance = square.reshape(-1, self.latents, self.latents) - mean.mT @ mean
            values, vectors = np.linalg.eigh(covariance)
            # Uneven draws understate a spread, and too narrow costs far more than too wide.
            stretch = (vectors * np.sqrt(np.maximum(1.2 * values, 0.5))[:, None]) @ vectors.mT
            old = take(state.normal, is_hard)
            new = Normal(old.at(mean)[:, 0], old.root @ stretch)
            state.normal.centre[is_hard], state.normal.root[is_hard] = new
            state.log_volume[is_hard] = new.log_volume
            changes = mean[:, 0] ** 2 + np.log(np.maximum(values, 1)) ** 2
            is_hard[is_hard] = changes.mean(axis=1) > _MATCHED
            if not is_hard.any():
                break
        return self.ready(point)

    def widen(self, point: Point, region: modes.Region | None = None) -> bool:
        """A row in which a mode was missed draws from a cover of both from now on."""
        if self.latents > modes.MOST_LATENTS:
            return False
        theta, state = point.theta, point.state
        # A matched Gaussian may hold both modes now, but it would not keep them.
        normal = where_rows(self._is_covered, self._cover, point.guide.normal)
        region = region or modes.region(normal.centre, normal.sd, self._start.centre)
        lanes = normal, tuple(np.broadcast_to(x, normal.centre.shape) for x in region)
        leads = self.runner.map(kernels.leads, theta, lanes)
        if not (rows := np.flatnonzero(~np.isnan(leads[:, 0]))).size:
            return False
        own = take(normal, rows)
        other = self._settle(theta, Normal(leads[rows], point.guide.normal.root[rows]), rows)
        shares = np.exp(self.runner.map(kernels.laplace, theta, other, rows) - state.laplace[rows])
        is_missed = modes.is_out_of_reach(own, other.centre)
        is_missed &= shares * self.rows.weights.sum() > _MISSED
        self._cover = jax.tree.map(np.array, self._cover)
        for whole, part in zip(self._cover, modes.covering(own, other), strict=True):
            whole[rows[is_missed]] = part[is_missed]
        self._is_covered[rows[is_missed]] = True
        return bool(is_missed.any())

    def moved(self, point: Point, step: np.ndarray) -> Point:
        if step @ self.strain(point) @ step > 1:
            return self.ready(self.place(point.theta + step, point), point)
        moved, state = super().moved(point, step), point.state
        step, rates = moved.theta - point.theta, state.root_rates
        stretch = (step @ rates.reshape(*rates.shape[:2], -1)).reshape(state.normal.root.shape)
        lanes = state.normal, step @ state.centre_rates, stretch
        normal, log_volume = self.runner.map(kernels.move, moved.theta, lanes)
        return moved.with_state(
            state._replace(normal=normal, log_volume=log_volume), is_borrowed=True
        )

    def strain(self, point: Point) -> np.ndarray:
        """The mean squared move of a row's Gaussian, in its own widths."""
        shifts, stretches = point.state[4:]
        if self._strained[0] is not shifts:
            rates = shifts, stretches.reshape(*shifts.shape[:2], -1)
            total = sum(np.tensordot(x, x, ((0, 2), (0, 2))) for x in rates)
            self._strained = shifts, total / len(shifts)
        return self._strained[1]

    def minibatches(self, point: Point) -> Minibatches:
        return WarmMinibatches(point, self._budget)

    def guess(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        return point.state.normal.centre, point.state.normal.sd

    def for_posterior(self, point: Point, region: modes.Region | None = None) -> Point:
        while region and self.widen(point, region):
            point = self.place(point.theta, point)
        return point.with_state(self._with_edges(point))

    def weighted_draws(
        self, batch: Batch, point: Point, lanes: Lanes, wanted: int
    ) -> tuple[np.ndarray, np.ndarray]:
        pairs = _NUMBERS_IN_A_SET // (2 * len(batch.padded) * self.latents)
        size = 2 * int(np.clip(pairs, 8, 64 if batch.on_device else 512))
        state = Proposal(*take(point.state[:3], batch.padded))
        lanes = lanes._replace(state=state, total=lanes.first + size)
        offsets, logs = batch.run(kernels.weighted_points, point.theta, lanes, size=size)[1:]
        return state.normal.centre[:, None] + np.asarray(offsets)[:, 0], np.asarray(logs)[:, 0]

    def _settle(self, theta: np.ndarray, normal: Normal, rows: np.ndarray) -> Normal:
        """Runs rounds on those of these rows that have not settled."""
        search, began = jax.tree.map(np.array, Search.of(normal)), self.spent
        for _ in range(MOST_ROUNDS):
            moving = np.flatnonzero(~search.is_settled)
            if not moving.size or self.spent - began > max(MOST_WORK, 20 * self._round_work.sum()):
                break
            self.spent += self._round_work[rows[moving]].sum()
            found = self.runner.map(kernels.one_round, theta, take(search, moving), rows[moving])
            for whole, part in zip(*map(jax.tree.leaves, (search, found)), strict=True):
                whole[moving] = part
        return search.normal

    def _with_edges(self, point: Point) -> Proposal:
        if point.state.may_follow is not None:
            return point.state
        theta, normal, clear = point.theta, point.state.normal, np.zeros(len(self.rows), bool)
        if not self._is_small:
            clear = self.runner.map(kernels.is_finite_far_out, theta, normal)
        if (rest := np.flatnonzero(~clear)).size:
            clear[rest] = self.runner.map(kernels.may_follow, theta, take(normal, rest), rest)
        return point.state._replace(may_follow=clear)


def _carried(matched: Normal, old: Normal, new: Normal) -> tuple[np.ndarray, Normal]:
    """Whether each matched Gaussian still holds its posterior, and what to draw from now.

    It moves and stretches as the one that the rounds found does, from `old` to `new`.
    """
    gaps = np.linalg.solve(matched.root, (new.centre - matched.centre)[..., None])
    holds = (gaps**2).sum(axis=(1, 2)) < 4 + new.centre.shape[1]
    change = new.root @ np.linalg.inv(old.root)
    centre = new.centre + (change @ (matched.centre - old.centre)[..., None])[..., 0]
    return holds, where_rows(holds, Normal(centre, change @ matched.root), new)


def fits_in_memory(rows: int, latents: int, parameters: int) -> bool:
    return latents <= min(most for _, _, most in _limits(rows, parameters))


def refuse_if_too_large(rows: int, latents: int, parameters: int) -> None:
    for holder, memory, most in _limits(rows, parameters):
        if latents > most:
            raise ValueError(
                f"z has {latents:,} numbers in a row, which all meet each other, and the "
                f"{memory / 2**30:.0f} GB of {holder} hold at most {most:,}, with {rows:,} rows "
                f"and {parameters:,} parameters. Write log_joint as a sum of terms that each read "
                "a few of them, or draw z yourself and use jd.fit_sampler."
            )


def _limits(rows: int, parameters: int) -> list[tuple[str, int, int]]:
    """Each row keeps a d × d matrix for each parameter, and a few more are at work."""
    each = 3 * parameters + 10
    # The host holds every row's, and the device those of one row at the least.
    holders = [
        ("this machine", devices.host_memory(), rows * each + 40),
        (f"the {devices.platform()}", devices.device_memory(), each + 40),
    ]
    return [(name, size, int((size / 8 / matrices) ** 0.5)) for name, size, matrices in holders]
