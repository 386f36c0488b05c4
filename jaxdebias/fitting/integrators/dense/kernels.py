"""What a fit computes from a log joint, for one batch of rows, in NumPy or in JAX."""

import math
from typing import NamedTuple

from ....latent.gaussian import Array, Normal, matmul, namespace
from ....latent.noise import is_far_out
from ....latent.rounds import Search, design, guarded_round, is_clear_of_edges, mean_derivatives
from ...likelihood.pooling import Lanes, Tally, normalised
from ...model.programs import Model
from .. import modes
from ..log_joint import far_corners, few_points, quick_means
from ..points import standard_points

# A draw this many nats below Laplace's value may have an undefined gradient, as where a sigmoid
# saturates. It then counts as having none.
_LOST = 14.0
_FEW_PAIRS = 8


class Proposal(NamedTuple):
    """Each row's Gaussian, and how it follows the parameters, in its own coordinates.

    Attributes:
        normal: The Gaussian.
        log_volume: log |root|.
        laplace: The Laplace approximation that it gives.
        may_follow: Whether it is clear of the support's edges.
        centre_rates: In each parameter, of shape (rows, p, d).
        root_rates: The same, of shape (rows, p, d, d).
    """

    normal: Normal
    log_volume: Array
    laplace: Array
    may_follow: Array = None
    centre_rates: Array = None
    root_rates: Array = None


def one_round(model: Model, search: Search) -> Search:
    return guarded_round(lambda z: model.gradients(z)[::2], search)


def laplace(model: Model, normal: Normal) -> Array:
    peak = model.log_densities(normal.centre[:, None])[:, 0]
    return peak + normal.log_volume + normal.centre.shape[1] / 2 * math.log(2 * math.pi)


def may_follow(model: Model, normal: Normal) -> Array:
    return is_clear_of_edges(model.log_densities, normal)


def is_finite_far_out(model: Model, normal: Normal) -> Array:
    """A quick way to clear a large z of edges."""
    xp = namespace(normal.centre)
    corners = xp.asarray(far_corners(_FEW_PAIRS, normal.centre.shape[1]), normal.root.dtype)
    points = normal.centre[:, None] + corners * normal.sd[:, None]
    return xp.isfinite(model.log_densities(points)).all(axis=1)


def leads(model: Model, lanes: tuple[Normal, modes.Region]) -> Array:
    normal, region = lanes
    return modes.leads(lambda z: model.gradients(z)[::2], normal.centre, normal.sd, region)


def measure(model: Model, normal: Normal) -> tuple[Array, Array]:
    """The mean gradient and curvature. Their changes with a parameter are the Gaussian's rates."""
    points = design(normal)
    return mean_derivatives(normal, points, *model.gradients(normal.at(points))[::2])[:2]


def quick_estimate(model: Model, normal: Normal) -> tuple[Array, Array, Array]:
    noise = few_points(_FEW_PAIRS, normal.centre.shape[1])
    points = normal.at(namespace(normal.centre).asarray(noise, normal.centre.dtype))
    return quick_means(*model.gradients(points)[:2])


def move(model: Model, lanes: tuple[Normal, Array, Array]) -> tuple[Normal, Array]:
    """Shifts the centre, and stretches the root by the exponential of a small matrix."""
    normal, shift, stretch = lanes
    stretched = matmul(normal.root, stretch)
    root = normal.root + stretched + matmul(stretched, stretch) / 2
    moved = Normal(normal.at(shift[:, None])[:, 0], root)
    return moved, moved.log_volume


def weighted_points(model: Model, lanes: Lanes, *, size: int, has_gradients: bool = False) -> tuple:
    """ε, root ε, the log weights at centre + root ε, and if asked, the gradients in θ and z there.

    Shapes start (rows, folds, size).
    """
    proposal: Proposal = lanes.state
    (centre, root), xp = proposal.normal, namespace(proposal.log_volume)
    rows, latents = centre.shape
    noise, log_weights = standard_points(lanes, size, latents, centre.dtype)
    offsets = matmul(noise.reshape(rows, -1, latents), root.mT)
    points = centre[:, None] + offsets
    found = model.gradients(points) if has_gradients else (model.log_densities(points),)
    logs, *gradients = (x.reshape(*log_weights.shape, *x.shape[2:]) for x in found)
    logs = xp.where(xp.isnan(logs) & is_far_out(noise), -math.inf, logs)
    logs = logs + proposal.log_volume[:, None, None]
    # A point far out has a large weight, though it stands for no mass.
    least = proposal.laplace[:, None, None] - _LOST
    is_lost = (logs + xp.minimum(log_weights, 3 * latents) < least) | (logs == -math.inf)
    logs = logs + log_weights
    gradients = [xp.where(is_lost[..., None] & ~xp.isfinite(x), 0, x) for x in gradients]
    return noise, offsets.reshape(noise.shape), logs, *gradients


def draw(model: Model, lanes: Lanes, *, size: int, features: str | None) -> Tally:
    """A tally of "scores", the "moments" of z less its centre, the "shape" of ε, or nothing.

    The first two use Stein's identity: under the posterior, the whitened gradient g has E g = 0 and
    E g εᵀ = -I. So the terms that it adds change no mean, and a normal posterior leaves no noise.
    """
    proposal: Proposal = lanes.state
    root, xp = proposal.normal.root, namespace(proposal.log_volume)
    has_gradients = features in ("scores", "moments")
    noise, offsets, logs, *gradients = weighted_points(
        model, lanes, size=size, has_gradients=has_gradients
    )
    logs, shares = normalised(logs)
    shares = shares[..., None]
    if features == "shape":
        square = matmul((shares * noise).mT, noise).reshape(*logs.shape, -1)
        return Tally(logs, xp.concat([(shares * noise).sum(axis=2), square], axis=2))
    if not features:
        return Tally(logs, logs[..., None][..., :0])

    def turned(vectors: Array, matrix: Array) -> Array:
        return matmul(vectors.reshape(len(root), -1, root.shape[1]), matrix).reshape(vectors.shape)

    follows = proposal.may_follow[:, None, None]
    whitened = turned(xp.where(follows[..., None], shares * gradients[1], 0), root)
    is_drawn = follows & (logs > -math.inf)[..., None]
    if features == "scores":
        rates = proposal.root_rates.reshape(*proposal.centre_rates.shape[:2], -1)
        spread = matmul(matmul(whitened.mT, noise).reshape(*logs.shape, -1), rates.mT)
        spread += xp.where(is_drawn, xp.linalg.trace(proposal.root_rates)[:, None], 0)
        scores = matmul(shares.mT, gradients[0])[:, :, 0]
        return Tally(logs, scores + matmul(whitened.sum(axis=2), proposal.centre_rates.mT) + spread)
    first = shares * offsets + turned(whitened, root.mT)
    second = (offsets * first).sum(axis=2) + xp.where(is_drawn, proposal.normal.sd[:, None] ** 2, 0)
    return Tally(logs, xp.concat([first.sum(axis=2), second], axis=2))
