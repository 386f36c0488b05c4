"""The random number of terms R = 1, 2, ..., with P(R ≥ k) = (1 - p)^(k - 1), and its padding.

R starts at 1, not at the paper's 0 for values, so that one R serves a value and its gradient.
"""

import math
from collections.abc import Callable
from functools import partial
from operator import itemgetter

import jax
import jax.numpy as jnp

from ..._core.jaxprs.loops import only_if
from ..._core.tracing import PyTree

_CHANCE_OF_CAP = 1e-6
_WIDTH_RATIO = 3
_LEAST_WIDTH = 16


def stopping_chance(expected_terms: int) -> float:
    """The p with E[R] = `expected_terms`. At p = 1 the series would never go on."""
    return 1 / max(expected_terms, 2)


def terms_needed(p: float) -> int:
    """The least cap that R exceeds with a probability of at most one in a million."""
    return math.ceil(math.log(_CHANCE_OF_CAP) / math.log1p(-p))


def draw_terms(uniform: jax.Array, p: jax.Array, max_terms: int) -> tuple[jax.Array, jax.Array]:
    """R cut at `max_terms`, and whether it was cut. A NaN p gives one term."""
    # Kept as a float until it is cut: `jax.random.geometric` saturates silently for a tiny p.
    terms = 1 + jnp.floor(jnp.log(uniform) / jnp.log1p(-p))
    cut = jnp.where(terms >= 1, jnp.minimum(terms, max_terms), 1)
    return cut.astype(jnp.int32), terms > max_terms


def with_least_padding(
    fn: Callable[[PyTree], PyTree], padded: PyTree, terms: jax.Array, expected_terms: float
) -> PyTree:
    """`fn` of the padded draws, cut to the least of a few static widths that holds `terms`.

    The cap is about 14 E[R], and some series cost the square of their width. This way, lanes of
    similar R are batched together, and only the rare long ones pay for the cap.
    """
    widths = [len(jax.tree.leaves(padded)[0])]
    while widths[0] // _WIDTH_RATIO >= max(expected_terms, _LEAST_WIDTH):
        widths.insert(0, widths[0] // _WIDTH_RATIO)
    if len(widths) == 1:
        return fn(padded)
    parts = [
        only_if(
            (narrower < terms) & (terms <= width),
            partial(fn, jax.tree.map(itemgetter(slice(width)), padded)),
            lane_share=math.exp(-narrower / expected_terms) / 4,
        )
        for narrower, width in zip([0, *widths], widths, strict=False)
    ]
    return jax.tree.map(lambda *leaves: sum(leaves), *parts)
