"""How each row's Gaussian follows the parameters: the rates of its centre and of its root.

Any rates leave the gradient unbiased. Good ones take most of its noise away.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..latent.gaussian import Array, Normal, namespace
from ..latent.rounds import Survey, rounding_of
from . import kernels, sparsity
from .kernels import Proposal
from .pooling import Lanes, normalised
from .programs import Model, Runner

# A regression has d² + d + 1 unknowns for d latents, so it suits only a few.
MOST_TO_REGRESS = 3
_RIDGE = 1e-9


def regression_pairs(latents: int) -> int:
    return 32 * latents


def by_regression(runner: Runner, theta: np.ndarray, state: Proposal) -> tuple[Array, Array]:
    """The rates that leave the least noise in the scores of some fixed draws.

    So they do as well as the better of the centred and the non-centred forms of a model. Where the
    data cut the prior off with a steep wall, they move the draws with the wall.
    """
    rows, pairs = len(state.log_volume), regression_pairs(state.normal.centre.shape[1])
    seeds, zeros = np.zeros((rows, 2), "u4"), np.zeros(rows, int)
    return runner.map(_regress, theta, Lanes(state, seeds, zeros, zeros + pairs), size=pairs)


def _regress(model: Model, lanes: Lanes, *, size: int) -> tuple[Array, Array]:
    root, xp = lanes.state.normal.root, namespace(lanes.state.log_volume)
    rows, latents = root.shape[:2]
    noise, _, logs, scores, in_z = (
        x[:, 0] for x in kernels.weighted_pairs(model, lanes, 1, size, True)
    )
    noise, slopes = xp.concat([noise, -noise], axis=1), in_z @ root
    spreads = slopes[..., None] * noise[:, :, None] + xp.eye(latents, dtype=root.dtype)[None, None]
    terms = xp.concat([slopes, spreads.reshape(rows, 2 * size, -1), 1 + 0 * noise[..., :1]], axis=2)

    # A thin wall holds few draws and most of the noise. So weights fall slowly past it, where the
    # slopes still show how it moves.
    falls = normalised(logs)[0][:, None] - np.log(2 * size).item() - logs
    falls /= 1 + rounding_of(lanes.state.laplace)[:, None]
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
