"""How each row's Gaussian follows the parameters: the rates of its centre and of its root.

Any rates leave the gradient unbiased. Good ones take most of its noise away.
"""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np
from scipy.special import logit, ndtri

from ..latent.gaussian import Array, Normal, namespace
from ..latent.rounds import Survey, rounding_of
from . import kernels, sparsity
from .kernels import Proposal
from .pooling import normalised
from .programs import Model, Runner

# A regression has d² + d + 1 unknowns for d latents, so it suits only a few.
MOST_TO_REGRESS, POINTS_FOR_A_LATENT = 3, 64
_RIDGE = 1e-9


def by_regression(model: Model, proposal: Proposal) -> tuple[Array, Array]:
    """A kernel: the rates that leave the least noise in the scores at some fixed points.

    So they do as well as the better of the centred and the non-centred forms of a model. Where the
    data cut the prior off with a steep wall, they move the draws with the wall.
    """
    root, xp = proposal.normal.root, namespace(proposal.log_volume)
    rows, latents = root.shape[:2]
    noise, log_density = (xp.asarray(x, root.dtype) for x in _points(latents))
    heights, scores, in_z = model.slopes(proposal.normal.at(noise))
    logs, slopes = xp.where(xp.isfinite(heights), heights, -math.inf) - log_density, in_z @ root
    spreads = slopes[..., None] * noise[:, :, None] + xp.eye(latents, dtype=root.dtype)[None, None]
    terms = xp.concat(
        [slopes, spreads.reshape(*logs.shape, -1), xp.ones_like(slopes[..., :1])], axis=2
    )

    # A thin wall holds few draws and most of the noise. So weights fall slowly past it, where the
    # slopes still show how it moves.
    falls = normalised(logs)[0][:, None] - math.log(logs.shape[1]) - logs
    falls /= 1 + rounding_of(proposal.laplace)[:, None]
    weights = xp.where(falls > 0, 1 / (1 + falls), xp.exp(xp.minimum(-falls, 1)))[..., None]
    terms, scores = weights * terms, weights * scores
    counts = xp.isfinite((terms**2).sum(axis=2) + scores.sum(axis=2))[..., None]
    terms, scores = xp.where(counts, terms, 0), xp.where(counts, scores, 0)

    # A turn leaves a normal posterior as it is, so nothing but the ridge settles that.
    gram = terms.mT @ terms
    ridge = max(_RIDGE, 30 * float(xp.finfo(root.dtype).eps)) * (1 + xp.abs(gram))
    ridged = gram + ridge * xp.eye(terms.shape[2], dtype=root.dtype)[None]
    rates = -xp.linalg.solve(ridged, terms.mT @ scores).mT
    return rates[..., :latents], rates[..., latents:-1].reshape(rows, -1, latents, latents)


@cache
def _points(latents: int) -> tuple[np.ndarray, np.ndarray]:
    """Opposite pairs of ε, spread evenly over the law of the draws, and their log densities."""
    pairs = POINTS_FOR_A_LATENT * latents // 2
    ways = ndtri((0.3 + np.outer(np.arange(pairs), np.sqrt([2, 3, 5])[:latents])) % 1)
    noise, log_density = kernels.widened_noise(ways, logit((np.arange(pairs) + 0.5) / pairs))
    return np.concatenate([noise, -noise])[None], np.tile(log_density, 2)[None]


def by_differences(
    runner: Runner, theta: np.ndarray, steps: np.ndarray, normal: Normal, survey: Survey
) -> tuple[np.ndarray, np.ndarray]:
    """The rates of the Gaussian with the highest ELBO, from a short step in each parameter."""
    measure: Callable = partial(runner.map, kernels.measure, survey=survey)
    slope, curvature = measure(theta, normal)
    is_large = normal.centre.shape[1] >= sparsity.LEAST_SIZE

    def mean_slope(theta: np.ndarray) -> np.ndarray:
        return (
            runner.map(kernels.rough_slope, theta, normal)
            if is_large
            else measure(theta, normal)[0]
        )

    first = mean_slope(theta) if is_large else slope
    shifts, bends = (np.empty((len(x), len(theta), *x.shape[1:])) for x in (slope, curvature))
    for index, step in enumerate(steps):
        moved = theta + step * (np.arange(len(theta)) == index)
        # The centre moves first, since a skewed posterior's curvature depends on its place.
        shift = np.nan_to_num(mean_slope(moved) - first)
        found = measure(moved, normal._replace(centre=normal.at(shift[:, None])[:, 0]))
        shifts[:, index] = (shift + found[0] - slope) / step
        bends[:, index] = (curvature - found[1]) / (2 * step)
    return shifts, bends
