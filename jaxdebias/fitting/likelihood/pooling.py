"""Many draws of each row, pooled into one estimate, with its Monte Carlo error and its bias.

A row's draws come in a few independent folds, whose spread gives the errors. The pooled plug-in
has a bias of the order of its variance. That is subtracted, and it is also reported, since once it
passes a tenth of the error the unbiased estimator takes over.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._core.jaxprs.derivatives import with_derivative_of
from ..._core.keys import keys_from_words, numbered_keys
from ..._core.rows import Rows
from ..._core.tracing import PyTree
from ...latent.gaussian import Array, matmul, namespace
from ...means import log_mean_by_row
from ...methods.clipped import ClippedCycling
from ...status import Status
from ..model.programs import Model

UNBIASED_BUDGET = 4
# A cap keeps one call short, so that Ctrl-C is heard. To reach it is flagged.
_CLIPPED = ClippedCycling(max_draws=1024 * UNBIASED_BUDGET)
_BINS = 16


class Lanes(NamedTuple):
    """For each row: its source's state, and random `words` of shape (folds, n).

    The draws at hand are those from `first`, of the `total` in each of the row's folds.
    """

    state: PyTree
    words: Array
    first: Array
    total: Array

    def keys(self) -> jax.Array:
        return jax.vmap(numbered_keys)(keys_from_words(self.words[:, 0, :2]), self.first)

    def generator(self, purpose: int = 0) -> np.random.Generator:
        """For all the lanes."""
        return np.random.default_rng([*self.words[0, 0], self.first[0], purpose])


class Tally(NamedTuple):
    """For each row and fold: the log of the sum of X, and the means of some features under X."""

    logs: Array
    means: Array

    def merge(self, other: "Tally") -> "Tally":
        xp = namespace(self.logs)
        logs = xp.logaddexp(self.logs, other.logs)
        share = xp.where(logs == -math.inf, 0, xp.exp(other.logs - logs))[..., None]
        return Tally(logs, self.means + share * (other.means - self.means))

    def extended(self, has_more: np.ndarray, more: "Tally") -> "Tally":
        """With more draws for some of the rows."""
        logs, means = self.logs.copy(), self.means.copy()
        logs[has_more], means[has_more] = Tally(logs[has_more], means[has_more]).merge(more)
        return Tally(logs, means)

    def by_row(self, items: np.ndarray) -> "Tally":
        """Merges the neighbours that belong to one row."""
        is_first = np.diff(items, prepend=-1) > 0
        firsts, owners = np.flatnonzero(is_first), np.cumsum(is_first) - 1
        logs = np.logaddexp.reduceat(self.logs, firsts)
        shares = np.nan_to_num(np.exp(self.logs - logs[owners]))
        return Tally(logs, np.add.reduceat(shares[..., None] * self.means, firsts))


def normalised(logs: Array) -> tuple[Array, Array]:
    """The log of the sum over the last axis, and each term's share of it, or zeros."""
    xp = namespace(logs)
    peak = logs.max(axis=-1, keepdims=True)
    # The bound holds even if the compiler works out a huge log twice, and rounds it differently.
    sizes = xp.exp(xp.minimum(logs - xp.where(peak == -math.inf, 0, peak), 0))
    total = xp.maximum(sizes.sum(axis=-1, keepdims=True), 1)
    return (peak + xp.log(total))[..., 0], sizes / total


class Pooled(NamedTuple):
    """For each row, times its weight: the log-likelihood, and then the means of the features.

    Attributes:
        rows: Shape (rows, 1 + features).
        noise: One more axis in the middle, over which the sum of squares is the variance.
        bias: What was subtracted from the plug-in's total.
        sets: The draws of each row, as `Draws` counts them.
        is_cut: The rows that met the unbiased estimator's cap.
    """

    rows: np.ndarray
    noise: np.ndarray
    bias: np.ndarray
    sets: np.ndarray
    is_cut: Any = False

    @classmethod
    def of(cls, tally: Tally, sets: np.ndarray, size: int, weights: np.ndarray) -> "Pooled":
        """From folds that each hold `sets` times `size` draws."""
        folds = tally.logs.shape[1]
        logs, shares = normalised(tally.logs)
        means = (shares[:, None] @ tally.means)[:, 0]
        parts = [shares[..., None] - 1 / folds, shares[..., None] * (tally.means - means[:, None])]
        noise = np.concatenate(parts, axis=2) * math.sqrt(folds / (folds - 1))
        bias = -(noise[:, None, :, 0] @ noise)[:, 0]
        bias[:, 0] /= 2
        rows = np.column_stack([logs - np.log(sets * size * folds), means]) - bias
        return cls(rows * weights[:, None], noise * weights[:, None, None], weights @ bias, sets)

    @property
    def value(self) -> float:
        return float(self.rows[:, 0].sum())

    @property
    def means(self) -> np.ndarray:
        return self.rows[:, 1:].sum(axis=0)

    @property
    def variances(self) -> np.ndarray:
        """Of each row's log-likelihood."""
        return (self.noise[..., 0] ** 2).sum(axis=1)

    @property
    def error(self) -> float:
        return math.sqrt(self.variances.sum())

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.rows).all())

    def above(self, other: "Pooled") -> tuple[float, float]:
        """The difference of two log-likelihoods on the same draws, and its Monte Carlo error."""
        if not np.isfinite(self.value):
            return -math.inf, 0.0
        gain = (self.rows[:, 0] - other.rows[:, 0]).sum()
        return float(gain), float(np.linalg.norm(self.noise[..., 0] - other.noise[..., 0]))


def binned(noise: np.ndarray) -> np.ndarray:
    """A few independent terms, on the first axis, whose sum of squares is the total's variance."""
    sums = np.array([noise[first::_BINS].sum(axis=0) for first in range(min(len(noise), _BINS))])
    return sums.reshape(-1, *noise.shape[2:])


def unbiased(model: Model, lanes: Lanes, *, draw: Callable[..., Tally], **settings: Any) -> PyTree:
    """A kernel: one unbiased estimate of each row's log-likelihood and means, and if it was cut.

    The means are the gradients of the log-likelihood in a tilt of each draw by its features.
    """

    def one_draw(key: jax.Array, row: PyTree) -> Tally:
        data, own = jax.tree.map(lambda leaf: leaf[None], row)
        own = own._replace(words=jax.random.bits(key, own.words.shape, own.words.dtype))
        found = draw(model._replace(rows=data), own, **settings)
        return Tally(found.logs[0, 0] - math.log(settings["size"]), found.means[0, 0])

    def log_weight(key: jax.Array, row: PyTree) -> jax.Array:
        log, features = one_draw(key, row[0])
        return with_derivative_of(matmul(row[1], features), log)

    def total(tilts: jax.Array) -> tuple[jax.Array, PyTree]:
        rows = Rows(streams, ((model.rows, lanes), tilts), None)
        found = log_mean_by_row(log_weight, rows, budget=UNBIASED_BUDGET, method=_CLIPPED)
        return found.value.sum(), found

    streams = keys_from_words(lanes.words[:, 0, :2])
    like = jax.eval_shape(jax.vmap(one_draw), streams, (model.rows, lanes)).means
    means, found = jax.grad(total, has_aux=True)(jnp.zeros(like.shape, like.dtype))
    return jnp.column_stack([found.value, means]), found.status & Status.TRUNCATED.value > 0
