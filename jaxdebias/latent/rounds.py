"""Moves a Gaussian onto the mass of a posterior, by first derivatives of the log joint ℓ.

The Gaussian N(m, R Rᵀ) with the highest ELBO is the one under which the whitened gradient Rᵀ∇ℓ has
mean zero, and the mean whitened curvature is the identity. A round measures both at a few points,
the second by Stein's identity, and takes a Newton step. Errors here cost variance, never bias.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from .gaussian import Array, Normal, eigh, matmul, namespace, where_rows

# Maps points of shape (rows, n, d) to ℓ there, and to its gradients in z.
Gradients = Callable[[Array], tuple[Array, Array]]

MOST_ROUNDS = 100
_LEAST_POINTS = 16
# In one round, no direction widens more than 8 times or narrows more than 100 times.
_LEAST_CURVATURE, _MOST_CURVATURE = 1 / 64, 1e4
# The shares of a Newton step that a line search tries, each times a power of a quarter or less.
_LENGTHS = np.array([1, 1 / 2, 1 / 4, 1 / 8, *[1] * 8, 0, 2, 4, 16])
_QUARTERS = np.array([0, 0, 0, 0, *range(2, 10), 0, 0, 0, 0])
# Where to look for an edge of the support, in widths, and the fall in nats past which one is moot.
_EDGE_DISTANCES = (2.0, 4.0, 6.0, 9.0)
_EDGE_FALL = 12.0


class Search(NamedTuple):
    """Each row's Gaussian so far, the rate of its next round, and the change in its last."""

    normal: Normal
    rate: Array
    change: Array
    is_settled: Array

    @classmethod
    def of(cls, normal: Normal) -> "Search":
        xp = namespace(normal.centre)
        rate = xp.ones_like(normal.centre[:, 0])
        return cls(normal, rate, xp.tile(xp.zeros_like(normal.centre), (1, 2)), rate == 0)


@lru_cache(4)
def _half_design(size: int) -> np.ndarray:
    frames = math.ceil(_LEAST_POINTS / (2 * size))
    squares = gammaincinv(size / 2, (np.arange(frames) + 0.5) / frames)
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(frames, size, size)))[0]
    return (axes * np.sqrt(size * squares / squares.mean())[:, None, None]).reshape(-1, size)


def design(normal: Normal) -> Array:
    """Opposite points along orthogonal axes. They have a normal law's first three moments."""
    xp = namespace(normal.centre)
    half = xp.asarray(_half_design(normal.centre.shape[1]), normal.centre.dtype)
    return xp.concat([half, -half])[None]


def mean_derivatives(normal: Normal, points: Array, log_densities: Array, in_z: Array) -> tuple:
    """The mean whitened gradient and curvature, and the error in the latter's eigenvalues."""
    xp, whitened = namespace(in_z), _walled(log_densities, matmul(in_z, normal.root), points)
    curvature = _one_sided_curvature(whitened, points)
    # It would be symmetric but for its errors.
    error = xp.linalg.norm(curvature - curvature.mT, axis=(1, 2)) / points.shape[2] ** 0.5
    return whitened.mean(axis=1), (curvature + curvature.mT) / 2, error


def guarded_round(gradients: Gradients, search: Search) -> Search:
    """One round that is safe from any start, at any scale. A settled row stays as it is."""
    normal, size = search.normal, search.normal.centre.shape[1]
    xp, points = namespace(normal.centre), design(normal)
    log_densities, in_z = gradients(normal.at(points))
    gradient, curvature, error = mean_derivatives(normal, points, log_densities, in_z)
    values, vectors = eigh(curvature)
    values += _unseen_curvature(log_densities, values)[:, None]
    least = xp.clip(error, _LEAST_CURVATURE, 0.5)[:, None]
    along = matmul(gradient[:, None], vectors) / xp.maximum(xp.abs(values), least)[:, None]
    step = matmul(along, vectors.mT)[:, 0]
    logs = xp.log(xp.clip(values, least, _MOST_CURVATURE))
    is_far = (gradient * step).sum(axis=1) > 4 * size

    # A row that undoes its last round is swinging, as it does on a steep wall or at an edge.
    narrowing = (vectors**2 * logs[:, None]).sum(axis=2)
    change = xp.concat([xp.where(is_far[:, None], 0, step), narrowing], axis=1)
    swings = (change * search.change).sum(axis=1) < -(search.change**2).sum(axis=1) / 2
    rate = xp.where(swings, search.rate / 2, xp.minimum(1.2 * search.rate, 1))

    step = xp.where(is_far, 1, rate)[:, None] * step
    length, is_lost = _search_line(gradients, normal, step, is_far)
    step, logs = length[:, None] * step, rate[:, None] * logs
    stretch = matmul(vectors * xp.exp(-logs / 2)[:, None], vectors.mT)
    moved = Normal(normal.at(step[:, None])[:, 0], matmul(normal.root, stretch))
    is_lost |= ~(xp.isfinite(moved.centre).all(axis=1) & xp.isfinite(moved.root).all(axis=(1, 2)))
    is_small = (step**2 + logs**2 / 2).sum(axis=1) < 2e-3 * size**0.75
    after = Search(where_rows(is_lost, normal, moved), rate, change, is_small | is_lost)
    return where_rows(search.is_settled, search, after)


