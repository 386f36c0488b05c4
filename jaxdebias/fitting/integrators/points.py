"""Standard points for a block of latents, by the best rule for its size.

The integral of f is the mean of f times the weights, and the sets of one fold make up one rule.
"""

import math
from typing import Any

import jax
import numpy as np
from jax.scipy.special import ndtri

from ...latent.gaussian import Array, namespace
from ...latent.noise import draw_noise
from ...latent.rules import MOST_FOR_SOBOL, even_points
from ..likelihood.pooling import Lanes


def standard_points(lanes: Lanes, size: int, latents: int, dtype: Any) -> tuple[Array, Array]:
    """Points of shape (rows, folds, size, latents), and the logs of their weights."""
    xp = namespace(lanes.words)
    if latents > MOST_FOR_SOBOL:
        return _opposite_pairs(lanes, size // 2, latents, dtype)
    index = (lanes.first[:, None] + xp.arange(size)[None])[:, None]
    return even_points(index, lanes.total[:, None, None], lanes.words[:, :, None, :latents], dtype)


def _opposite_pairs(lanes: Lanes, pairs: int, latents: int, dtype: Any) -> tuple[Array, Array]:
    """A pair cancels the odd part of the error, and stratified radii take most of the rest."""
    xp, shape = namespace(lanes.words), (lanes.words.shape[1], pairs)
    normals: Array
    uniforms: Array
    if xp is np:
        generator, whole = lanes.generator(), (len(lanes.words), *shape)
        normals, uniforms = (
            generator.normal(size=(*whole, latents)),
            generator.uniform(1e-300, 1, whole),
        )
    else:
        draw = lambda key: jax.random.uniform(key, (*shape, latents + 1), dtype, 1e-30)  # noqa: E731
        drawn = jax.vmap(draw)(lanes.keys())
        normals, uniforms = ndtri(drawn[..., 1:]), drawn[..., 0]
    below = (lanes.first[:, None] // 2 + xp.arange(pairs)[None])[:, None]
    above = lanes.total[:, None, None] // 2 - 1 - below
    logits = xp.log(below.astype(dtype) + uniforms) - xp.log(above.astype(dtype) + (1 - uniforms))
    noise, log_density = draw_noise(normals, logits)
    # The Gaussian is narrower than a skewed posterior's long side, and a wider one costs little.
    widening = 1 + 1 / (latents + 3)
    log_weights = xp.tile(latents * math.log(widening) - log_density, (1, 1, 2))
    return widening * xp.concat([noise, -noise], axis=2), log_weights
