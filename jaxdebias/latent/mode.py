"""Finds the peak of one row's posterior, and its width. Errors here cost variance, never bias."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core.sharding import vary_over, varying_axes
from .density import Density, slopes

_MOST_STEPS = 50
_STEP_LENGTHS = 4.0 ** np.arange(1, -9, -1)
# Within this squared distance, in posterior widths, two more steps reach the precision of floats.
_NEAR = 1e-2
# Of the curvature scaled to a unit diagonal. Any less, and float32 could not factor its inverse.
_LEAST_EIGENVALUE = 1e-5

_MOST_RESCALINGS = 8
# The log of the ratio of widths that is left alone.
_SLACK = 0.2


class Peak(NamedTuple):
    """A point, the log joint there, and an upper-triangular root of the inverse curvature."""

    centre: jax.Array
    height: jax.Array
    root: jax.Array


def find_peak(density: Density, start: jax.Array) -> Peak:
    """Newton's method, with the curvature's eigenvalues made positive and a line search."""
    lengths = jnp.asarray(_STEP_LENGTHS, start.dtype)

    def improve(state: tuple[Peak, jax.Array, jax.Array]) -> tuple[Peak, jax.Array, jax.Array]:
        peak, steps, steps_near = state
        height, gradient, hessian = slopes(density, peak.centre)
        root = _inverse_root(-hessian)
        whitened = gradient @ root
        points = peak.centre[None] + jnp.outer(lengths, root @ whitened)
        heights = density.at(points)
        heights = jnp.where(jnp.isnan(heights), -jnp.inf, heights)
        # Rounding hides so small a gain, so the full step is taken unless it clearly loses.
        is_near = (whitened @ whitened < _NEAR) & (heights[1] > height - _NEAR)
        best = jnp.where(is_near, 1, jnp.argmax(heights))
        moves = is_near | (heights[best] > height)
        centre = jnp.where(moves, points[best], peak.centre)
        peak = Peak(centre, jnp.where(moves, heights[best], height), root)
        return peak, steps + 1, jnp.where(moves, steps_near + is_near.astype(jnp.int32), 2)

    peak = Peak(start, jnp.zeros((), start.dtype), jnp.eye(len(start), dtype=start.dtype))
    first = vary_over(varying_axes((density.inputs, start)), (peak, jnp.int32(0), jnp.int32(0)))
    return lax.while_loop(lambda s: (s[1] < _MOST_STEPS) & (s[2] < 2), improve, first)[0]


def measure_widths(density: Density, peak: Peak) -> jax.Array:
    """For each column of the root, the factor at which the wider side falls as a normal's does.

    Curvature says little about a posterior that is skewed, has a kink or a flat top, or has a
    trough where the search stopped.
    """

    def rescale(state: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, ...]:
        log_widths, _, count = state
        falls = falls_along_axes(density, peak, 2 * jnp.exp(log_widths)[None])[:, 0].min(axis=0)
        wanted = jnp.log(2 / jnp.clip(falls, 0.25, 1e4)) / 2
        change = wanted - jnp.clip(wanted, -_SLACK, _SLACK)
        return log_widths + change, jnp.abs(change).max(), count + 1

    first = jnp.zeros_like(peak.centre), jnp.ones_like(peak.height), jnp.int32(0)
    first = vary_over(varying_axes(peak), first)
    last = lax.while_loop(lambda s: (s[1] > _SLACK) & (s[2] < _MOST_RESCALINGS), rescale, first)
    return jnp.where(jnp.isfinite(peak.height), jnp.exp(last[0]), 1)


def falls_along_axes(density: Density, peak: Peak, distances: jax.Array) -> jax.Array:
    """How far the log joint is below the peak, by side, row of `distances` and column of the root.

    It is infinite where the log joint is undefined.
    """
    offsets = distances[..., None] * peak.root.T[None]
    falls = peak.height - density.at(peak.centre[None, None, None] + jnp.stack([offsets, -offsets]))
    return jnp.where(jnp.isnan(falls), jnp.inf, falls)


def _inverse_root(curvature: jax.Array) -> jax.Array:
    diagonal = jnp.abs(jnp.diag(curvature))
    scales = lax.rsqrt(jnp.where((diagonal > 0) & (diagonal < jnp.inf), diagonal, 1))
    if len(scales) == 1:
        return scales[None]
    scaled = curvature * jnp.outer(scales, scales)
    # A direction with no curvature at all, as between two kinks, starts at unit width.
    scaled = jnp.where(jnp.isfinite(scaled), scaled, 0) + jnp.diag(diagonal == 0).astype(
        scaled.dtype
    )
    values, vectors = jnp.linalg.eigh(scaled)
    inverse = (vectors / jnp.maximum(jnp.abs(values), _LEAST_EIGENVALUE)[None]) @ vectors.T
    root = jnp.linalg.cholesky(inverse[::-1, ::-1])[::-1, ::-1]
    is_sound = jnp.isfinite(root).all()
    return scales[:, None] * jnp.where(is_sound, root, jnp.eye(len(root), dtype=root.dtype))
