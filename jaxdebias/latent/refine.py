"""Runs the rounds inside a JAX program, for a batch of rows."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core.sharding import vary_over, varying_axes
from .density import Densities
from .gaussian import Normal, eigh, matmul, where_rows
from .rounds import MOST_ROUNDS, Search, guarded_round

# These were tuned on one VAE, for the least posterior mass that the proposal misses.
_LEAST_BLOCKS, _LARGEST_BLOCK = 4, 16
# The points' distance, in typical draws, at the first and last step of a round. Far points see
# the posterior's tails, and near ones place its centre.
_REACH = (1.3, 1.0)
_LATER_RATE = 0.5
_LEAST_CURVATURE = 1 / 4
# Where the curvature is not measured: the share of a step to take, and its limit in typical draws.
_BLIND_RATE, _BLIND_REACH = 0.7, 0.5
# Up to this size of z. The same widening of more directions would waste more draws.
_WIDENING, _WIDENED_SIZE = 1.12, 20
# In nats, besides one for each latent: the mass of a skewed posterior lies a little below its peak.
_MOST_FALL = 2.0
# In widths, for a plain round: its points' distance, its longest step, and its last change squared.
_PLAIN_REACH, _PLAIN_STEP, _ROUGHLY_SETTLED = 1.4, 3.0, 0.05
_MOST_PLAIN_ROUNDS = 12


def settle(densities: Densities, start: Normal, rounds: int | None) -> Normal:
    """Guarded rounds: so many, or until every row has settled."""
    advance = partial(guarded_round, densities.gradients)
    if rounds is None:
        return _until_settled(densities, advance, Search.of(start), MOST_ROUNDS).normal
    first = vary_over(varying_axes((densities, start)), Search.of(start))
    return lax.fori_loop(0, rounds, lambda _, search: advance(search), first).normal


def settle_roughly(densities: Densities, start: Normal, *, is_guarded: bool = True) -> Normal:
    """For a lattice, which forgives a rough Gaussian: plain rounds, at a tenth of the cost.

    A row that they do not settle starts again on guarded rounds, or else keeps its start.
    """
    first = Search.of(start)
    found = _until_settled(densities, partial(_plain_round, densities), first, _MOST_PLAIN_ROUNDS)
    is_finite = jnp.isfinite(found.normal.centre.sum(axis=1) + found.normal.root.sum(axis=(1, 2)))
    first = where_rows(found.is_settled & is_finite, found, first)
    advance = partial(guarded_round, densities.gradients)
    return (_until_settled(densities, advance, first, MOST_ROUNDS) if is_guarded else first).normal


def _until_settled(densities: Densities, advance: Callable, first: Search, most: int) -> Search:
    return lax.while_loop(
        lambda state: (state[1] < most) & ~state[0].is_settled.all(),
        lambda state: (advance(state[0]), state[1] + 1),
        vary_over(varying_axes((densities, first)), (first, jnp.int32(0))),
    )[0]


def _plain_round(densities: Densities, search: Search) -> Search:
    """A Newton step of limited length, from two points on each axis. Any trouble gives NaN."""
    normal, size = search.normal, search.normal.centre.shape[1]
    points = _PLAIN_REACH * jnp.asarray(np.vstack([np.eye(size), -np.eye(size)]), normal.root.dtype)
    log_densities, in_z = densities.gradients(normal.at(points[None]))
    whitened = matmul(in_z + 0 * log_densities[..., None], normal.root)
    values, vectors = eigh((whitened[:, size:] - whitened[:, :size]) / (2 * _PLAIN_REACH))
    stretch = vectors * lax.rsqrt(values)[:, None]
    step = matmul(whitened.mean(axis=1, keepdims=True), stretch)
    change = (step[:, 0] ** 2 + jnp.log(values) ** 2 / 2).sum(axis=1)
    step = matmul(step, stretch.mT)
    step /= jnp.maximum(jnp.abs(step).max(axis=2, keepdims=True) / _PLAIN_STEP, 1)
    moved = Normal(normal.at(step)[:, 0], matmul(normal.root, stretch, vectors.mT))
    after = search._replace(normal=moved, is_settled=~(change > _ROUGHLY_SETTLED))
    return where_rows(search.is_settled, search, after)


def touch_up(key: jax.Array, densities: Densities, guess: Normal, rounds: int) -> Normal:
    """Plain rounds, for a guess that is near already. One is exact on a normal posterior.

    A round goes through random axes a block at a time, and moves after each. So most of the
    curvature is measured at a good centre, and no factorisation is larger than a block. It ends
    with the first block again, which was measured at the worst centre.
    """
    size, dtype = guess.centre.shape[1], guess.centre.dtype
    blocks = max(_LEAST_BLOCKS, math.ceil(size / _LARGEST_BLOCK))
    step = partial(_step, densities, math.ceil(size / blocks))
    radii = jnp.asarray(math.sqrt(size) * np.linspace(*_REACH, blocks + 1), dtype)

    def sweep(normal: Normal, inputs: tuple[jax.Array, jax.Array]) -> tuple[Normal, None]:
        turn, rate = inputs
        turned = normal._replace(root=matmul(normal.root, turn[None]))
        return lax.scan(lambda normal, radius: (step(normal, radius, rate), None), turned, radii)

    turns = jax.random.orthogonal(key, size, (rounds,), dtype)
    rates = jnp.full(rounds, _LATER_RATE, dtype).at[0].set(1)
    first = vary_over(varying_axes((key, densities, guess)), guess)
    last = lax.scan(sweep, first, (turns, rates))[0]
    # Where ℓ is not concave a row can run away, and its guess is then the better proposal.
    before, after = densities.log_densities(jnp.stack([first.centre, last.centre], axis=1)).T
    last = where_rows(after < before - _MOST_FALL - size, first, last)
    return last._replace(root=_WIDENING ** min(1, (_WIDENED_SIZE / size) ** 0.5) * last.root)


def _step(
    densities: Densities, count: int, normal: Normal, radius: jax.Array, rate: jax.Array
) -> Normal:
    """A block BFGS step, from gradients at ± the root's first `count` columns. They go last."""
    centre, root = normal
    block, others = root[..., :count], root[..., count:]
    offsets = radius * block.mT
    gradients = matmul(
        densities.gradients(centre[:, None] + jnp.concat([offsets, -offsets], axis=1))[1], root
    )
    gradient = gradients.mean(axis=1, keepdims=True)
    curvature = rate * (gradients[:, count:] - gradients[:, :count]) / (2 * radius)

    # The block gets a curvature of 1, and the other columns are made conjugate to it.
    values, vectors = jnp.linalg.eigh(curvature[..., :count])
    values = jnp.maximum(1 - rate + values, _LEAST_CURVATURE)[:, None]
    stretch = vectors * lax.rsqrt(values)
    shear = matmul(stretch.mT, curvature[..., count:])
    block = matmul(block, stretch)
    others = others - matmul(block, shear)

    along = matmul(gradient[..., :count], stretch)
    blind = gradient[..., count:] - matmul(along, shear)
    # If the block was too wide, the others may be too, and a whole step would overshoot.
    blind *= _BLIND_RATE / jnp.maximum(values.mean(axis=2, keepdims=True), 1)
    reach = jnp.linalg.norm(blind, axis=2, keepdims=True) / math.sqrt(centre.shape[1])
    blind /= jnp.maximum(reach / _BLIND_REACH, 1)

    step = rate * (matmul(along, block.mT) + matmul(blind, others.mT))
    moved = Normal(centre + step[:, 0], jnp.concat([others, block], axis=2))
    is_finite = jnp.isfinite(moved.centre).all(1) & jnp.isfinite(moved.root).all((1, 2))
    return where_rows(is_finite, moved, Normal(centre, jnp.roll(root, -count, axis=2)))
