"""A log joint with a structure, as a source of draws."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from ...._core.tracing import PyTree
from ....latent.gaussian import where_rows
from ....latent.noise import is_far_out
from ....latent.sparse import SparseNormal
from ...likelihood.point import Point, QuickEstimate
from ...likelihood.pooling import Lanes, Pooled, Tally, normalised
from ...likelihood.precision import MOST_WORK, allowed_error
from ...likelihood.protocol import Draws
from ...model.programs import WORTH_COMPILING, Batch
from ...model.rows import take
from .. import modes
from ..log_joint import (
    LogJoint,
    UnsuitedError,
    as_quick_estimate,
    far_corners,
    few_points,
    quick_means,
)
from . import plans, posterior
from .grid import Found, Grid, Placed
from .laplace import Laplace, Round, Stencil
from .pattern import Terms
from .plans import GAUSSIAN, Plan

# A search makes about so many rough estimates, and then so many precise ones. Points in a top make
# the information far noisier than the value, and so need the most.
_ROUGH_ESTIMATES, _PRECISE_ESTIMATES, _PRECISE_WITH_A_TOP = 40, 3, 12
# Another plan is tried only if it could save this much.
_COMPILATIONS = 5
# A search that would take this much is left to the dense integrator, if that can take it.
_HOPELESS = 10 * MOST_WORK
# NumPy's work for each latent of a draw, and the fixed work of a draw of a batch.
_LATENT_WORK, _DRAW_WORK = 30, 1e5
# A top draw this many nats below its row's best may have an undefined gradient, and then has none.
_LOST = 14.0
_MOST_FITTING_PASSES, _FITTING_DRAWS, _TRIAL_FOLDS = 4, 8, 8
# A share of the curvature that is too much to be rounding.
_BLURRED = 0.02
# The longest step for the Gaussian's rates, as a share of a parameter's scale.
_RATE_STEP = 0.01
# A pool of posterior draws comes from about this many shifts of each lattice.
_POOL_SHIFTS = 128


class Guide(NamedTuple):
    """The Gaussian at the mode, a few points from it, and x's posterior mean and sd."""

    mode: Round
    points: np.ndarray
    shift: np.ndarray
    stretch: np.ndarray


class Proposal(NamedTuple):
    """The Gaussian that the draws are laid round, and for the rows that follow θ, its rates."""

    normal: SparseNormal
    follows: np.ndarray | None = None
    rates: SparseNormal | None = None


class Trial(NamedTuple):
    """The work of a search under a plan, and the folds that the value would need at this point."""

    work: float
    folds: float
    plan: Plan
    point: Point


