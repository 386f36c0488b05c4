"""Evenly spread points for a few latents, shifted at random: a lattice, or else Sobol's."""

from functools import cache
from typing import Any

import numpy as np

from .gaussian import Array, namespace
from .lattice import MOST_FOR_A_LATTICE, lattice, nodes

# Past this many latents, even spacing gains nothing on random pairs.
MOST_FOR_SOBOL = 10
# A logistic law with this scale is nearest to the standard normal.
_LOGISTIC_SCALE = 0.58
# Later points repeat these with other shifts.
_SOBOL_BITS = 12


def even_points(index: Array, count: Array, words: Array, dtype: Any) -> tuple[Array, Array]:
    """Some of a rule's `count` points, and the logs of their weights, as `lattice` gives them.

    `words` are random, of 32 bits, with one for each latent on the last axis.
    """
    xp, latents = namespace(words), words.shape[-1]
    if latents <= MOST_FOR_A_LATTICE:
        return lattice(index, count, _uniform(words, dtype))
    table, index = xp.asarray(_sobol(latents)), index.astype("uint32")
    words = table[index % len(table)] ^ (words + (index >> _SOBOL_BITS)[..., None] * table[-1])
    points, logs = nodes(_uniform(words, dtype), _uniform(~words, dtype), 0, _LOGISTIC_SCALE)
    return points, logs.sum(axis=-1)


def _uniform(words: Array, dtype: Any) -> Array:
    xp = namespace(words)
    return xp.minimum((words.astype(dtype) + 0.5) / 2.0**32, 1 - float(xp.finfo(dtype).eps))


@cache
def _sobol(latents: int) -> np.ndarray:
    """As 32-bit fractions."""
    from scipy.stats import qmc  # It takes long to import, and most fits never need it.

    return (qmc.Sobol(latents, bits=32, rng=0).random_base2(_SOBOL_BITS) * 2**32).astype("uint32")
