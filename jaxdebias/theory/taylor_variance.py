"""The exact variances of the simple and cycling estimators.

Write μ = m/x0 - 1, s² = σ²/x0², β² = μ² + s² and S_k = P(R ≥ k). Two products of k and l factors
that share j of them have covariance β^2j μ^(k+l-2j) - μ^(k+l). For the simple estimator
j = min(k, l). For the cycling one, counting the shifts that share at least j factors turns
Lemma 12 of Chopin, Crucinio and Singh into

    cov(U_rk, U_rl) = s² Σ_j β^(2j-2) μ^n × (1 if r ≤ j + n, else (n + 1)/r),   n = k + l - 2j.

With 1 in both cases this is the simple estimator's covariance. So the cycling variance is the
simple one less a saving, which is a double series in j and n. The form never divides by μ, which
can be zero.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.signal import lfilter

from .domains import Floats, probability, whole
from .taylor_series import (
    Function,
    beta_squared,
    coefficients,
    is_polynomial,
    largest_coefficient,
    mean_factor,
)

# A series is summed until its terms have fallen by e to this power.
_LOG_TOLERANCE = -40.0
_MAX_TERMS = 10**7
_MAX_DOUBLE_TERMS = 10**9


class _Series(NamedTuple):
    function: Function
    x0: float
    mean_factor: float
    beta_squared: float
    p: float
    least_terms: int


def simple_variance(
    function: Function,
    mean: ArrayLike,
    variance: ArrayLike,
    x0: ArrayLike,
    p: ArrayLike,
    least_terms: ArrayLike = 1,
) -> Floats:
    """The exact variance of `Simple(Fixed(x0=x0, p=p))`, without its cap.

        Σ_{k,l ≥ 1} γ_k γ_l μ^|k-l| (β^2j / P(R ≥ j) - μ^2j),   j = min(k, l),  μ = m/x0 - 1

    This adds up (7) and (9) of Chopin, Crucinio and Singh. For the log and the reciprocal it is
    infinite unless p < 1 - β². It does not vanish as p → 0.

    Args:
        function: `"log"`, `"reciprocal"`, or the coefficients γ_0, γ_1, ... of a polynomial in
            m/x0 - 1.
        mean: The mean m of a draw.
        variance: Its variance.
        x0: The expansion point.
        p: The chance of stopping after each term.
        least_terms: R is this plus a geometric count from 0. The library's estimators use 1,
            and the paper uses 0.

    Raises:
        ValueError: If p is so near 1 - β² that the series cannot be summed.

    Examples:
        >>> jd.theory.simple_variance("log", 1.0, 1.0, x0=2.0, p=[0.1, 0.01, 0.001]).round(3)
        array([0.611, 0.585, 0.582])
    """
    return _broadcast(_simple, function, mean, variance, x0, p, least_terms)


def cycling_variance(
    function: Function,
    mean: ArrayLike,
    variance: ArrayLike,
    x0: ArrayLike,
    p: ArrayLike,
    least_terms: ArrayLike = 1,
) -> Floats:
    """The exact variance of `Cycling(Fixed(x0=x0, p=p))`, without its cap.

    This adds up (7) and (9) of Chopin, Crucinio and Singh, with the covariances of their
    Lemma 12. For the log and the reciprocal it is infinite unless p < 1 - β². It falls like
    p log(1/p) as p → 0.

    Args:
        function: `"log"`, `"reciprocal"`, or the coefficients γ_0, γ_1, ... of a polynomial in
            m/x0 - 1.
        mean: The mean m of a draw.
        variance: Its variance.
        x0: The expansion point.
        p: The chance of stopping after each term.
        least_terms: R is this plus a geometric count from 0. The library's estimators use 1,
            and the paper uses 0.

    Raises:
        ValueError: If p is so near 1 - β² that the series cannot be summed.

    Examples:
        >>> jd.theory.cycling_variance("log", 1.0, 1.0, x0=2.0, p=[0.1, 0.01, 0.001]).round(3)
        array([0.201, 0.041, 0.007])
    """
    return _broadcast(_cycling, function, mean, variance, x0, p, least_terms)


def _broadcast(
    formula: Callable[[_Series], float],
    function: Function,
    mean: ArrayLike,
    variance: ArrayLike,
    x0: ArrayLike,
    p: ArrayLike,
    least_terms: ArrayLike,
) -> Floats:
    largest_coefficient(function, x0)  # refuses an unknown function, or an x0 outside its domain

    def evaluate(x0: float, factor: float, beta2: float, p: float, least: float) -> float:
        if p >= 1 - beta2 and not is_polynomial(function):
            return math.inf
        return formula(_Series(function, x0, factor, beta2, p, int(least)))

    return np.vectorize(evaluate, otypes=[float])(
        x0,
        mean_factor(mean, x0),
        beta_squared(mean, variance, x0),
        probability("p", p),
        whole("least_terms", least_terms),
    )[()]


def _simple(series: _Series) -> float:
    shared, unshared = _lengths(series)
    _refuse_above(_MAX_TERMS, shared + unshared)
    gamma = coefficients(series.function, series.x0, shared + unshared)
    # The sum over l ≥ k of γ_l μ^(l-k), for each k.
    tails = lfilter([1], [1, -series.mean_factor], gamma[::-1])[::-1]
    order = np.arange(1, len(gamma) + 1)
    growth = series.beta_squared / (1 - series.p)
    certain = np.minimum(order, series.least_terms)
    second_moments = series.beta_squared**certain * growth ** (order - certain)
    return np.sum(
        gamma * (2 * tails - gamma) * (second_moments - series.mean_factor ** (2 * order))
    )


def _cycling(series: _Series) -> float:
    return _simple(series) - _saving(series)


def _saving(series: _Series) -> float:
    """s² Σ_jn β^(2j-2) μ^n C_jn E[1 - (n+1)/R; R > j + n], with C_jn = Σ γ_k γ_l / (S_k S_l)."""
    shared, unshared = _lengths(series)
    _refuse_above(_MAX_DOUBLE_TERMS, shared * unshared)
    order = np.arange(1, shared + 2 * unshared + 2)
    stay = 1 - series.p
    # S_k = stay^k / scale_k. The powers of `stay` cancel on paper, since they would overflow.
    scale = stay ** np.minimum(order, series.least_terms)
    gamma = coefficients(series.function, series.x0, len(order)) * scale
    reciprocals = _mean_reciprocals(series, len(order))
    decay = (series.beta_squared / stay) ** np.arange(shared)
    total = 0.0
    two_back = one_back = np.zeros(len(order))
    for n in range(unshared):
        size = shared + unshared - n
        pairs = (2 if n else 1) * gamma[:size] * gamma[n : n + size] + two_back[1 : size + 1]
        beyond = slice(n + 1, n + 1 + shared)
        saved = (1 - (n + 1) * reciprocals[beyond]) / scale[beyond]
        total += series.mean_factor**n * np.sum(decay * pairs[:shared] * saved)
        two_back, one_back = one_back, pairs
    return (series.beta_squared - series.mean_factor**2) * total


def _mean_reciprocals(series: _Series, count: int) -> Floats:
    """E[1/R | R ≥ t] for t = 1, ..., count, by a backward recursion from the last."""
    p, last = series.p, max(count, series.least_terms)
    # 1/r = ∫ exp(-r x) dx, by the trapezium rule in log x, which converges geometrically.
    step = 0.2
    x = np.exp(np.arange(math.log(min(p, 1 / last)) + _LOG_TOLERANCE, 4, step))
    at_last = step * np.sum(x * p * np.exp(-last * x) / -np.expm1(math.log1p(-p) - x))
    inputs = np.append(at_last, p / np.arange(last - 1, 0, -1))
    means = lfilter([1], [1, p - 1], inputs)[::-1]
    return means[np.maximum(np.arange(count), series.least_terms - 1)]


def _lengths(series: _Series) -> tuple[int, int]:
    """How many values of j, and of n, make a difference."""
    if is_polynomial(series.function):
        return len(series.function), 2 * len(series.function)
    tiny = math.exp(_LOG_TOLERANCE)
    log_beta2 = math.log(max(series.beta_squared, tiny))
    certain = min(series.least_terms, _LOG_TOLERANCE / log_beta2)
    shared = certain + (_LOG_TOLERANCE - certain * log_beta2) / (log_beta2 - math.log1p(-series.p))
    unshared = _LOG_TOLERANCE / math.log(max(abs(series.mean_factor), tiny))
    return math.ceil(shared) + 1, math.ceil(unshared) + 1


def _refuse_above(limit: int, terms: int) -> None:
    if terms > limit:
        raise ValueError(
            f"The variance is a series of {terms:.1e} terms here, too many to sum, because β² is "
            "very near 1 - p. Use a smaller p, an x0 nearer best_x0, or the variance bounds."
        )
