"""What many draws of one row's weight show: their spread, their tail, and the plug-in's bias."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

# The fewest draws that show a tail, or that show by their ties that there is none.
_LEAST_TAIL, _LEAST_TIES = 20, 5
# A plug-in that is -inf less often than this is judged by the times that it is finite.
_NEVER = 1e-6
# Grids in asinh of a log: fine near the mean, and short however small the least weight is.
_BIN, _STEP = 0.025, 0.04


class Unevenness(NamedTuple):
    """The fields are those of `Diagnosis`, for one row or for each."""

    relative_variance: Any
    tail_shape: Any
    plug_in_bias: Any
    plug_in_bias_stderr: Any

    @classmethod
    @np.errstate(over="ignore", divide="ignore")
    def of(cls, logs: np.ndarray, budget: int) -> "Unevenness":
        if np.isneginf(logs).all():
            return cls(math.inf, math.nan, -math.inf, 0.0)
        logs = logs - logsumexp(logs) + math.log(len(logs))
        weights = np.exp(logs)
        return cls(weights.var(ddof=1), _tail_shape(weights), *_plug_in_bias(logs, budget))


def _plug_in_bias(logs: np.ndarray, budget: int) -> tuple[float, float]:
    """E log M for the mean M of `budget` of these weights, whose own mean is 1, and its error.

    It is ∫ (exp(-t) - E exp(-t M)) dt / t, and the expectation is a power of one weight's. So it
    counts every block that could be made of them, with the rare ones that miss a narrow peak.
    """
    if (never := np.isneginf(logs).mean() ** budget) > _NEVER:
        return -math.inf, 0.0
    levels, shares = _histogram(logs)
    places = np.arange(-4.5, np.arcsinh(20 + math.log(budget) - levels[1]), _STEP)
    log_times, widths = np.sinh(places), np.cosh(places) * _STEP
    drops = np.expm1(-np.exp(log_times[:, None] + levels - math.log(budget)))
    drop = np.maximum(drops @ shares, -1)
    of_mean = (np.exp(budget * np.log1p(drop)) - never) / (1 - never)
    bias = widths @ (np.exp(-np.exp(log_times)) - of_mean)
    influences = budget * (widths * (1 + drop) ** (budget - 1)) @ (drop[:, None] - drops)
    influences -= np.expm1(levels)
    return min(bias, 0.0), math.sqrt(shares @ influences**2 / len(logs))


def _histogram(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rising log weights from -inf, with a mean weight of 1, and the share of draws at each."""
    finite = logs[logs > -math.inf]
    bins = np.floor(np.arcsinh(finite) / _BIN).astype(int)
    counts, sums = np.bincount(bins - bins.min()), np.bincount(bins - bins.min(), finite)
    levels = np.append(-math.inf, sums[counts > 0] / counts[counts > 0])
    shares = np.append(len(logs) - len(finite), counts[counts > 0]) / len(logs)
    return levels - logsumexp(levels, b=shares), shares


def _tail_shape(weights: np.ndarray) -> float:
    """By Zhang and Stephens, *A new and efficient estimation method for the generalized Pareto
    distribution*. Weights with a few distinct values have no tail, which is a shape of -inf."""
    ranked = np.sort(weights)[-min(len(weights) // 5, math.ceil(3 * len(weights) ** 0.5)) - 1 :]
    if np.count_nonzero(ranked == ranked[-1]) >= _LEAST_TIES:
        return -math.inf
    excess = (ranked - ranked[0])[ranked > ranked[0]]
    if (count := len(excess)) < _LEAST_TAIL:
        return math.nan
    points = 30 + int(count**0.5)
    grid = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    rates = 1 / excess[-1] + grid / (3 * excess[int(count / 4 + 0.5) - 1])
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    rate = softmax(count * (np.log(-rates / shapes) - shapes - 1)) @ rates
    return float(np.log1p(-rate * excess).mean())
