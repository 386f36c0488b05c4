"""Draws for a batch of rows: lattices for the first rounds of latents, and points for the rest.

The rest are the *top*. Each of a draw's points in the top has lattices of its own below it. All the
latents of a round share one axis of a grid, so the terms are evaluated once for each point of that
grid, however many latents there are.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...._core.jaxprs.bounded import with_bounded_loops
from ...._core.tracing import PyTree
from ....latent.lattice import lattice, on_grid, sum_along_chain, sum_up_tree
from ....latent.sparse import SparseNormal
from ....latent.structure import Structure
from ...likelihood.pooling import Lanes
from ...model.programs import Batch, Model
from ..points import standard_points
from .pattern import Terms
from .plans import Plan

# If a draw is not finite, its lattices lose the points that are so many widths out, or that have so
# small a share of the posterior. Formulas overflow and sigmoids saturate there.
_FAR, _LOST = 10.0, 1e-10


class Placed(NamedTuple):
    """The `rows` of a batch at θ, with the structure and the Gaussian of each."""

    batch: Batch
    theta: np.ndarray
    rows: np.ndarray
    structure: Structure
    normal: SparseNormal


class Noise(NamedTuple):
    """For n draws of each row: x in the top, (rows, n, top), and on lattices, (rows, n, d, K)."""

    top: np.ndarray
    top_log_weights: np.ndarray
    lattices: np.ndarray
    log_weights: np.ndarray


class Found(NamedTuple):
    """For each draw: log X, its gradient in θ, and what a reader made of the posterior on its grid.

    The others are x, z less the Gaussian's centre, and the gradient in that, each of shape
    (rows, d, n, columns). The first column is the top's part, and the others are each axis's.
    """

    logs: np.ndarray
    scores: np.ndarray
    read: Any
    noise: np.ndarray
    offsets: np.ndarray
    gradients: np.ndarray | None


# Takes each latent's posterior chances on the grid, (rows, n, d, grid), and its offsets along each
# axis, (rows, n, axes, d, K).
Reader = Callable[[np.ndarray, np.ndarray], PyTree]


class Grid:
    """A `Plan`, laid over the terms.

    Attributes:
        structure: That of the Gaussians to draw from. On a chain, each lattice stands alone.
        axes: Each latent's own. That of the top is the plan's depth.
        parents: The latent that each is summed into, or d.
        groups: The latents with lattices, each group after its parents.
    """

    def __init__(self, terms: Terms, plan: Plan, *, is_minor: bool = False) -> None:
        self._is_minor = is_minor
        structure, size, self.plan = terms.structure, terms.structure.size, plan
        ranks, self.structure = structure.levels, structure
        self.axes = np.minimum(ranks, plan.depth)
        self.groups = [np.flatnonzero(ranks == level) for level in reversed(range(plan.depth))]
        parents = structure.parents[:, :-1, :1].min(axis=2, initial=size)
        has_lattice = np.append(ranks, size)[parents] < plan.depth
        self.parents = self._links = np.where(has_lattice, parents, size)
        if plan.is_chain:
            assert structure.chain is not None
            order, ranks = structure.chain, -np.argsort(structure.chain)
            self.structure, self.axes = structure.unlinked(), ranks % 2
            self.groups = list(order[:, None])
            self.parents = np.broadcast_to(np.append(size, order)[-ranks], parents.shape)
            self._links = np.broadcast_to(order, parents.shape)
        self.is_top = self.axes == plan.depth
        # A term belongs to the first of its latents to be summed out.
        firsts = np.append(ranks, size)[terms.touched].argmin(axis=1, keepdims=True)
        owners = np.take_along_axis(terms.touched, firsts, axis=1)[:, 0]
        self._owners = np.where(np.append(self.is_top, True)[owners], size, owners).astype(np.int32)
        # Each call of the program makes this many draws of each row.
        self.at_once = 4 if self.is_top.any() else 2

    def noise(self, lanes: Lanes, size: int) -> Noise:
        """So many draws in each fold, one fold after another."""
        rows, count = len(lanes.words), lanes.words.shape[1] * size
        top, log_weights = np.zeros((rows, count, 0)), np.zeros((rows, count))
        if latents := int(self.is_top.sum()):
            top, log_weights = standard_points(lanes, size, latents, np.float64)
        top, log_weights = top.reshape(rows, count, latents), log_weights.reshape(rows, count)
        return self.below(top, lanes.generator(1))._replace(top_log_weights=log_weights)

    def below(self, top: np.ndarray, generator: np.random.Generator) -> Noise:
        """Lattices with fresh shifts, for these points of the top."""
        shape, points = (*top.shape[:2], len(self.axes)), self.plan.points
        if not self.plan.depth:
            return Noise(top, np.zeros(top.shape[:2]), *np.zeros((2, *shape, 0)))
        shifts = generator.uniform(1e-300, 1, (*shape, 1, 1))
        x, log_weights = lattice(np.arange(points), points, shifts)
        return Noise(top, np.zeros(top.shape[:2]), x[..., 0], log_weights - math.log(points))

    def marginals(self, chances: np.ndarray, _: Any = None) -> np.ndarray:
        """A reader: each latent's chances on its own lattice."""
        depth, found = self.plan.depth, np.zeros((*chances.shape[:3], self.plan.points))
        for axis in range(depth):
            own = chances[:, :, self.axes == axis]
            own = own.reshape(*own.shape[:3], self.plan.points**axis, self.plan.points, -1)
            found[:, :, self.axes == axis] = own.sum(axis=(3, 5))
        return found

    def draw(
        self, placed: Placed, noise: Noise, *, has_gradients: bool, reader: Reader | None = None
    ) -> Found:
        """`has_gradients` means those in z."""
        found = self._draw(placed, noise, has_gradients, reader)
        for _ in range(2 if self.plan.depth else 0):
            is_sound = np.isfinite(found.scores.sum(axis=2)) & ~np.isnan(found.logs)
            if is_sound.all():
                break
            x, chances = (
                noise.lattices,
                self._draw(placed, noise, has_gradients, self.marginals).read,
            )
            is_lost = (chances < _LOST) | (np.abs(x) > _FAR)
            is_lost &= ~is_sound[..., None, None] & ~self.is_top[:, None]
            likeliest = np.take_along_axis(x, np.nan_to_num(chances).argmax(3)[..., None], 3)
            noise = noise._replace(
                lattices=np.where(is_lost, np.where(np.isnan(chances), 0, likeliest), x),
                log_weights=np.where(is_lost, -np.inf, noise.log_weights),
            )
            found = self._draw(placed, noise, has_gradients, reader)
        return found

    def _draw(
        self, placed: Placed, noise: Noise, has_gradients: bool, reader: Reader | None
    ) -> Found:
        (batch, theta, rows, structure, normal), (depth, points, _) = placed, self.plan
        shape = len(rows), len(self.axes), noise.top.shape[1]
        x = np.zeros((*shape, 1 + depth * points))
        x[..., 0][:, self.is_top] = noise.top.mT
        for axis in range(depth):
            own, columns = self.axes == axis, slice(1 + axis * points, 1 + (axis + 1) * points)
            x[..., columns][:, own] = noise.lattices[:, :, own].swapaxes(1, 2)
        offsets = normal.push(structure, x.reshape(*shape[:2], -1)).reshape(x.shape)
        centres = normal.centre[:, None] + offsets[..., 0].mT
        along = offsets[..., 1:].reshape(*shape, depth, points).transpose(0, 2, 3, 1, 4)
        logs, scores, read, gradients = self._run(
            batch, theta, rows, (centres, along, noise.log_weights), has_gradients, reader
        )
        logs += noise.top_log_weights + np.log(normal.width).sum(axis=1, keepdims=True)
        if has_gradients:
            in_along = gradients[1].transpose(0, 3, 1, 2, 4).reshape(*shape, depth * points)
            gradients = np.concatenate([gradients[0].mT[..., None], in_along], axis=3)
        return Found(logs, scores, read, x, offsets, gradients if has_gradients else None)

    def at(self, batch: Batch, theta: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, ...]:
        """For a plan with no lattices: the log densities, and their gradients in θ and z."""
        empty = np.zeros((*points.shape[:2], 0, points.shape[2], 0)), np.zeros((*points.shape, 0))
        logs, scores, _, gradients = self._run(
            batch, theta, batch.padded, (points, *empty), True, None
        )
        return logs, scores, gradients[0]

    def _run(
        self,
        batch: Batch,
        theta: np.ndarray,
        rows: np.ndarray,
        draws: tuple[np.ndarray, ...],
        has_gradients: bool,
        reader: Reader | None,
    ) -> tuple[Any, ...]:
        axes = np.broadcast_to(self.axes, (len(rows), len(self.axes)))
        layout = batch.hold(
            (self._owners[rows], axes, self._links[rows]) if self.plan.depth else ()
        )
        settings = {
            "is_chain": self.plan.is_chain,
            "has_gradients": has_gradients,
            "is_minor": self._is_minor,
        }
        parts, evaluations = [], self.at_once * self.plan.evaluations
        for first in range(0, draws[0].shape[1], self.at_once):
            own = [x[:, first : first + self.at_once] for x in draws]
            logs, (scores, chances, *gradients) = batch.run(
                _integrate, theta, (layout, own), evaluations=evaluations, **settings
            )
            read = reader and reader(np.asarray(chances), own[1])
            # Reading the values waits for them, so that Ctrl-C is heard.
            parts.append((np.asarray(logs), scores, read, gradients))
        return jax.tree.map(lambda *x: np.concatenate(x, axis=1, dtype=np.float64), *parts)


