"""A draw that is a whole quadrature rule: trapezoid rules with random shifts, summed out in turn.

Each latent has a lattice with a shift of its own, so the integral is unbiased for any centres and
widths, and so are its derivatives. For a smooth density its error falls exponentially with the
points. Summing latents out one at a time makes their variances add, where one draw of them all
would multiply them. That is Aitchison's *Tensor Monte Carlo*, on lattices.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax

from .gaussian import Array, namespace

# One lattice covers so many latents at once. More need too many points.
MOST_FOR_A_LATTICE = 2
# The middle of a lattice is even, and its two ends spread out as a logistic law with this scale.
# A smaller one suits a normal law's integral, but not the second moments that scores need.
_END_SCALE = 0.9
# The even part grows with the root of the points, up to so many widths. More would hold no mass.
_LONGEST_SPAN = 8.0
# Past this many widths, tails become those of a Student law with 4 degrees of freedom.
_TAIL = 3.0
_GOLDEN = (math.sqrt(5) - 1) / 2


def nodes(
    below: Array, above: Array, span: Array, scale: float = _END_SCALE
) -> tuple[Array, Array]:
    """Standard points and log(dx/du), for u in (0, 1) that is given as u and as 1 - u."""
    xp = namespace(below)
    x = (span * (below - above) / 2 + scale * xp.log(below / above)) / _TAIL
    # Without its cubic term, sinh leaves the middle as it is. NumPy's x**3 is 70 times as slow.
    square = x**2
    stretch = (xp.cosh(x) - square / 2) * (span + scale / (below * above))
    return _TAIL * (xp.sinh(x) - x * square / 6), xp.log(stretch)


def lattice(index: Array, count: Array, shifts: Array) -> tuple[Array, Array]:
    """Some of the `count` points of a lattice in one or two latents, and the logs of their weights.

    The integral of f is the mean of f times the weights. `shifts` are uniform, with the latents on
    the last axis. In a plane, the points step by the golden ratio, as in a Fibonacci lattice.
    """
    xp, size = namespace(shifts), shifts.shape[-1]
    index, count = (xp.asarray(x, shifts.dtype) for x in (index, count))
    span = xp.minimum(count ** (0.5 / size), _LONGEST_SPAN)
    ends = index + shifts[..., 0], count - 1 - index + (1 - shifts[..., 0])
    x, log_weight = nodes(ends[0] / count, ends[1] / count, span)
    if size == 1:
        return x[..., None], log_weight
    turn = (index * (xp.round(_GOLDEN * count) / count) % 1 + shifts[..., 1]) % 1
    turn = xp.maximum(turn, float(xp.finfo(shifts.dtype).eps))
    y, other = nodes(turn, 1 - turn, span)
    return xp.stack([x, y], axis=-1), log_weight + other


def on_grid(offsets: Array) -> Array:
    """From each latent's offsets along each axis, (..., axes, d, K), to (..., d, grid)."""
    xp, shape = namespace(offsets), (*offsets.shape[:-3], offsets.shape[-2])
    total = xp.zeros((*shape, 1), offsets.dtype)
    for axis in range(offsets.shape[-3]):
        total = (total[..., None] + offsets[..., axis, :, None, :]).reshape(*shape, -1)
    return total


def sum_up_tree(tables: jax.Array, axes: jax.Array, parents: jax.Array) -> jax.Array:
    """The log of the sum over every latent's points, from the leaves up.

    Args:
        tables: The log terms that belong to each latent, on the whole grid: (d, K, ..., K). They
            vary only along its own axis and those of its ancestors, which come later.
        axes: Each latent's own. One that is past the last has no lattice.
        parents: The nearest ancestor with a lattice, or d if there is none.
    """
    size, total = len(tables), jnp.zeros((), tables.dtype)
    for axis in range(tables.ndim - 1):
        is_own = (axes == axis).reshape(size, *[1] * (tables.ndim - 2))
        sums = jnp.where(is_own, jax.nn.logsumexp(tables, axis=1), 0)
        if tables.ndim == 2:
            return total + sums.sum()
        passed = jax.ops.segment_sum(sums, parents, size + 1)
        tables, total = tables.mean(axis=1) + passed[:size], total + passed[size].mean()
    return total


def sum_along_chain(tables: jax.Array, order: jax.Array) -> jax.Array:
    """The same for a chain, whose even and odd places take the two axes, by a forward pass."""

    def step(before: jax.Array, table: jax.Array) -> tuple[jax.Array, jax.Array]:
        logs = jax.nn.logsumexp(before[:, None] + table, axis=0)
        peak = lax.stop_gradient(logs.max())
        return logs - peak, peak

    is_odd = (jnp.arange(len(order)) % 2 == 1)[:, None, None]
    tables, points = tables[order], tables.shape[1]
    first = jnp.full(points, -math.log(points), tables.dtype)
    last, peaks = lax.scan(step, first, jnp.where(is_odd, tables, tables.mT))
    return peaks.sum() + jax.nn.logsumexp(last)
