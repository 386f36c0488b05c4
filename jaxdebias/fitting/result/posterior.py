"""Each row's z at the fitted parameters: draws from its posterior, and their moments."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from ..._core.columns import warn
from ..._core.layout import Layout, flatten
from ..._core.tracing import PyTree
from ..integrators import modes
from ..integrators.log_joint import LogJoint
from ..likelihood.point import Point
from ..likelihood.pooling import Lanes, Pooled, normalised
from ..likelihood.precision import MOST_WORK
from ..model.problems import name_rows
from ..model.programs import Batch
from ..model.rows import Rows, take
from ..search.maximum import check_finite

# Resampling repeats draws unless the effective number to choose from is many times that wanted.
_POOL, _LEAST_POOL = 8, 1024


@dataclass(frozen=True)
class Posterior:
    """`show(params, z, row)` takes z to the space in which it is reported, if that is another."""

    point: Point
    layout: Layout
    show: Callable[[PyTree, PyTree, PyTree], PyTree] | None
    integrate: Callable[[Rows, PyTree], LogJoint]

    @property
    def likelihood(self) -> LogJoint:
        assert isinstance(self.point.likelihood, LogJoint)
        return self.point.likelihood

    def on_new_rows(self, data: PyTree) -> "Posterior":
        # Some row's centre is inside the support, where a mean of centres need not be.
        centre, sd = self.likelihood.guess(self.point)
        likelihood = self.integrate(Rows.of(data, None), self.layout.unflatten(centre[0]))
        # A new row may have a mode wherever a fitted one has.
        region = modes.region(centre, sd, centre.mean(axis=0))
        return replace(
            self, point=likelihood.for_posterior(likelihood.place(self.point.theta), region)
        )

    def moments(self, pilot: Pooled) -> tuple[PyTree, PyTree]:
        """The means and the standard deviations, given an estimate of the moments of z."""
        likelihood = self.likelihood
        if self.show is None:
            return tuple(map(self._by_row, likelihood.moments(self.point, pilot.rows)))

        def of_batch(batch: Batch) -> np.ndarray:
            sums: Any = 0
            for z, shares, kept in self._sets(batch, _LEAST_POOL, likelihood.generator):
                z = np.where(shares[..., None] > 0, self._shown(z, batch), 0)
                sums = (
                    kept[:, None] * sums
                    + np.array([shares[:, None] @ z**k for k in (1, 2)])[:, :, 0]
                )
            return np.stack([sums[0], np.sqrt(np.abs(sums[1] - sums[0] ** 2))], axis=1)

        found = likelihood.runner.gather(np.arange(len(likelihood.rows)), of_batch)
        return self._by_row(found[:, 0]), self._by_row(found[:, 1])

    def draws(self, generator: np.random.Generator, count: int) -> PyTree:
        """Each set of weighted draws replaces some of those so far, by its share of the weight."""

        def of_batch(batch: Batch) -> np.ndarray:
            chosen = np.zeros((len(batch.padded), count, self.layout.size))
            for z, shares, _ in self._sets(batch, max(_POOL * count, _LEAST_POOL), generator):
                for own, points, ends in zip(chosen, z, np.cumsum(shares, axis=1), strict=True):
                    picks = np.searchsorted(ends, generator.random(count), side="right")
                    own[picks < len(ends)] = points[picks[picks < len(ends)]]
            return self._shown(chosen, batch)

        likelihood = self.point.likelihood
        found = likelihood.runner.gather(np.arange(len(likelihood.rows)), of_batch)
        return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), self._by_row(found))

    def _sets(self, batch: Batch, wanted: int, generator: np.random.Generator) -> Iterator[tuple]:
        """Sets of z with their shares of all the weight so far, and the earlier sets' share."""
        likelihood, lanes = self.likelihood, len(batch.padded)
        zeros = np.zeros(lanes, int)
        total, concentration, drawn = np.full(lanes, -np.inf), np.zeros(lanes), 0
        limit = max(
            MOST_WORK * likelihood.size * likelihood.folds / likelihood.set_work.sum(), 8 * wanted
        )
        while drawn == 0 or concentration.max() > 1 / wanted:
            if drawn > limit:
                rows = likelihood.rows.numbers[batch.padded[concentration > 1 / wanted]]
                warn(
                    f"The posterior of z is far from normal in {name_rows(rows)}, so its draws "
                    f"come from as few as {1 / concentration.max():.0f} effective ones.",
                    RuntimeWarning,
                )
                return
            each = Lanes((), likelihood.random_words(generator, lanes, 1), zeros, zeros)
            z, logs = likelihood.weighted_draws(batch, self.point, each, wanted)
            total, shares = normalised(np.column_stack([total, logs]))
            values = np.zeros((len(likelihood.rows), 1))
            values[batch.padded, 0] = total
            check_finite(self.point, values)
            concentration = shares[:, 0] ** 2 * concentration + (shares[:, 1:] ** 2).sum(axis=1)
            drawn += logs.shape[1]
            yield z, shares[:, 1:], shares[:, 0]

    @cached_property
    def _compiled_show(self) -> tuple[Callable, Layout]:
        likelihood, show = self.point.likelihood, self.show
        params = likelihood.parameters.whole(likelihood.rounded(self.point.theta))
        if show is None:
            return lambda z, rows: z, self.layout

        def one(z: jax.Array, row: PyTree) -> PyTree:
            return show(params, self.layout.unflatten(z), row)

        like = jax.eval_shape(one, np.zeros(self.layout.size), take(likelihood.rows.data, 0))
        flat = jax.vmap(jax.vmap(lambda z, row: flatten(one(z, row), z.dtype), (0, None)))
        return jax.jit(flat), Layout.of(like)

    def _shown(self, z: np.ndarray, batch: Batch) -> np.ndarray:
        # A kernel in NumPy leaves out the lanes that only fill the batch.
        rows = batch.rows if batch.on_device else take(batch.rows, slice(len(z)))
        return np.asarray(self._compiled_show[0](z, rows))

    def _by_row(self, values: np.ndarray) -> PyTree:
        """A pytree like z, with NaN for the rows of weight 0."""
        rows = self.point.likelihood.rows
        filled: Any = np.full((rows.count, *values.shape[1:]), math.nan)
        filled[rows.numbers] = values
        return self._compiled_show[1].unflatten(filled)