def is_clear_of_edges(log_densities: Callable[[Array], Array], normal: Normal) -> Array:
    """Whether ℓ stays finite until its mass is spent, on the likeliest way out in each coordinate.

    Only then may draws move with the parameters: one that crossed an edge would bias the gradient.
    """
    xp, (rows, size) = namespace(normal.centre), normal.centre.shape
    ways = matmul(normal.root / normal.sd[..., None], normal.root.mT)
    distances = xp.asarray(np.outer([1, -1], (0, *_EDGE_DISTANCES)), ways.dtype)
    offsets = (distances[None, :, 1:, None, None] * ways[:, None, None]).reshape(rows, -1, size)
    found = log_densities(normal.centre[:, None] + xp.concat([0 * offsets[:, :1], offsets], axis=1))
    falls = (found[:, :1] - found[:, 1:]).reshape(rows, 2, -1, size)
    before = xp.concat([xp.zeros_like(falls[:, :, :1]), falls[:, :, :-1]], axis=2)
    return ~(~xp.isfinite(falls) & (before < _EDGE_FALL)).any(axis=(1, 2, 3))


def _unseen_curvature(log_densities: Array, values: Array) -> Array:
    """What the log densities show and the gradients do not, as where ℓ falls by steps."""
    xp, size = namespace(log_densities), values.shape[1]
    pairs = log_densities.reshape(len(log_densities), 2, -1).mean(axis=1)
    fall = pairs.max(axis=1) - pairs.mean(axis=1) - rounding_of(xp.abs(log_densities).max(axis=1))
    is_unseen = xp.isfinite(fall) & (fall > 2 * xp.maximum(xp.abs(values).sum(axis=1), size))
    return xp.where(is_unseen, 2 * fall / size, 0)


def rounding_of(log_densities: Array) -> Array:
    return 8 * float(namespace(log_densities).finfo(log_densities.dtype).eps) * abs(log_densities)


def _walled(log_densities: Array, whitened: Array, points: Array) -> Array:
    """The gradients, in which a point where ℓ is undefined pushes back.

    It pushes the harder the more such points there are, and not at all in a row that has none.
    """
    xp = namespace(log_densities)
    largest = float(xp.finfo(whitened.dtype).max) ** 0.9
    is_inside = xp.isfinite(log_densities) & (xp.abs(whitened) < largest).all(axis=2)
    outside = 1 - is_inside.astype(whitened.dtype).mean(axis=1)
    stiffness = xp.where(outside > 0, 2 + 200 * outside**2, 0)
    return xp.where(is_inside[..., None], whitened, -stiffness[:, None, None] * points)


def _one_sided_curvature(whitened: Array, points: Array) -> Array:
    count = points.shape[1] // 2
    # The difference comes first, so that a gradient far above the curvature is not rounded into it.
    return matmul((whitened[:, count:] - whitened[:, :count]).mT, points[:, :count]) / (2 * count)


def _search_line(
    gradients: Gradients, normal: Normal, step: Array, is_far: Array
) -> tuple[Array, Array]:
    """The share of each step to take, and whether ℓ is undefined all along it.

    From far off it is the highest point. Nearby it is the longest that does not plunge, since the
    mass need not lie at the peak.
    """
    xp = namespace(step)
    # Up an exponential a step can be millions of widths, and the shortest share must be about one.
    widths = xp.nan_to_num(xp.abs(step).max(axis=1, keepdims=True))
    ratio = 1 / xp.maximum(widths ** (1 / _QUARTERS.max().item()), 4)
    lengths = (
        xp.asarray(_LENGTHS, step.dtype)[None] * ratio ** xp.asarray(_QUARTERS, step.dtype)[None]
    )
    line = lengths[..., None] * matmul(step[:, None], normal.root.mT)
    log_densities = gradients(normal.centre[:, None] + line)[0]
    log_densities = xp.where(xp.isfinite(log_densities), log_densities, -math.inf)
    best = log_densities.max(axis=1)
    slack = rounding_of(best) + xp.where(is_far, 0, 8 + 2 * step.shape[1]).astype(step.dtype)
    chosen = (log_densities >= (best - slack)[:, None]).argmax(axis=1, keepdims=True)
    return xp.take_along_axis(lengths, chosen, axis=1)[:, 0], best == -math.inf