def _integrate(model: Model, lanes: PyTree, *, is_chain: bool, has_gradients: bool) -> PyTree:
    """A kernel: log X, and its gradients in θ, in the tables, and if asked, in the places of z.

    The gradient in a latent's table is its posterior on the grid.
    """

    def log_integral(
        theta: jax.Array,
        extra: jax.Array,
        centre: jax.Array,
        along: jax.Array,
        log_weights: jax.Array,
        layout: PyTree,
        row: PyTree,
    ) -> jax.Array:
        if not layout:
            return model.fn(theta, centre, row).sum()
        (owners, axes, links), (depth, size, points) = layout, along.shape
        terms = jax.vmap(model.fn, (None, 1, None), 1)(theta, centre[:, None] + on_grid(along), row)
        tables = jax.ops.segment_sum(terms, owners[: len(terms)], size + 1)
        is_own = (axes == jnp.arange(depth)[:, None])[..., None]
        # A floor keeps the gradient finite where all of a latent's points are impossible.
        floor = 1e-8 * jnp.finfo(tables.dtype).min
        weighted = tables[:size] + on_grid(jnp.where(is_own, log_weights, 0)) + extra
        weighted = jnp.where(weighted < floor, floor, weighted).reshape(size, *[points] * depth)
        total = sum_along_chain(weighted, links) if is_chain else sum_up_tree(weighted, axes, links)
        return jnp.where(total < floor / 2, -jnp.inf, total + tables[size, 0])

    def one(draw: list[jax.Array], layout: PyTree, row: PyTree) -> PyTree:
        depth, size, points = draw[1].shape
        extra = jnp.zeros((size, points**depth if depth else 0), draw[0].dtype)
        both = jax.value_and_grad(log_integral, (0, 1, 2, 3) if has_gradients else (0, 1))
        return with_bounded_loops(both, model.fn)(model.theta, extra, *draw, layout, row)

    layout, draws = lanes
    return jax.vmap(jax.vmap(one, (0, None, None)))(draws, layout, model.rows)
