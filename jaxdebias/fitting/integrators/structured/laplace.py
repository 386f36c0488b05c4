"""A sparse Gaussian at each row's mode, by Newton's method. Errors here cost variance, never bias.

No term touches two latents of one colour. So all of a colour can move at once, and the differences
of the terms at a dozen points give the whole gradient and Hessian, however many latents there are.
"""

from typing import NamedTuple

import jax
import numpy as np

from ....latent.gaussian import where_rows
from ....latent.rounds import MOST_ROUNDS
from ....latent.sparse import SparseNormal, sum_into
from ...model.programs import Batch, Model, Runner
from ...model.rows import take
from .pattern import Terms

# A difference spans this share of a latent's width when the others are held. A wider one would
# mistake a sharp likelihood's higher derivatives for the prior's curvature.
_SPAN = 0.1
# In one round, a span grows or shrinks by at most these factors.
_MOST_GROWTH, _MOST_SHRINKAGE = 6.0, 100.0
# A row has settled when no latent's step is this many widths, and no span changes by this factor.
_SHORT_STEP, _STEADY_SPAN = 0.3, 2.0
# A fall in nats that the differences' own errors may cause.
_SLACK = 0.1


class Stencil(NamedTuple):
    """Where a row's differences are taken, and how far each latent moves in them."""

    centre: np.ndarray
    span: np.ndarray


class Round(NamedTuple):
    """What a stencil shows. The Gaussian's centre is the end of a Newton step of this `length`.

    `blur` is the largest share of a curvature that may be rounding. It is large along the ridge
    that huge counts leave between nested effects.
    """

    stencil: Stencil
    log_density: np.ndarray
    rounding: np.ndarray
    normal: SparseNormal
    length: np.ndarray
    next_span: np.ndarray
    is_finite: np.ndarray
    blur: np.ndarray


