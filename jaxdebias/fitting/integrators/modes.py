"""Looks for a mode of a row's posterior that its draws would seldom reach, and covers it.

No error shows such a mode, since the draws that would are the ones that are missing.
"""

from collections.abc import Callable

import numpy as np

from ...latent.gaussian import Array, Normal, namespace

# Scattered points say little of a larger z.
MOST_LATENTS = 10
_PAIRS = 32
# In widths of the proposal: its draws reach this far.
_REACH = 4.0

Region = tuple[np.ndarray, np.ndarray]


def region(centre: np.ndarray, sd: np.ndarray, middle: np.ndarray) -> Region:
    """Where to look: round the middle, and somewhat wider than the rows' centres spread."""
    return middle, 1.5 * np.sqrt(((centre - middle) ** 2 + sd**2).mean(axis=0))


def leads(evaluate: Callable[[Array], tuple], centre: Array, sd: Array, region: Region) -> Array:
    """For each row, a point out of its draws' reach at which the density rises outwards, or NaN.

    A log-concave posterior has none. `evaluate` gives the log densities and their gradients in z.
    """
    xp, half = namespace(centre), np.random.default_rng(0).normal(size=(1, _PAIRS, centre.shape[1]))
    middle, spread = (xp.broadcast_to(x, centre.shape)[:, None] for x in region)
    points = middle + spread * xp.asarray(np.hstack([half, -half]), centre.dtype)
    log_densities, gradients = evaluate(points)
    gaps = points - centre[:, None]
    is_far = (xp.abs(gaps) > _REACH * sd[:, None]).any(axis=2)
    is_lead = is_far & ((gradients * gaps).sum(axis=2) > 0) & xp.isfinite(log_densities)
    best = xp.where(is_lead, log_densities, -xp.inf).argmax(axis=1)
    return xp.where(is_lead.any(axis=1)[:, None], points[xp.arange(len(best)), best], xp.nan)


def is_out_of_reach(normal: Normal, points: np.ndarray) -> np.ndarray:
    gaps = np.linalg.solve(normal.root, (points - normal.centre)[..., None])
    return (gaps**2).sum(axis=(1, 2)) > _REACH**2


def covering(first: Normal, second: Normal) -> Normal:
    """The Gaussian with the moments of an equal mixture of the two."""
    gap = (second.centre - first.centre) / 2
    parts = np.concatenate([first.root / 2**0.5, second.root / 2**0.5, gap[..., None]], axis=2)
    return Normal(first.centre + gap, np.linalg.qr(parts.mT).R.mT)
