"""Whether unbiasedness pays for a sampler, judged from a pilot of many draws."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.special import softmax

from .._core.arguments import as_key, check_count, explain_tracing
from .._core.columns import as_weighted_columns
from .._core.jaxprs.closures import trace
from .._core.keys import new_streams
from .._core.layout import flatten
from .._core.outputs import read_log_weight
from .._core.rows import count_rows
from .._core.tracing import PyTree, is_traced
from ..latent.gaussian import working_dtype
from ..means import log_likelihood
from .problems import name_rows
from .programs import MATRIX_SPEED, OVERHEAD, WORTH_COMPILING
from .rows import take
from .unevenness import Unevenness

# Past this shape, a mean's error shrinks too slowly for any pilot to be trusted.
_HEAVY = 0.7
# The plug-in serves if its bias is under this many nats, and this share of its gradient's error.
_NEGLIGIBLE = 0.1
_LEAST_REPLICATES = 8
# A row gets more draws if the error of its bias is above this share of it, and above so many nats.
_ROUGH_SHARE, _ROUGH_NATS = 0.03, 0.001
# They grow by this factor, up to a limit for one row, and a few seconds' work for all.
_GROWTH, _MOST_DRAWS, _MOST_WORK = 23, 2**21, 30 * WORTH_COMPILING


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """What `diagnose` found. The first five fields have an entry for each row.

    Attributes:
        relative_variance: The variance of X over its squared mean.
        tail_shape: Pareto's k, for the largest draws. The variance is finite below 0.5, and past
            0.7 the other figures are only lower bounds. It is NaN if too few draws were not zero.
        plug_in_bias: The bias of the log of a mean of `budget` draws, in nats. It is negative,
            and -inf if those draws are all zero more than once in a million times.
        plug_in_bias_stderr: Its Monte Carlo error, which a heavy tail makes too small.
        mean_draws: What the default method takes at that budget.
        squared_bias: Of the plug-in's gradient, summed over rows and then over parameters.
        plug_in_variance: Of that gradient.
        unbiased_variance: Of the default method's gradient, scaled to equal draws.
        break_even: The number of averaged gradients past which the unbiased one has less error.
        verdict: "plug-in", "unbiased", or "neither" if some rows cannot be trusted.
        budget: The budget that was judged.
        advised_budget: The budget for the unbiased estimate.
        hard_rows: The rows that no estimator can be trusted on, counted from 0.
    """

    relative_variance: np.ndarray
    tail_shape: np.ndarray
    plug_in_bias: np.ndarray
    plug_in_bias_stderr: np.ndarray
    mean_draws: np.ndarray
    squared_bias: float
    plug_in_variance: float
    unbiased_variance: float
    break_even: float
    verdict: Literal["plug-in", "unbiased", "neither"]
    budget: int
    advised_budget: int
    hard_rows: np.ndarray

    def summary(self) -> str:
        """The figures, and the verdict in plain words."""

        def line(name: str, values: np.ndarray) -> str:
            ranked = np.sort(values)
            shown = ranked[0], ranked[len(ranked) // 2], ranked[-1]
            return f"{name:<22}" + "".join(f"{each:>10.3g}" for each in shown)

        bias, error = -self.plug_in_bias.sum(), np.linalg.norm(self.plug_in_bias_stderr)
        shortfall = f"{bias:.3g} ± {error:.2g} nats too low"
        shortfall = shortfall if bias < math.inf else "sometimes -inf, on draws that are all zero"
        verdicts = {
            "plug-in": "the plug-in is good enough here. Pass method=jd.PlugIn().",
            "unbiased": f"use the unbiased estimate, at budget={self.advised_budget}.",
            "neither": "no estimator can be trusted with this proposal, for "
            f"{name_rows(self.hard_rows)}. "
            "Draws too rare to meet carry the mean, so the figures above understate the errors. "
            "Improve the proposal, or give a filter more particles.",
        }
        return "\n".join(
            [
                f"{len(self.mean_draws):,} rows at budget {self.budget}",
                f"{'':<22}{'least':>10}{'median':>10}{'most':>10}",
                line("relative variance", self.relative_variance),
                line("tail shape", self.tail_shape),
                line("plug-in's bias, nats", self.plug_in_bias),
                line("mean draws, unbiased", self.mean_draws),
                "",
                f"The plug-in's log-likelihood is {shortfall}.",
                f"Its gradient has a squared bias of {self.squared_bias:.3g} and a variance of "
                f"{self.plug_in_variance:.3g}, where the unbiased one has "
                f"{self.unbiased_variance:.3g}.",
                f"The unbiased one has less error in a mean of {self.break_even:.3g} or more.",
                "These take the sampler's own gradient as right, score terms and all.",
                "",
                f"Verdict: {verdicts[self.verdict]}",
            ]
        )


def diagnose(
    key: jax.Array,
    log_weight: Callable[[PyTree, jax.Array, PyTree], Any],
    params: PyTree,
    data: PyTree,
    *,
    budget: int = 64,
    draws: int = 4096,
) -> Diagnosis:
    """Says whether the unbiased estimate is worth its noise for this sampler, at these parameters.

    The plug-in, which is the log of a mean, is good enough if its log-likelihood is under 0.1 nats
    too low, and bias is under a tenth of its gradient's squared error. No estimator can be trusted
    on a row whose weights are uneven and have a tail shape past 0.7: see Vehtari, Simpson, Gelman,
    Yao and Gabry, *Pareto smoothed importance sampling*. It runs on the host, so not under `jit`.

    Args:
        key: A PRNG key, typed or legacy.
        log_weight: Maps the parameters, a key and one row to one draw of log X.
        params: A pytree of floats.
        data: An array or a pytree of arrays, with rows on the first axis.
        budget: The draws for each row that you would spend on one estimate.
        draws: The draws for each row in the pilot, at least 8 budgets. A row whose bias is
            left rough by them gets more values, without gradients, if the sampler is cheap.

    Examples:
        >>> log_weight = lambda sd, key, row: sd * jax.random.normal(key)
        >>> jd.diagnose(jax.random.key(0), log_weight, 5.0, jnp.zeros(1)).verdict
        'neither'
    """
    if is_traced((key, params, data)):
        raise TypeError("diagnose reads its draws on the host, so it cannot run under jit or grad.")
    key, budget = as_key(key), check_count("budget", budget, least=2)
    blocks = check_count("draws", draws, least=_LEAST_REPLICATES * budget) // (2 * budget) * 2
    log_weight, data = explain_tracing("log_weight", log_weight), as_weighted_columns(data, None)[0]
    dtype = working_dtype(params)
    params = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), params)
    pilot_key, more_key, other_key = new_streams(key, (3,))
    pilot = _Pilot(log_weight, budget, count_rows(data))
    keys = jax.random.split(pilot_key, blocks)

    draw = partial(_checked_logs, partial(jax.jit(pilot.logs), params), data)
    logs = draw(np.arange(pilot.rows), keys)
    with np.errstate(all="ignore"):
        affordable = pilot.affordable(params, data, key)
        variances, shapes, biases, errors = _unevenness(logs, draw, more_key, affordable)
        squared_bias, plug_in_variance = pilot.plug_in_errors(params, data, keys, logs)
    gradients, used = jax.jit(pilot.unbiased)(params, data, jax.random.split(other_key, blocks))
    mean_draws = np.asarray(used).mean(axis=0)
    variance = (
        np.var(np.asarray(gradients, np.float64), axis=0, ddof=1).sum() * mean_draws.mean() / budget
    )

    # A shape is measured to about 0.15, so a heavy one counts only where the weights are uneven.
    is_hard = np.isnan(shapes) | ((shapes > _HEAVY) & (variances > 20)) | (shapes > 1.2)
    is_small = -biases.sum() < _NEGLIGIBLE and squared_bias <= _NEGLIGIBLE * plug_in_variance
    excess = max(variance - plug_in_variance, 0)
    return Diagnosis(
        variances,
        shapes,
        biases,
        errors,
        mean_draws,
        squared_bias,
        plug_in_variance,
        float(variance),
        max(excess / squared_bias, 1) if squared_bias else math.inf,
        "neither" if is_hard.any() else "plug-in" if is_small else "unbiased",
        budget,
        max(budget, 2 ** math.ceil(math.log2(np.quantile(np.clip(4 * variances, 1, draws), 0.9)))),
        np.flatnonzero(is_hard),
    )


def _checked_logs(logs_of: Callable, data: PyTree, rows: np.ndarray, keys: jax.Array) -> np.ndarray:
    logs = np.asarray(logs_of(take(data, rows), keys), np.float64)
    if (is_bad := (np.isnan(logs) | (logs == np.inf)).any(axis=(0, 2))).any():
        raise ValueError(f"log_weight is NaN or +inf in {name_rows(rows[is_bad])}.")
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
    return ~np.logical_and(found.plug_in_bias_stderr < allowed, found.tail_shape < _HEAVY)


@dataclass(frozen=True)
class _Pilot:
    """Blocks of `budget` draws for each row, one block at a time. Each has its own key."""

    log_weight: Callable[[PyTree, jax.Array, PyTree], Any]
    budget: int
    rows: int

    def block(self, params: PyTree, data: PyTree, key: jax.Array) -> jax.Array:
        return jax.vmap(jax.vmap(partial(self._draw, params), (0, None)))(self._keys(key), data)

    def logs(self, params: PyTree, data: PyTree, keys: jax.Array) -> jax.Array:
        return lax.map(partial(self.block, params, data), keys)

    def affordable(self, params: PyTree, data: PyTree, key: jax.Array) -> float:
        """The draws that may follow the pilot. The cost of a call out of JAX is unknown."""
        traced = trace(self._draw, params, key, take(data, 0))[0]
        if traced.uses("pure_callback", "io_callback", "ffi_call"):
            return 0
        return _MOST_WORK / (OVERHEAD + traced.work + traced.numbers_read / MATRIX_SPEED)

    def plug_in_errors(
        self, params: PyTree, data: PyTree, keys: jax.Array, logs: np.ndarray
    ) -> tuple[float, float]:
        """The gradient's squared bias and its variance.

        The bias is the mean over blocks less the gradient from them all. Each half of the pilot
        measures it, and their product leaves out its noise.
        """

        def weighted(inputs: tuple[jax.Array, jax.Array]) -> jax.Array:
            key, shares = inputs
            # A draw of zero can have an undefined slope, so one that counts takes its place.
            places = jnp.where(shares > 0, jnp.arange(self.budget)[None], shares.argmax(1)[:, None])
            keys = self._keys(key)[jnp.arange(self.rows)[:, None], places]

            def total(params: PyTree) -> jax.Array:
                logs = jax.vmap(jax.vmap(partial(self._draw, params), (0, None)))(keys, data)
                return jnp.sum(logs * shares, where=shares > 0)

            return flatten(jax.grad(total)(params), shares.dtype)

        sums = jax.jit(lambda shares: lax.map(weighted, (keys, shares)))
        halves = logs.reshape(2, -1, *logs.shape[1:])
        own, pooled = (
            np.asarray(sums(np.nan_to_num(shares).reshape(logs.shape)), np.float64)
            for shares in (softmax(logs, axis=2), softmax(halves, axis=(1, 3)))
        )
        half = len(logs) // 2
        biases = (own / half - pooled).reshape(2, half, -1).sum(axis=1) * half / (half - 1)
        return float(np.maximum(biases[0] @ biases[1], 0)), float(own.var(axis=0, ddof=1).sum())

    def unbiased(
        self, params: PyTree, data: PyTree, keys: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        def total(params: PyTree, key: jax.Array) -> tuple[jax.Array, jax.Array]:
            draw = partial(self.log_weight, params)
            rows = log_likelihood(key, draw, data, budget=self.budget, by_row=True)
            return rows.value.sum(), rows.draws

        gradients, used = lax.map(partial(jax.grad(total, has_aux=True), params), keys)
        return flatten(gradients, working_dtype(params), leading_axes=1), used

    def _keys(self, key: jax.Array) -> jax.Array:
        return jax.random.split(key, (self.rows, self.budget))

    def _draw(self, params: PyTree, key: jax.Array, row: PyTree) -> jax.Array:
        return read_log_weight("log_weight", self.log_weight(params, key, row)).log_weight
