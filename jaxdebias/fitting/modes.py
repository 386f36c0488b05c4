"""Looks for a mode of a row's posterior that its draws would seldom reach, and covers it.

No error shows such a mode, since the draws that would are the ones that are missing.
"""

import numpy as np

from ..latent.gaussian import Array, Normal, namespace
from .programs import Model, Runner

_PAIRS = 32
# In widths of the proposal: its draws reach this far.
_REACH = 4.0


def leads(runner: Runner, theta: np.ndarray, normal: Normal, start: Normal) -> np.ndarray:
    """For each row, a point out of its draws' reach at which the density rises outwards, or NaN.

    A log-concave posterior has none. The points spread round the start as the rows' centres do.
    """
    spread = np.sqrt(((normal.centre - start.centre) ** 2 + normal.sd**2).mean(axis=0))
    lanes = normal, start.centre, np.broadcast_to(1.5 * spread, start.centre.shape)
    return runner.map(_lead, theta, lanes)


def _lead(model: Model, lanes: tuple[Normal, Array, Array]) -> Array:
    normal, start, spread = lanes
    xp, half = namespace(start), np.random.default_rng(0).normal(size=(1, _PAIRS, start.shape[1]))
    points = start[:, None] + spread[:, None] * xp.asarray(np.hstack([half, -half]), start.dtype)
    heights, _, slopes = model.slopes(points)
    gaps = points - normal.centre[:, None]
    is_far = (xp.abs(gaps) > _REACH * normal.sd[:, None]).any(axis=2)
    is_lead = is_far & ((slopes * gaps).sum(axis=2) > 0) & xp.isfinite(heights)
    best = xp.where(is_lead, heights, -xp.inf).argmax(axis=1)
    return xp.where(is_lead.any(axis=1)[:, None], points[xp.arange(len(best)), best], xp.nan)


def is_out_of_reach(normal: Normal, points: np.ndarray) -> np.ndarray:
    gaps = np.linalg.solve(normal.root, (points - normal.centre)[..., None])
    return (gaps**2).sum(axis=(1, 2)) > _REACH**2


def covering(first: Normal, second: Normal) -> Normal:
    """The Gaussian with the moments of an equal mixture of the two."""
    gap = (second.centre - first.centre) / 2
    parts = np.concatenate([first.root / 2**0.5, second.root / 2**0.5, gap[..., None]], axis=2)
    return Normal(first.centre + gap, np.linalg.qr(parts.mT).R.mT)
