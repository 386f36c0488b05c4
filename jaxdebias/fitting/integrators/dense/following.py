"""How each row's Gaussian follows the parameters: the rates of its centre and of its root.

Any rates leave the gradient unbiased. Good ones take most of its noise away.
"""

import math
from functools import cache

import numpy as np

from ....latent.gaussian import Array, Normal, matmul, namespace
from ....latent.rounds import rounding_of
from ...likelihood.pooling import Lanes, normalised
from ...model.programs import Model, Runner
from ..points import standard_points
from . import kernels
from .kernels import Proposal

_POINTS_FOR_AN_UNKNOWN, _LEAST_POINTS = 6, 64
_RIDGE = 1e-9


def point_count(latents: int) -> int:
    """Of a regression, which has d² + d + 1 unknowns for d latents, and so suits only a few."""
    wanted = max(_POINTS_FOR_AN_UNKNOWN * (latents**2 + latents + 1), _LEAST_POINTS)
    return 2 ** round(math.log2(wanted))


def by_regression(model: Model, proposal: Proposal) -> tuple[Array, Array]:
    """A kernel: the rates that leave the least noise in the scores at some fixed points.

    So they do as well as the better of the centred and the non-centred forms of a model. Where the
    data cut the prior off with a steep wall, they move the draws with the wall.
    """
    root, xp = proposal.normal.root, namespace(proposal.log_volume)
    rows, latents = root.shape[:2]
    noise, log_weights = (xp.asarray(x, root.dtype) for x in _points(latents))
    log_densities, scores, in_z = model.gradients(proposal.normal.at(noise))
    logs = xp.where(xp.isfinite(log_densities), log_densities, -math.inf) + log_weights

    # A thin wall holds few draws and most of the noise. So weights fall slowly past it, where the
    # gradients still show how it moves.
    falls = normalised(logs)[0][:, None] - math.log(logs.shape[1]) - logs
    falls /= 1 + rounding_of(proposal.laplace)[:, None]
    weights = xp.where(falls > 0, 1 / (1 + falls), xp.exp(xp.minimum(-falls, 1)))[:, None]
    # The points go last, where NumPy's loops are fastest.
    gradients, scores = weights * matmul(root.mT, in_z.mT), weights.mT * scores
    counts = xp.isfinite((gradients**2).sum(axis=1) + scores.sum(axis=2))[:, None]
    weights, gradients = (xp.where(counts, x, 0) for x in (weights, gradients))
    scores = xp.where(counts.mT, scores, 0)
    spreads = [
        gradients[:, way, None] * noise.mT + axis[None, :, None] * weights
        for way, axis in enumerate(xp.eye(latents, dtype=root.dtype))
    ]
    terms = xp.concat([gradients, *spreads, weights], axis=1).mT

    # A turn leaves a normal posterior as it is, so nothing but the ridge settles that.
    gram = matmul(terms.mT, terms)
    ridge = max(_RIDGE, 30 * float(xp.finfo(root.dtype).eps)) * (1 + xp.abs(gram))
    ridged = gram + ridge * xp.eye(terms.shape[2], dtype=root.dtype)[None]
    rates = -xp.linalg.solve(ridged, matmul(terms.mT, scores)).mT
    return rates[..., :latents], rates[..., latents:-1].reshape(rows, -1, latents, latents)


@cache
def _points(latents: int) -> tuple[np.ndarray, np.ndarray]:
    """Some ε, spread evenly over the law of the draws, and their log weights."""
    count = point_count(latents)
    words = np.random.default_rng(0).integers(2**32, size=(1, 1, latents), dtype="u4")
    lanes = Lanes((), words, np.zeros(1, int), np.full(1, count))
    found = standard_points(lanes, count, latents, float)
    return found[0][0], found[1][0]


def by_differences(
    runner: Runner, theta: np.ndarray, steps: np.ndarray, normal: Normal
) -> tuple[np.ndarray, np.ndarray]:
    """The rates of the Gaussian with the highest ELBO, from a short step in each parameter."""
    gradient, curvature = runner.map(kernels.measure, theta, normal)
    rates = [np.empty((len(x), len(theta), *x.shape[1:])) for x in (gradient, curvature)]
    for index, step in enumerate(steps):
        moved = theta + step * (np.arange(len(theta)) == index)
        # The centre moves first, since a skewed posterior's curvature depends on its place.
        shift = np.nan_to_num(runner.map(kernels.measure, moved, normal)[0] - gradient)
        shifted = normal._replace(centre=normal.at(shift[:, None])[:, 0])
        found = runner.map(kernels.measure, moved, shifted)
        rates[0][:, index] = (shift + found[0] - gradient) / step
        rates[1][:, index] = (curvature - found[1]) / (2 * step)
    return rates[0], rates[1]
