"""The single-term estimator of 1/m: w Π_{i ≤ N} (1 - w X_i) / q_N, where q is the law of N.

The source is Moka, Kroese and Juneja, "Unbiased estimation of the reciprocal mean for
non-negative random variables".
"""

import math
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from .domains import Floats, at_least, infinite_unless, positive, probability


def single_term_best_p(mean: ArrayLike, variance: ArrayLike, w: ArrayLike) -> Floats:
    """The p for which q_n = p (1 - p)^n gives the least variance: 1 - sqrt(E(1 - wX)²).

    This is equation (2) of Moka, Kroese and Juneja. It is 0 for w ≥ 2m / E[X²], where no law
    gives a finite variance.

    Args:
        mean: The mean m of a draw.
        variance: Its variance.
        w: The reciprocal of the expansion point.

    Examples:
        >>> print(jd.theory.single_term_best_p(mean=0.5, variance=0.25, w=0.5).round(4))
        0.2094
    """
    mean, w = positive("mean", mean), positive("w", w)
    spread = w**2 * at_least("variance", variance, 0)
    # 1 - sqrt(b) = (1 - b) / (1 + sqrt(b)), which keeps its digits as w → 0.
    shrinkage = np.maximum(w * mean * (2 - w * mean) - spread, 0)
    return shrinkage / (1 + np.sqrt((1 - w * mean) ** 2 + spread))


def single_term_variance(
    mean: ArrayLike, variance: ArrayLike, w: ArrayLike, p: ArrayLike | None = None
) -> Floats:
    """The variance when N is geometric: w² (1 - p) / (p (1 - p - E(1 - wX)²)) - 1/m².

    At the best p this is w²/p² - 1/m², equation (3) of Moka, Kroese and Juneja. It is infinite
    unless p < 1 - E(1 - wX)².

    Args:
        mean: The mean m of a draw.
        variance: Its variance.
        w: The reciprocal of the expansion point.
        p: The parameter of q_n = p (1 - p)^n. The default is the best one.

    Examples:
        >>> print(jd.theory.single_term_variance(mean=0.5, variance=0.25, w=0.5).round(3))
        1.7
    """
    best = single_term_best_p(mean, variance, w)
    mean, variance, w = (np.asarray(x, np.float64) for x in (mean, variance, w))
    at_best = _variance_at_best(mean, variance, w, best)
    if p is None:
        return at_best
    p = probability("p", p)
    room = best * (2 - best) - p
    return infinite_unless(room > 0, lambda: at_best + (w * (p / best - 1)) ** 2 / (p * room))


def single_term_time_variance(
    mean: ArrayLike,
    variance: ArrayLike,
    w: ArrayLike,
    law: Literal["geometric", "least_work"] = "geometric",
) -> Floats:
    """Expected draws times variance, E[N] × var, which falls to σ²/m⁴ as w → 0.

    See Theorem 1 and Remark 4 of Moka, Kroese and Juneja.

    Args:
        mean: The mean m of a draw.
        variance: Its variance σ².
        w: The reciprocal of the expansion point.
        law: `"geometric"` is the law with the least variance, their (2). `"least_work"` is the
            law with the least product, their (4): q_n = w (1 - p)^n / sqrt(1/m² + d n), where d
            makes it sum to 1.

    Examples:
        >>> m = 0.001  # the chance of a rare event
        >>> (m**2 * jd.theory.single_term_time_variance(m, m * (1 - m), w=[1, 0.1, 1e-4])).round()
        array([5992., 1136.,  999.])
    """
    if law not in ("geometric", "least_work"):
        raise ValueError(f'law must be "geometric" or "least_work", but got {law!r}.')
    p = single_term_best_p(mean, variance, w)
    mean, variance, w = (np.asarray(x, np.float64) for x in (mean, variance, w))
    if law == "geometric":
        return infinite_unless(p > 0, lambda: (1 / p - 1) * _variance_at_best(mean, variance, w, p))
    excess = _excess(mean, variance, w, p)
    return np.vectorize(_least_work, otypes=[float])(p, excess) / mean**2


def laplace_half_width(
    mean: ArrayLike, variance: ArrayLike, w: ArrayLike, level: ArrayLike = 0.95
) -> Floats:
    """The half-width of an interval for 1/m around one single-term estimate.

        -log(1 - level) sqrt(w σ² / (2 m³))

    As w → 0 with the best p, the error tends to a Laplace law, not a normal one: Theorem 2 of
    Moka, Kroese and Juneja. Estimates of the mean and variance may stand in for the true ones.

    Args:
        mean: The mean m of a draw.
        variance: Its variance σ².
        w: The reciprocal of the expansion point. About 1 / (w m) draws are used.
        level: The interval's coverage.

    Examples:
        >>> print(jd.theory.laplace_half_width(mean=0.5, variance=0.25, w=1e-4).round(4))
        0.03
    """
    spread = positive("w", w) * at_least("variance", variance, 0) / positive("mean", mean) ** 3
    return -np.log1p(-probability("level", level)) * np.sqrt(spread / 2)


def _excess(mean: Floats, variance: Floats, w: Floats, p: Floats) -> Floats:
    """w m / p - 1 at the best p, with no subtraction of near equals as w → 0."""
    gap = 1 - w * mean
    return infinite_unless(
        p > 0, lambda: np.where(gap > 0, w**2 * variance / (gap + 1 - p), w * mean - p) / p
    )


def _variance_at_best(mean: Floats, variance: Floats, w: Floats, p: Floats) -> Floats:
    excess = _excess(mean, variance, w, p)
    return excess * (excess + 2) / mean**2


def _least_work(p: float, excess: float) -> float:
    """E[N] × relative variance under q_n ∝ (1 - p)^n / sqrt(1 + slope × n)."""
    if p == 0:
        return math.inf
    if excess == 0 or p == 1:
        return 0.0
    # 1/sqrt(y) = 2/sqrt(π) ∫ exp(-y s²) ds turns each sum over n into a geometric one.
    step = 0.1
    s = np.exp(np.arange(-45, 2.5, step))
    weights = 2 / math.sqrt(math.pi) * step * s * np.exp(-(s**2))

    def damping(slope: float) -> Floats:
        return -(1 - p) * np.expm1(-slope * s**2)

    def lost_mass(log_slope: float) -> float:
        lost = damping(math.exp(log_slope))
        return np.sum(weights * lost / (p + lost)) - excess / (1 + excess)

    # With w m ≥ 1, q_0 = w m leaves no mass for the other terms.
    if lost_mass(60) <= 0:
        raise ValueError('The law "least_work" exists only for w < 1/mean.')
    slope = math.exp(brentq(lost_mass, -200, 60, xtol=1e-13))
    lost = damping(slope)
    mean_draws = (1 + excess) * p * np.sum(weights * (1 - p - lost) / (p + lost) ** 2)
    # At the optimum, the relative variance is slope × E[N].
    return slope * mean_draws**2
