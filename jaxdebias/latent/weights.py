"""Importance weights for one row, from its Gaussian.

A draw is the mean of the weights at z = centre + root ε, over a whole lattice of ε or else over an
opposite pair, which cancels the odd part of the proposal's error.

A settled Gaussian follows the parameters to first order. That is a change of variables, so the
weights and their gradients stay unbiased. It takes most of the noise out of the gradient, and
makes a centred model as easy as a non-centred one.
"""

import itertools
import math
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core.jaxprs.bounded import with_bounded_loops
from .._core.jaxprs.closures import Closure, trace
from .._core.jaxprs.derivatives import with_derivative_of
from .._core.jaxprs.zeros import map_ignoring
from .._core.tracing import PyTree
from .density import Densities
from .gaussian import Normal, matmul
from .lattice import lattice
from .noise import draw_noise, is_far_out
from .rounds import is_clear_of_edges

# Past this size of z, only the widths follow the parameters, and not the correlations.
_FULL_STENCIL = 10


class Proposal(NamedTuple):
    """A row's Gaussian and log |root|, and the Laplace approximation that they give."""

    centre: jax.Array
    root: jax.Array
    log_volume: jax.Array
    laplace: jax.Array

    @classmethod
    def of(cls, densities: Densities, normal: Normal) -> "Proposal":
        log_density = densities.detached().log_densities(normal.centre[:, None])[:, 0]
        log_density = jnp.where(jnp.isfinite(log_density), log_density, -jnp.inf)
        log_volume, size = normal.log_volume, normal.centre.shape[1]
        return cls(*normal, log_volume, log_density + log_volume + size / 2 * math.log(2 * math.pi))


def following(densities: Densities, proposal: Proposal) -> Proposal:
    """The same proposals, with the derivatives that keep them on the posteriors.

    They come from a quadratic through ℓ at a few points, so ℓ is differentiated only once.
    """
    normal, size = Normal(*proposal[:2]), proposal.centre.shape[1]
    stencil, solver = (jnp.asarray(part, normal.root.dtype) for part in _stencil(size))
    points, fixed = normal.at(stencil[None]), densities.detached().log_densities
    may_follow = is_clear_of_edges(fixed, normal) & jnp.isfinite(fixed(points)).all(axis=1)

    def changes(normal: Normal) -> list[jax.Array]:
        points = jnp.where(
            may_follow[:, None, None], normal.at(stencil[None]), normal.centre[:, None]
        )
        log_densities = with_derivative_of(
            densities.log_densities(points), jnp.zeros_like(points[..., 0])
        )
        return jnp.split(
            matmul(jnp.where(may_follow[:, None], log_densities, 0), solver), [size, 2 * size], 1
        )

    # The centre moves first, since a skewed posterior's curvature depends on its place.
    normal = normal._replace(centre=normal.at(changes(normal)[0][:, None])[:, 0])
    shift, bend, shear = changes(normal)
    # A triangular stretch has an exact determinant, which keeps higher derivatives unbiased.
    stretch = jax.vmap(jnp.diag)(jnp.exp(bend))
    if shear.size:
        stretch = stretch.at[:, *np.triu_indices(size, 1)].set(shear)
    return proposal._replace(
        centre=normal.at(shift[:, None])[:, 0],
        root=matmul(normal.root, stretch),
        log_volume=proposal.log_volume + bend.sum(axis=1),
    )


def log_weight(
    log_joint: Closure,
    key: jax.Array,
    row: tuple[PyTree, Proposal],
    *,
    points: int,
    is_settled: bool,
) -> jax.Array:
    """One draw of log X, where E[X] is the row's likelihood, from a pair of points or a lattice."""
    data, proposal = row
    size, dtype = len(proposal.centre), proposal.centre.dtype
    noise, log_weights = (_pair if points == 2 else _lattice)(key, points, size, dtype)
    # A weight that rounding would lose often has a NaN gradient, as where a sigmoid saturates, so
    # that is left out. Laplace's value says less of a mere guess.
    margin = math.log(jnp.finfo(dtype).eps) - size * (1 if is_settled else 5)
    least = lax.stop_gradient(margin + proposal.laplace - proposal.log_volume)
    bounded = with_bounded_loops(log_joint, log_joint)

    def at(point: jax.Array) -> tuple[jax.Array, jax.Array]:
        log = bounded(proposal.centre + matmul(proposal.root, point[:-1]), data) + point[-1]
        log = jnp.where(is_far_out(point[:-1]) & jnp.isnan(log), -jnp.inf, log)
        return log, (log <= least).astype(dtype)

    both = jnp.column_stack([noise, log_weights])
    logs, lost = map_ignoring(lambda found: found[1] > 0, *trace(at, both[0]), both)
    logs = jnp.where(lost > 0, lax.stop_gradient(logs), logs)
    return jax.nn.logsumexp(logs) - math.log(points) + proposal.log_volume


def _pair(key: jax.Array, _: int, size: int, dtype: Any) -> tuple[jax.Array, jax.Array]:
    # One call to the generator, since each is a loop to compile. The log of a ratio of two
    # exponentials is logistic.
    normals = jax.random.normal(key, (size + 4,), dtype)
    exponentials = (normals[size:] ** 2).reshape(2, 2).sum(axis=1) + 1e-30
    noise, log_density = draw_noise(normals[:size], jnp.log(exponentials[0] / exponentials[1]))
    return jnp.stack([noise, -noise]), jnp.full(2, -log_density)


def _lattice(key: jax.Array, points: int, size: int, dtype: Any) -> tuple[jax.Array, jax.Array]:
    shifts = jax.random.uniform(key, (1, size), dtype, minval=jnp.finfo(dtype).eps / 4)
    return lattice(np.arange(points), np.full(1, points), shifts)


@cache
def _stencil(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Points, and the map from values there to the coefficients of e_i, e_i² and e_i e_j."""
    axes = np.eye(size)
    pairs = list(itertools.combinations(range(size), 2)) if size <= _FULL_STENCIL else []
    half = math.sqrt(3) * np.array([*axes, *((axes[i] + axes[j]) / 2**0.5 for i, j in pairs)])
    points = np.concatenate([0 * axes[:1], half, -half])
    products = [points[:, i] * points[:, j] for i, j in pairs]
    terms = np.column_stack([np.ones(len(points)), points, points**2, *products])
    return points, np.linalg.pinv(terms)[1:].T
