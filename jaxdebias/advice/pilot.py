"""Many draws of some rows, and the figures that `diagnose` takes from them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.special import softmax

from .._core.jaxprs.closures import trace
from .._core.keys import new_streams
from .._core.layout import flatten
from .._core.outputs import read_log_weight
from .._core.rows import count_rows
from .._core.tracing import PyTree
from ..fitting.model.problems import name_rows
from ..fitting.model.programs import MATRIX_SPEED, OVERHEAD, WORTH_COMPILING
from ..fitting.model.rows import take
from ..latent.gaussian import working_dtype
from ..means import log_likelihood
from .unevenness import Unevenness

# Past this shape, a mean's error shrinks too slowly for any pilot to be trusted.
HEAVY = 0.7
# A row gets more draws if the error of its bias is above this share of it, and above so many nats.
_ROUGH_SHARE, _ROUGH_NATS = 0.03, 0.001
# They grow by this factor, up to a limit for one row, and a few seconds' work for all.
_GROWTH, _MOST_DRAWS, _MOST_WORK = 23, 2**21, 30 * WORTH_COMPILING


class Gradients(NamedTuple):
    """By block, summed over rows: the plug-in's, its part in its half's, and the default's."""

    own: np.ndarray
    pooled: np.ndarray
    unbiased: np.ndarray

    def plug_in_errors(self) -> tuple[float, float]:
        """The gradient's squared bias and its variance.

        The bias is the mean over blocks less the gradient from them all. Each half of the pilot
        measures it, and their product leaves out its noise.
        """
        own, half = self.own, len(self.own) // 2
        biases = (own / half - self.pooled).reshape(2, half, -1).sum(axis=1) * half / (half - 1)
        return float(np.maximum(biases[0] @ biases[1], 0)), float(own.var(axis=0, ddof=1).sum())


