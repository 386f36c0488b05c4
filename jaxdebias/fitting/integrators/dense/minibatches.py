"""Unbiased gradients of a few rows at a time, for an optimiser."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from ...._core.keys import keys_from_words
from ...._core.tracing import PyTree
from ....latent.gaussian import Gaussian, Normal, matmul
from ....latent.marginal import approximate_posterior, marginal_log_likelihood
from ...likelihood.point import Point
from ...model.programs import Model
from ...model.rows import take


class WarmMinibatches:
    """`Minibatches` in which each row's Gaussian starts from where it was last."""

    def __init__(self, point: Point, budget: int) -> None:
        self._start, self._budget = point, budget
        self._normal: Normal = jax.tree.map(np.array, point.guide.normal)

    def gradient(self, theta: np.ndarray, seed: int | None = None, rows: Any = None) -> np.ndarray:
        likelihood, total = self._start.likelihood, np.zeros_like(theta)
        items = np.arange(len(likelihood.rows)) if rows is None else rows
        generator = likelihood.generator if seed is None else np.random.default_rng(seed)
        for batch in likelihood.runner.batches(items, on_device=True):
            own, count = items[batch.padded], len(batch.places)
            weights = likelihood.rows.weights[own] * (np.arange(len(own)) < count)
            seeds = generator.integers(2**32, size=(len(own), 2), dtype="u4")
            lanes = take(self._normal, own), seeds, weights
            values, *normal, gradient = batch.run(_gradient, theta, lanes, budget=self._budget)
            total += np.asarray(gradient).sum(axis=0) + 0 * np.asarray(values).sum()
            for whole, part in zip(self._normal, normal, strict=True) if rows is not None else ():
                whole[own[:count]] = np.asarray(part)[:count]
        return total

    def place(self, theta: np.ndarray) -> Point:
        near = replace(self._start, guide=self._start.guide._replace(normal=self._normal))
        return near.likelihood.place(theta, near)


def _gradient(model: Model, lanes: PyTree, *, budget: int) -> tuple[jax.Array, ...]:
    """A kernel: unbiased values, the new Gaussians, and one row for their total's gradient."""
    normal, seeds, weights = lanes
    key = keys_from_words(seeds[0])
    guess = approximate_posterior(
        key, partial(model.fn, model.theta), model.rows, Gaussian(*normal)
    )

    def total(theta: jax.Array) -> tuple[jax.Array, jax.Array]:
        options: dict[str, Any] = {"budget": budget, "by_row": True}
        rows = marginal_log_likelihood(key, partial(model.fn, theta), model.rows, guess, **options)
        return matmul(rows.value, weights), rows.value

    gradient, values = jax.grad(total, has_aux=True)(model.theta)
    return values, *guess, gradient[None]