class Laplace:
    """`runner` runs the terms."""

    def __init__(self, runner: Runner, terms: Terms, eps: float) -> None:
        self._runner, self._terms, self._eps = runner, terms, eps
        # A move by this share of a span changes a term by its gradient, and by rounding.
        self._nudge, (structure, touched) = eps**0.6, terms
        axes = np.eye(touched.shape[1])
        self._pairs = np.triu_indices(len(axes), 1)
        ways = np.concatenate([axes, axes[self._pairs[0]] + axes[self._pairs[1]]])
        moves = np.concatenate([0 * ways[:1], self._nudge + 0 * ways[:1], ways, -ways])
        self._moves = moves[:, structure.colours]
        ends = (touched[:, np.append(np.arange(len(axes)), x)] for x in self._pairs)
        self._slots = structure.slots(*ends)
        self.work = runner.work * len(self._moves)

    @staticmethod
    def first(centre: np.ndarray, sd: np.ndarray) -> Stencil:
        return Stencil(centre, _SPAN * sd)

    def settle(self, theta: np.ndarray, start: Stencil) -> tuple[Round, np.ndarray]:
        """The last round that rose, and the rounds that each row took.

        A row whose step is not short keeps its Gaussian where that round began.
        """
        rows = np.arange(len(start.centre))
        best = last = self.round(theta, start)
        best = jax.tree.map(np.array, best)
        share, rate, change = np.ones((len(rows), 1)), np.ones_like(start.span), 0 * start.span
        counts, has_risen = np.ones(len(rows)), np.ones(len(rows), bool)
        for _ in range(MOST_ROUNDS):
            (centre, span), normal = take((best.stencil, best.normal), rows)
            # A span that undoes its last change is swinging, as it does on a wall or a kink.
            wanted = np.log(best.next_span[rows] / span)
            rate[rows] /= 1 + (wanted * change[rows] < 0)
            change[rows] = wanted * rate[rows]
            is_moving = share[rows, 0] * best.length[rows] > _SHORT_STEP
            is_moving |= has_risen[rows] & (np.abs(change[rows]).max(axis=1) > np.log(_STEADY_SPAN))
            tried = Stencil(
                centre + share[rows] * (normal.centre - centre), span * np.exp(change[rows])
            )
            if not (rows := rows[is_moving]).size:
                break
            last, counts[rows] = self.round(theta, take(tried, is_moving), rows), counts[rows] + 1
            floor = best.log_density[rows] - _SLACK - best.rounding[rows]
            has_risen[rows] = rose = ~best.is_finite[rows] | (
                last.is_finite & (last.log_density > floor)
            )
            for whole, part in zip(*map(jax.tree.leaves, (best, last)), strict=True):
                whole[rows[rose]] = part[rose]
            # Up an exponential a step can be millions of widths.
            cut = np.maximum(np.sqrt(share[rows, 0] * best.length[rows]), 4)
            share[rows, 0] = np.where(rose, 1, share[rows, 0] / cut)
        is_short = (best.length <= _SHORT_STEP)[:, None]
        centre = np.where(is_short, best.normal.centre, best.stencil.centre)
        return best._replace(normal=best.normal._replace(centre=centre)), counts

    def moved(self, theta: np.ndarray, settled: Round) -> Round:
        """One round on the same stencil: a smooth function of θ, which is exact on a normal row."""
        found = self.round(theta, settled.stencil)
        return where_rows(found.is_finite & (settled.length <= _SHORT_STEP), found, settled)

    def round(self, theta: np.ndarray, stencil: Stencil, rows: np.ndarray | None = None) -> Round:
        structure, (centre, span) = self._terms.structure, stencil
        if rows is None:
            rows = np.arange(len(centre))
        elif len(rows) < self._runner.count:
            structure = structure.of_rows(rows)
        log_density, gradient, precision, rounding = self._runner.gather(
            rows, lambda batch: self._differences(batch, theta, take(stencil, batch.padded), rows)
        )
        is_finite = np.isfinite(log_density + gradient.sum(axis=1) + precision.sum(axis=1))
        gradient[~is_finite], precision[~is_finite] = 0, 0
        diagonal = precision[:, : structure.sparse_slots].reshape(len(rows), structure.size + 1, -1)
        diagonal = diagonal[:, :-1, 0]
        # A span must lift a difference clear of the rounding of its terms, and of z itself.
        rounding = np.nan_to_num(rounding, posinf=0)
        fall = np.maximum(np.clip(rounding / self._eps**0.5 / 2, _SPAN**2, 1), 100 * rounding)
        diagonal[:] = np.maximum(np.abs(diagonal), _SPAN**2 / (_MOST_GROWTH * span) ** 2)
        next_span = np.clip(np.sqrt(fall / diagonal), span / _MOST_SHRINKAGE, span * _MOST_GROWTH)
        next_span = np.where(is_finite[:, None], next_span, span / _MOST_GROWTH)
        normal = SparseNormal.of(structure, centre, precision)
        whitened = normal.pull(structure, gradient[..., None])
        normal = normal._replace(centre=centre + normal.push(structure, whitened)[..., 0])
        length = np.nan_to_num(np.abs(whitened[..., 0]) - rounding, nan=np.inf).max(axis=1)
        next_span = np.maximum(next_span, 1e3 * self._eps * np.abs(centre))
        blur = (rounding * (normal.width / span) ** 2).max(axis=1)
        total = rounding.sum(axis=1)
        return Round(stencil, log_density, total, normal, length, next_span, is_finite, blur)

    def _differences(
        self, batch: Batch, theta: np.ndarray, stencil: Stencil, rows: np.ndarray
    ) -> tuple:
        structure, own = self._terms.structure, rows[batch.padded]
        points = stencil.centre[:, None] + stencil.span[:, None] * self._moves
        terms = np.asarray(batch.run(Model.log_densities, theta, points, is_minor=True), np.float64)
        touched, slots = (x[own, :, : terms.shape[2]] for x in (self._terms.touched, self._slots))
        colours, (first, second) = touched.shape[1], self._pairs
        spans = np.pad(stencil.span, ((0, 0), (0, 1)), constant_values=np.inf)
        spans = spans[np.arange(len(own))[:, None, None], touched]
        ahead, behind = np.split(terms[:, 2:] - terms[:, :1], 2, axis=1)
        falls = -(ahead + behind)
        mixed = (falls[:, colours:] - falls[:, first] - falls[:, second]) / 2
        entries = [falls[:, :colours] / spans**2, mixed / (spans[:, first] * spans[:, second])]
        count = structure.sparse_slots + structure.size * len(structure.core)
        rises = (ahead - behind)[:, :colours] / 2
        unexplained = np.abs(terms[:, 1] - terms[:, 0] - self._nudge * rises.sum(axis=1))
        # At a kink or a wall the gradient itself is rough, which is no rounding.
        rounding = unexplained - self._nudge * np.abs(falls[:, :colours]).sum(axis=1)
        rounding = np.maximum(rounding, 8 * self._eps * np.abs(terms[:, 0]))[:, None]
        gradient, rounding = (
            sum_into(structure.size + 1, touched, np.broadcast_to(x, touched.shape))[:, :-1]
            for x in (rises / spans, rounding)
        )
        precision = sum_into(count, slots, np.hstack(entries))
        return terms[:, 0].sum(axis=1), gradient, precision, rounding
