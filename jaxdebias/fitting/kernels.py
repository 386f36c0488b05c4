"""What a fit computes from a log joint, for one batch of rows, in NumPy or in JAX."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.scipy.special import ndtri

from .._core.keys import keys_from_words, numbered_keys
from ..latent.gaussian import Array, Normal, namespace
from ..latent.noise import draw_noise, is_far_out
from ..latent.rounds import Search, Survey, design, guarded_round, is_clear_of_edges, rounding_of
from .pooling import Lanes, Tally, normalised
from .programs import Model

# A draw this many nats below Laplace's value may have an undefined slope, as where a sigmoid
# saturates. It then counts as having none.
_NEGLIGIBLE = 14.0
_FEW_PAIRS = 8


class Proposal(NamedTuple):
    """Each row's Gaussian, and how it follows the parameters, in its own coordinates.

    Attributes:
        normal: The Gaussian.
        log_volume: log |root|.
        laplace: The Laplace approximation that it gives.
        may_follow: Whether it is clear of the support's edges.
        shifts: The rate of the centre in each parameter, of shape (rows, p, d).
        bends: The rate of the root, of shape (rows, p, d, d).
    """

    normal: Normal
    log_volume: Array
    laplace: Array
    may_follow: Array = None
    shifts: Array = None
    bends: Array = None


def one_round(model: Model, search: Search, *, survey: Survey) -> Search:
    return guarded_round(lambda z: model.slopes(z)[::2], search, survey)


def laplace(model: Model, normal: Normal) -> Array:
    height = model.heights(normal.centre[:, None])[:, 0]
    return height + normal.log_volume + normal.centre.shape[1] / 2 * math.log(2 * math.pi)


def may_follow(model: Model, normal: Normal) -> Array:
    return is_clear_of_edges(model.heights, normal)


def is_finite_far_out(model: Model, normal: Normal) -> Array:
    """A quick way to clear a large z of edges: nine widths out in every coordinate at once."""
    xp, size = namespace(normal.centre), normal.centre.shape[1]
    signs = np.random.default_rng(0).choice([-9.0, 9.0], (_FEW_PAIRS, size))
    offsets = xp.asarray(np.concatenate([signs, -signs]), normal.root.dtype) * normal.sd[:, None]
    return xp.isfinite(model.heights(normal.centre[:, None] + offsets)).all(axis=1)


def is_too_narrow(model: Model, normal: Normal) -> Array:
    """Whether the posterior has hardly fallen four widths out, where the Gaussian is 8 nats down.

    That is so on the open side of a wall, and a few draws seldom show it.
    """
    xp, ways = namespace(normal.centre), design(normal)
    far = 4 * ways / xp.linalg.norm(ways, axis=2, keepdims=True)
    heights = model.heights(normal.at(xp.concat([0 * far[:, :1], far], axis=1)))
    return (heights[:, 1:] > heights[:, :1] - 3 + rounding_of(heights[:, :1])).any(axis=1)


def measure(model: Model, normal: Normal, *, survey: Survey) -> tuple[Array, Array]:
    """The mean slope and curvature. Their changes with a parameter are the Gaussian's rates."""
    points = survey.points(normal)
    return survey.read(normal, points, *model.slopes(normal.at(points))[::2])[:2]


def rough_slope(model: Model, normal: Normal) -> Array:
    """The mean slope alone, from a few points."""
    return (model.slopes(normal.at(_few_points(normal)))[2].mean(axis=1)[:, None] @ normal.root)[
        :, 0
    ]