class Structured(LogJoint):
    """The runner's function gives the terms.

    Lattices are exact enough as they lie. The Gaussian follows the parameters, and is fitted at
    each step, only where there is a top or where the search finds the gradient noisy.
    """

    probe_length = 0.1

    def __init__(
        self,
        *arguments: Any,
        terms: Terms,
        start: tuple[np.ndarray, np.ndarray],
        budget: int,
        has_rival: bool,
        **options: Any,
    ) -> None:
        super().__init__(*arguments, **options)
        self._terms, self._start, self._budget, self._has_rival = terms, start, budget, has_rival
        self._laplace = Laplace(self.runner, terms, self.eps)
        self._plain = Grid(terms, GAUSSIAN, is_minor=True)
        self.latents = terms.structure.size
        self.may_do_better = self.latents <= modes.MOST_LATENTS
        self._is_noisy, self._accepted = False, 0.0
        plan = plans.first_plan(terms.structure, self.runner.work.sum())
        is_all_lattices = plan.is_chain or plan.depth > terms.structure.levels.max()
        self.rough_folds, self.folds = (2, self.folds // 2) if is_all_lattices else (4, self.folds)
        self._use(plan)

    @property
    def numbers_in_a_draw(self) -> int:
        plan = self.grid.plan
        return super().numbers_in_a_draw + self.latents * (1 + plan.depth * plan.points)

    @property
    def pilot_sets(self) -> int:
        return super().pilot_sets if self._has_top else 1

    def place(self, theta: np.ndarray, near: Point | None = None) -> Point:
        theta, shape = self.rounded(theta), self._start[0].shape
        start, fitted = Laplace.first(*self._start), (np.zeros(shape), np.ones(shape))
        if near:
            last, fitted = near.guide.mode, near.guide[2:]
            start = where_rows(last.is_finite, Stencil(last.normal.centre, last.next_span), start)
        mode, rounds = self._laplace.settle(theta, start)
        self.spent += self._laplace.work @ rounds
        noise = np.broadcast_to(few_points(2, shape[1]).mT, (*shape, 4))
        points = mode.normal.centre[:, None] + mode.normal.push(self._terms.structure, noise).mT
        guide = Guide(mode, points, *fitted)
        return Point(self, theta, Proposal(self._normal(guide)), guide)

    def quick_estimate(self, theta: np.ndarray, guide: PyTree) -> QuickEstimate:
        found = quick_means(*self._at(theta, guide.points)[:2])
        # With many latents beside an edge, every point may be outside the support.
        if (is_outside := np.isnan(found[0])).any():
            centre = guide.mode.stencil.centre[:, None]
            near = quick_means(*self._at(theta, centre + (guide.points - centre) / 1e3)[:2])
            found = where_rows(is_outside, near, found)
        return as_quick_estimate(found)

    def peaks(self, point: Point) -> np.ndarray:
        return point.guide.mode.log_density

    def ready(self, point: Point, like: Point | None = None) -> Point:
        if not self._follows or (point.state.rates is not None and not point.is_borrowed):
            return point
        if self._has_top and not point.is_borrowed:
            point = self._fitted(point)
        if like and like.state.rates is not None:
            return point.with_state(Proposal(point.state.normal, *like.state[1:]), is_borrowed=True)
        return point.with_state(Proposal(point.state.normal, *self._rates(point)))

    def moved(self, point: Point, step: np.ndarray) -> Point:
        theta = self.rounded(point.theta + step)
        guide = point.guide._replace(mode=self._laplace.moved(theta, point.guide.mode))
        state = point.state._replace(normal=self._normal(guide))
        return Point(self, theta, state, guide, is_borrowed=state.rates is not None)

    def for_standard_errors(self, sets: np.ndarray) -> Draws:
        if self._follows:
            return super().for_standard_errors(sets)
        return self.fresh(sets, is_rough=True)

    def estimate(self, point: Point, draws: Draws, features: str | None = "scores") -> Pooled:
        """The program gives the scores anyway, so they come unasked where no rates are needed."""
        return super().estimate(point, draws, features or (None if self._follows else "scores"))

    def adapt(self, point: Point, found: Pooled, *, is_noisy: bool, is_free: bool) -> Point | None:
        if is_free and self._has_rival and (point.guide.mode.blur > _BLURRED).any():
            raise UnsuitedError("Rounding hides the curvature of a sharp ridge.")
        if is_noisy and not self._follows:
            self._is_noisy = True
            return self.ready(self._fitted(point))
        needed = found.variances @ found.sets * found.noise.shape[1] / self._allowed_variance
        if not is_free or not needed > 2 * max(self.folds, self._accepted):
            return None
        best = self._cheapest(point if self._has_top else self._fitted(point, _MOST_FITTING_PASSES))
        if best.work > _HOPELESS and self._has_rival:
            raise UnsuitedError("No plan makes the draws even.")
        self._accepted = best.folds
        return self.ready(best.point)

    def widen(self, point: Point, region: modes.Region | None = None) -> bool:
        if self.latents <= modes.MOST_LATENTS:
            centre, sd = self.guess(point)
            region = modes.region(centre, sd, self._start[0])
            leads = modes.leads(lambda z: self._at(point.theta, z)[::2], centre, sd, region)
            if not np.isnan(leads).all():
                raise UnsuitedError("A posterior may have several modes.")
        return False

    def guess(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        return point.state.normal.centre, point.state.normal.sd(self.grid.structure)

    def for_posterior(self, point: Point, region: modes.Region | None = None) -> Point:
        point = self._fitted(point, _MOST_FITTING_PASSES) if region else point
        if not self._has_top or point.state.follows is not None:
            return point
        return point.with_state(point.state._replace(follows=self._is_clear_of_edges(point)))

    def weighted_draws(
        self, batch: Batch, point: Point, lanes: Lanes, wanted: int
    ) -> tuple[np.ndarray, np.ndarray]:
        grid, rows = self.grid, batch.padded
        size, count = (16, 1) if self._has_top else (2, math.ceil(wanted / _POOL_SHIFTS))
        noise = grid.noise(lanes._replace(total=lanes.first + size), size)
        placed = self._placed(batch, point, rows)
        reader = partial(posterior.sample, grid, rows, lanes.generator(2), count)
        found = grid.draw(placed, noise, has_gradients=self._follows, reader=reader)
        z = (placed.normal.centre[:, None] + found.offsets[..., 0].mT)[:, :, None] + found.read
        logs = self._logs(found, noise.top).repeat(count, axis=1)
        return z.reshape(len(rows), -1, self.latents), logs

    @property
    def _has_top(self) -> bool:
        return bool(self.grid.is_top.any())

    @property
    def _follows(self) -> bool:
        return self._is_noisy or self._has_top

    @property
    def _allowed_variance(self) -> float:
        return allowed_error(self, 0.05) ** 2

    def _use(self, plan: Plan) -> None:
        """Points that were placed under another plan serve only as `near` from now on."""
        self.grid = Grid(self._terms, plan)
        self.size = 4 if self._has_top else 1
        lanes = np.array([block.lanes for block in self.runner.blocks]).mean()
        work = self.runner.work * plan.evaluations + _LATENT_WORK * self.numbers_in_a_draw
        self.set_work = (work + _DRAW_WORK / lanes) * self.size * self.folds
        self.least_sets = max(self._budget // (plan.evaluations * self.size * 4), 1)

    def _normal(self, guide: Guide) -> SparseNormal:
        normal = guide.mode.normal
        if self.grid.plan.is_chain:
            normal = normal._replace(
                width=normal.sd(self._terms.structure), tilts=normal.tilts[..., :0]
            )
        return normal.restandardised(self.grid.structure, guide.shift, guide.stretch)

    def _placed(self, batch: Batch, point: Point, rows: np.ndarray) -> Placed:
        structure, normal = self.grid.structure.of_rows(rows), _of_rows(point.state.normal, rows)
        return Placed(batch, point.theta, rows, structure, normal)

    def _at(self, theta: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, ...]:
        rows = np.arange(len(points))
        return self.runner.gather(rows, lambda b: self._plain.at(b, theta, points[b.padded]))

    def _rates(self, point: Point) -> tuple[np.ndarray, SparseNormal]:
        """Which rows may follow θ, and how fast their Gaussians change with each parameter."""
        mode = point.guide.mode
        # As fine as rounding allows, since the errors of collinear parameters' rates do not cancel.
        share = np.fmin(mode.blur.max() ** 0.5, _RATE_STEP)
        steps = np.maximum(share * np.minimum(point.spans, point.units), point.fine_steps)
        thetas = point.theta + np.vstack([0 * steps, np.diag(steps)])

        def at(theta: np.ndarray, centre: np.ndarray) -> Round:
            stencil = mode.stencil._replace(centre=centre)
            self.spent += self._laplace.work.sum()
            return self._laplace.moved(theta, mode._replace(stencil=stencil))

        # A skewed posterior's curvature depends on its place, so its centre must move first.
        aside = at(point.theta, mode.normal.centre + mode.normal.width).normal
        is_skewed = not np.allclose(aside.width, mode.normal.width, rtol=share, atol=0)

        def after(theta: np.ndarray) -> SparseNormal:
            moved = at(theta, mode.stencil.centre)
            moved = at(theta, moved.normal.centre) if is_skewed else moved
            return self._normal(point.guide._replace(mode=moved))

        def rate(here: np.ndarray, *moved: np.ndarray) -> np.ndarray:
            found = np.stack([(x - here) / step for x, step in zip(moved, steps, strict=True)], 1)
            found[~follows] = 0
            return found

        follows = self._is_clear_of_edges(point)
        return follows, jax.tree.map(rate, *map(after, thetas))

    def _is_clear_of_edges(self, point: Point) -> np.ndarray:
        """Only then may draws move with θ: one that crossed an edge would bias them."""
        centre, sd = self.guess(point)
        corners = centre[:, None] + far_corners(2, self.latents) * sd[:, None]
        return np.isfinite(self._at(point.theta, corners)[0]).all(axis=1)

    def _fitted(self, point: Point, passes: int = 2) -> Point:
        """With each latent's noise moved and stretched to its posterior, which a mode can miss."""
        grid, seed = self.grid, self.fresh().seed
        signs = np.sign(few_points(_FITTING_DRAWS // 2, int(grid.is_top.sum())))
        signs = signs if self._has_top else signs[:, : grid.at_once]

        def misfit(batch: Batch) -> tuple[np.ndarray, np.ndarray]:
            placed = self._placed(batch, point, rows := batch.padded)
            generator = np.random.default_rng([seed, rows[0]])
            noise = grid.below(signs.repeat(len(rows), axis=0), generator)
            found = grid.draw(placed, noise, has_gradients=self._follows, reader=grid.marginals)
            return posterior.misfit(grid, placed, noise, found)

        for _ in range(passes):
            shift, stretch = self.runner.gather(np.arange(len(self.rows)), misfit)
            self.spent += self.set_work.sum() / 2
            guide = point.guide
            guide = guide._replace(
                shift=guide.shift + guide.stretch * shift, stretch=guide.stretch * stretch
            )
            point = point.with_state(Proposal(self._normal(guide)), guide)
            if max(np.abs(shift).max(), 2 * np.abs(np.log(stretch)).max()) < 0.5:
                break
        return point

    def _cheapest(self, point: Point) -> Trial:
        """Tries rivals to the plan while one could repay its compiling, and keeps to the best."""
        best, tried = self._trial(point), {self.grid.plan}
        zeros = np.zeros_like(point.guide.shift)
        unfitted = point.guide._replace(shift=zeros, stretch=1 + zeros)
        # A gradient can be far noisier than the value, so what has been spent is a forecast too.
        while max(best.work, self.spent) > _COMPILATIONS * WORTH_COMPILING + self._cost(0):
            rivals = plans.rivals(self._terms.structure, best.plan)
            if (rival := next((x for x in rivals if x not in tried), None)) is None:
                break
            tried.add(rival)
            self._use(rival)
            if self._cost(0) <= best.work:
                other = point.with_state(Proposal(self._normal(unfitted)), unfitted)
                trial = self._trial(self._fitted(other, _MOST_FITTING_PASSES))
                best = trial if trial.work < best.work else best
            self._use(best.plan)
        return best

    def _trial(self, point: Point) -> Trial:
        logs = self.tally(point, self.fresh()._replace(folds=_TRIAL_FOLDS), None)[0].logs
        # Uneven draws hide their variance, but not that of their logs.
        variances = np.expm1(np.minimum(np.nan_to_num(logs.var(axis=1, ddof=1), nan=np.inf), 500))
        needed = float(self.rows.weights**2 @ variances) * self.least_sets / self._allowed_variance
        self.report(f"With {self.grid.plan}, the log-likelihood would need {needed:.3g} draws")
        return Trial(self._cost(needed), needed, self.grid.plan, point)

    def _cost(self, needed: float) -> float:
        precise = _PRECISE_WITH_A_TOP if self._has_top else _PRECISE_ESTIMATES
        folds = _ROUGH_ESTIMATES * self.rough_folds + precise * max(needed, self.folds)
        return folds * self.set_work.sum() / self.folds

    def _logs(self, found: Found, top: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(found.logs) & is_far_out(top), -np.inf, found.logs)

    def _sets_at_once(self, batch: Batch) -> int:
        return super()._sets_at_once(batch._replace(on_device=False))

    def _drawer(self, batch: Batch, point: Point, rows: np.ndarray) -> Callable[..., Tally]:
        grid, placed = self.grid, self._placed(batch, point, rows)
        follows, rates = _of_rows(point.state[1:], rows)

        def draw(lanes: Lanes, *, size: int, features: str | None) -> Tally:
            noise, shape = grid.noise(lanes, size), (len(rows), lanes.words.shape[1], size)
            reader = posterior.lattice_moments if features == "moments" else None
            found = grid.draw(placed, noise, has_gradients=self._follows, reader=reader)
            each = found.scores if features else found.scores[..., :0]
            if features == "moments":
                each = posterior.moments(grid, placed, follows, found)
            elif features and rates is not None:
                each = each + follows[:, None, None] * posterior.following(placed, rates, found)
            logs = self._logs(found, noise.top)
            self.may_do_better |= not np.isfinite(logs).all()
            is_lost = (logs < logs.max(axis=1, keepdims=True) - _LOST) | (logs == -np.inf)
            each = np.where(is_lost[..., None] & ~np.isfinite(each), 0, each)
            logs, shares = normalised(logs.reshape(shape))
            return Tally(logs, (shares[:, :, None] @ each.reshape(*shape, each.shape[2]))[:, :, 0])

        return draw


def evaluations_at_once(terms: Terms, work: float) -> int:
    """Of each row, in a call of the first plan's program."""
    return max(2 * plans.first_plan(terms.structure, work).evaluations, 16)


def _of_rows(tree: PyTree, rows: np.ndarray) -> PyTree:
    """With no copy if they are one run, since a core's arrays are large."""
    return take(tree, slice(rows[0], rows[-1] + 1) if (np.diff(rows) == 1).all() else rows)