@dataclass(frozen=True)
class Pilot:
    """Blocks of `budget` draws for each row, one block at a time. Each has its own key."""

    log_weight: Callable[[PyTree, jax.Array, PyTree], Any]
    budget: int
    blocks: int

    def run(
        self, params: PyTree, data: PyTree, key: jax.Array, numbers: np.ndarray, share: float
    ) -> tuple[tuple[np.ndarray, ...], Gradients]:
        """For rows with these numbers and this share of the work: `Unevenness` and mean draws."""
        pilot_key, more_key, other_key = new_streams(key, (3,))
        logs_of, weighted, unbiased = self._programs
        keys = jax.random.split(pilot_key, self.blocks)
        draw = partial(_checked_logs, partial(logs_of, params), data, numbers)
        logs = draw(np.arange(len(numbers)), keys)
        halves = logs.reshape(2, -1, *logs.shape[1:])
        with np.errstate(all="ignore"):
            found = _unevenness(logs, draw, more_key, share * self._affordable(params, data, key))
            own, pooled = (
                weighted(params, data, keys, np.nan_to_num(shares).reshape(logs.shape))
                for shares in (softmax(logs, axis=2), softmax(halves, axis=(1, 3)))
            )
        gradients, used = unbiased(params, data, jax.random.split(other_key, self.blocks))
        gradients = (np.asarray(x, np.float64) for x in (own, pooled, gradients))
        return (*found, np.asarray(used).mean(axis=0)), Gradients(*gradients)

    @cached_property
    def _programs(self) -> tuple[Callable, ...]:
        return jax.jit(self._logs), jax.jit(self._weighted_gradients), jax.jit(self._unbiased)

    def _block(self, params: PyTree, data: PyTree, key: jax.Array) -> jax.Array:
        return jax.vmap(jax.vmap(partial(self._draw, params), (0, None)))(
            self._keys(key, data), data
        )

    def _logs(self, params: PyTree, data: PyTree, keys: jax.Array) -> jax.Array:
        return lax.map(partial(self._block, params, data), keys)

    def _affordable(self, params: PyTree, data: PyTree, key: jax.Array) -> float:
        """The draws that may follow the pilot. The cost of a call out of JAX is unknown."""
        traced = trace(self._draw, params, key, take(data, 0))[0]
        if traced.uses("pure_callback", "io_callback", "ffi_call"):
            return 0
        return _MOST_WORK / (OVERHEAD + traced.work + traced.numbers_read / MATRIX_SPEED)

    def _weighted_gradients(
        self, params: PyTree, data: PyTree, keys: jax.Array, shares: jax.Array
    ) -> jax.Array:
        def weighted(inputs: tuple[jax.Array, jax.Array]) -> jax.Array:
            key, shares = inputs
            # A draw of zero can have an undefined gradient, so one that counts takes its place.
            places = jnp.where(shares > 0, jnp.arange(self.budget)[None], shares.argmax(1)[:, None])
            keys = self._keys(key, data)[jnp.arange(len(shares))[:, None], places]

            def total(params: PyTree) -> jax.Array:
                logs = jax.vmap(jax.vmap(partial(self._draw, params), (0, None)))(keys, data)
                return jnp.sum(logs * shares, where=shares > 0)

            return flatten(jax.grad(total)(params), shares.dtype)

        return lax.map(weighted, (keys, shares))

    def _unbiased(
        self, params: PyTree, data: PyTree, keys: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        def total(params: PyTree, key: jax.Array) -> tuple[jax.Array, jax.Array]:
            draw = partial(self.log_weight, params)
            rows = log_likelihood(key, draw, data, budget=self.budget, by_row=True)
            return rows.value.sum(), rows.draws

        gradients, used = lax.map(partial(jax.grad(total, has_aux=True), params), keys)
        return flatten(gradients, working_dtype(params), leading_axes=1), used

    def _keys(self, key: jax.Array, data: PyTree) -> jax.Array:
        return jax.random.split(key, (count_rows(data), self.budget))

    def _draw(self, params: PyTree, key: jax.Array, row: PyTree) -> jax.Array:
        return read_log_weight("log_weight", self.log_weight(params, key, row)).log_weight


def _checked_logs(
    logs_of: Callable, data: PyTree, numbers: np.ndarray, rows: np.ndarray, keys: jax.Array
) -> np.ndarray:
    logs = np.asarray(logs_of(take(data, rows), keys), np.float64)
    if (is_bad := (np.isnan(logs) | (logs == np.inf)).any(axis=(0, 2))).any():
        raise ValueError(f"log_weight is NaN or +inf in {name_rows(numbers[rows[is_bad]])}.")
    return logs


def _unevenness(logs: np.ndarray, draw: Callable, key: jax.Array, affordable: float) -> Unevenness:
    """Of each row: from the pilot's `logs`, or from more draws where those leave it in doubt."""
    blocks, lanes, budget = logs.shape
    found = np.array([Unevenness.of(row.ravel(), budget) for row in logs.swapaxes(0, 1)])
    each = blocks * budget
    while (rough := np.flatnonzero(_is_rough(Unevenness(*found.T)))).size:
        each, before = min(_GROWTH * each, _MOST_DRAWS, affordable // len(rough)), each
        if each < 2 * before:
            break
        affordable -= each * len(rough)
        # A few rows fill the lanes of the pilot's program. Their earlier draws are left out, since
        # those were chosen for their unevenness.
        for group in np.array_split(rough, math.ceil(len(rough) / math.ceil(logs.size / each))):
            rows, calls = np.resize(group, lanes), math.ceil(each * len(group) / logs.size)
            key, own = jax.random.split(key)
            more = np.array([draw(rows, keys) for keys in jax.random.split(own, (calls, blocks))])
            for row in group:
                found[row] = Unevenness.of(more[:, :, rows == row].ravel()[:_MOST_DRAWS], budget)
    return Unevenness(*found.T)


def _is_rough(found: Unevenness) -> np.ndarray:
    allowed = np.maximum(-_ROUGH_SHARE * found.plug_in_bias, _ROUGH_NATS)
    return ~np.logical_and(found.plug_in_bias_stderr < allowed, found.tail_shape < HEAVY)