def glance(model: Model, normal: Normal) -> Array:
    """The height, its slopes in θ and their sizes, as means over a few points.

    Those beyond a wall or an edge are left out.
    """
    xp = namespace(normal.centre)
    heights, slopes, _ = model.slopes(normal.at(_few_points(normal)))
    both = xp.concat([heights[..., None], slopes, xp.abs(slopes)], axis=2)
    ranked = xp.sort(xp.where(xp.isfinite(heights), heights, -math.inf), axis=1)
    top, upper = ranked[:, -1:], ranked[:, -_FEW_PAIRS // 2, None]
    counts = (xp.isfinite(heights) & (top - heights <= 30 * (1 + top - upper)))[..., None]
    return xp.where(counts, both, 0).sum(axis=1) / counts.sum(axis=1).astype(both.dtype)


def _few_points(normal: Normal) -> Array:
    xp, size = namespace(normal.centre), normal.centre.shape[1]
    half = np.random.default_rng(0).normal(size=(1, _FEW_PAIRS, size))
    return xp.asarray(np.concatenate([half, -half], axis=1), normal.centre.dtype)


def move(model: Model, lanes: tuple[Normal, Array, Array]) -> tuple[Normal, Array]:
    """Shifts the centre, and stretches the root by the exponential of a small matrix."""
    normal, shift, bend = lanes
    stretched = normal.root @ bend
    root = normal.root + stretched + stretched @ bend / 2
    moved = Normal(normal.at(shift[:, None])[:, 0], root)
    return moved, moved.log_volume


def widened_noise(normals: Array, logits: Array) -> tuple[Array, Array]:
    """The Gaussian is narrower than a skewed posterior's long side, and with the radii stratified
    a wider one costs little."""
    noise, log_density = draw_noise(normals, logits)
    widening = 1 + 1 / (normals.shape[-1] + 3)
    return widening * noise, log_density - normals.shape[-1] * math.log(widening)


def weighted_pairs(model: Model, lanes: Lanes, folds: int, size: int, slopes: bool) -> tuple:
    """ε, root ε, the log weights at centre ± root ε, and if asked, the slopes in θ and z there.

    Shapes start (rows, folds), and then count the pairs, or else both sides of them in turn.
    """
    proposal: Proposal = lanes.state
    (centre, root), xp = proposal.normal, namespace(proposal.log_volume)
    rows, latents = centre.shape
    normals, uniforms = _random(lanes, (folds, size), latents)
    below = (lanes.first[:, None] + xp.arange(size)[None])[:, None]
    above = lanes.total[:, None, None] - 1 - below
    logits = xp.log(below.astype(centre.dtype) + uniforms)
    logits -= xp.log(above.astype(centre.dtype) + (1 - uniforms))
    noise, log_density = widened_noise(normals, logits)

    offsets = (noise.reshape(rows, -1, latents) @ root.mT).reshape(noise.shape)
    points = centre[:, None] + xp.concat([offsets, -offsets], axis=2).reshape(rows, -1, latents)
    found = model.slopes(points) if slopes else (model.heights(points),)
    heights, *gradients = (x.reshape(rows, folds, 2 * size, *x.shape[2:]) for x in found)
    heights = xp.where(
        xp.isnan(heights) & xp.tile(is_far_out(noise), (1, 1, 2)), -math.inf, heights
    )
    logs = heights + proposal.log_volume[:, None, None] - xp.tile(log_density, (1, 1, 2))
    is_lost = (logs < proposal.laplace[:, None, None] - _NEGLIGIBLE) | (logs == -math.inf)
    gradients = [xp.where(is_lost[..., None] & ~xp.isfinite(x), 0, x) for x in gradients]
    return noise, offsets, logs - math.log(2), *gradients


def draw(model: Model, lanes: Lanes, *, folds: int, size: int, features: str | None) -> Tally:
    """A tally of "scores", the "moments" of z less its centre, the "shape" of ε, or nothing.

    The first two use Stein's identity: under the posterior, the whitened slope g has E g = 0 and
    E g εᵀ = -I. So the terms that it adds change no mean, and a normal posterior leaves no noise.
    """
    proposal: Proposal = lanes.state
    root, xp = proposal.normal.root, namespace(proposal.log_volume)
    has_slopes = features in ("scores", "moments")
    noise, offsets, logs, *gradients = weighted_pairs(model, lanes, folds, size, has_slopes)
    logs, shares = normalised(logs)
    ahead, behind = shares[:, :, :size, None], shares[:, :, size:, None]
    if features == "shape":
        square = (((ahead + behind) * noise).mT @ noise).reshape(len(root), folds, -1)
        return Tally(logs, xp.concat([((ahead - behind) * noise).sum(axis=2), square], axis=2))
    if not features:
        return Tally(logs, logs[..., None][..., :0])

    def turned(vectors: Array, matrix: Array) -> Array:
        return (vectors.reshape(len(root), -1, root.shape[1]) @ matrix).reshape(vectors.shape)

    follows = proposal.may_follow[:, None, None]
    in_z = xp.where(follows[..., None], shares[..., None] * gradients[1], 0)
    slope, odd = in_z.sum(axis=2) @ root, turned(in_z[:, :, :size] - in_z[:, :, size:], root)
    is_drawn = follows & (logs > -math.inf)[..., None]
    if features == "scores":
        bends = proposal.bends.reshape(*proposal.shifts.shape[:2], -1)
        spread = (odd.mT @ noise).reshape(len(root), folds, -1) @ bends.mT
        spread += xp.where(is_drawn, xp.linalg.trace(proposal.bends)[:, None], 0)
        scores = (shares[:, :, None] @ gradients[0])[:, :, 0]
        return Tally(logs, scores + slope @ proposal.shifts.mT + spread)
    first = ((ahead - behind) * offsets).sum(axis=2) + slope @ root.mT
    second = (offsets * ((ahead + behind) * offsets + turned(odd, root.mT))).sum(axis=2)
    second += xp.where(is_drawn, proposal.normal.sd[:, None] ** 2, 0)
    return Tally(logs, xp.concat([first, second], axis=2))


def lane_keys(lanes: Lanes) -> jax.Array:
    streams = keys_from_words(lanes.seed)
    return jax.vmap(numbered_keys)(streams, lanes.first)


def _random(lanes: Lanes, shape: tuple[int, int], latents: int) -> tuple[Any, Any]:
    """Vectors whose directions are uniform, and uniforms in (0, 1) for the radii."""
    whole = len(lanes.seed), *shape
    if not isinstance(lanes.seed, jax.Array):
        generator = np.random.default_rng([*lanes.seed[0], lanes.first[0]])
        uniforms = generator.uniform(1e-300, 1, whole)
        if latents == 2:
            turns: Array = np.random.default_rng(lanes.seed[0]).random(whole[:2])
            return _sunflower(lanes, turns, shape[1]), uniforms
        return generator.standard_normal((*whole, latents)), uniforms

    def uniform(keys: jax.Array, *shape: int) -> jax.Array:
        return jax.vmap(lambda key: jax.random.uniform(key, shape, minval=1e-30))(keys)

    if latents == 2:
        turns = uniform(lane_keys(lanes._replace(first=lanes.total)), shape[0])
        return _sunflower(lanes, turns, shape[1]), uniform(lane_keys(lanes), *shape)
    drawn = uniform(lane_keys(lanes), *shape, latents + 1)
    return ndtri(drawn[..., 1:]), drawn[..., 0]


def _sunflower(lanes: Lanes, turns: Array, size: int) -> Array:
    """Directions in a plane: each fold is turned at random, and its strata by the golden ratio."""
    xp = namespace(turns)
    strata = (lanes.first[:, None] + xp.arange(size)[None]).astype(turns.dtype)
    angles = math.pi * (2 * turns[..., None] + (strata[:, None] * (math.sqrt(5) - 1) / 2) % 2)
    return xp.stack([xp.cos(angles), xp.sin(angles)], axis=-1)
