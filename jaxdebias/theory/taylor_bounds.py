"""The bounds of Chopin, Crucinio and Singh on the Taylor estimators, and the p that they favour.

The variance splits into var E[f̂ | R], due to the random truncation, and E var[f̂ | R], due to the
draws. Throughout, β0 = |m/x0 - 1|, c is the largest |γ_k| for k ≥ 1, and R is the paper's:
P(R ≥ k) = (1 - p)^k.
"""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize_scalar
from scipy.special import expit

from .domains import Floats, infinite_unless, probability, whole
from .taylor_series import Function, beta_squared, change_from_x0, largest_coefficient, mean_factor


def truncation_variance_bounds(
    function: Function, mean: ArrayLike, x0: ArrayLike, p: ArrayLike
) -> tuple[Floats, Floats]:
    """Lower and upper bounds on var E[f̂ | R], the variance that constant draws would leave.

        (f(m) - f(x0))² p / (1 - p)   and   c² β0² p / ((1 - β0)² (1 - p - β0²))

    This is Proposition 4 of Chopin, Crucinio and Singh. The upper bound is infinite unless
    p < 1 - β0².

    Args:
        function: `"log"`, `"reciprocal"`, or the coefficients γ_0, γ_1, ... of a polynomial in
            m/x0 - 1.
        mean: The mean m of a draw.
        x0: The expansion point.
        p: The parameter of R, with P(R ≥ k) = (1 - p)^k.

    Examples:
        >>> np.round(jd.theory.truncation_variance_bounds("log", mean=1.0, x0=2.0, p=0.1), 3)
        array([0.053, 0.154])
    """
    c, p = largest_coefficient(function, x0), probability("p", p)
    beta0 = np.abs(mean_factor(mean, x0))
    room = 1 - p - beta0**2
    low = infinite_unless(beta0 < 1, lambda: change_from_x0(function, mean, x0) ** 2 * p / (1 - p))
    return low, infinite_unless(room > 0, lambda: (c * beta0 / (1 - beta0)) ** 2 * p / room)


def simple_variance_bound(
    function: Function, mean: ArrayLike, variance: ArrayLike, x0: ArrayLike, p: ArrayLike
) -> Floats:
    """An upper bound on E var[f̂ | R] for the simple estimator.

        c² (1 + β) (1 - p) / ((1 - β) (1 - p - β²))

    This is Proposition 7 of Chopin, Crucinio and Singh. It is infinite unless p < 1 - β². Add
    the upper of `truncation_variance_bounds` to bound the whole variance.

    Args:
        function: `"log"`, `"reciprocal"`, or the coefficients of a polynomial in m/x0 - 1.
        mean: The mean m of a draw.
        variance: Its variance.
        x0: The expansion point.
        p: The parameter of R, with P(R ≥ k) = (1 - p)^k.

    Examples:
        >>> print(jd.theory.simple_variance_bound("log", 1.0, 1.0, x0=2.0, p=0.1).round(2))
        13.11
    """
    c, p = largest_coefficient(function, x0), probability("p", p)
    beta = np.sqrt(beta_squared(mean, variance, x0))
    room = 1 - p - beta**2
    return infinite_unless(room > 0, lambda: c**2 * (1 + beta) / (1 - beta) * (1 - p) / room)


def cycling_variance_bound(
    function: Function, mean: ArrayLike, variance: ArrayLike, x0: ArrayLike, p: ArrayLike
) -> Floats:
    """An upper bound on E var[f̂ | R] for the cycling estimator.

        4 c² p log(1/p) (β² + 2 β0 (1 - p) / (1 - β0)²) / (1 - p - β²)²

    This is Proposition 9 of Chopin, Crucinio and Singh, as stated. It is infinite unless
    p < 1 - β². Add the upper of `truncation_variance_bounds` to bound the whole variance.

    Args:
        function: `"log"`, `"reciprocal"`, or the coefficients of a polynomial in m/x0 - 1.
        mean: The mean m of a draw.
        variance: Its variance.
        x0: The expansion point.
        p: The parameter of R, with P(R ≥ k) = (1 - p)^k.

    Examples:
        >>> print(jd.theory.cycling_variance_bound("log", 1.0, 1.0, x0=2.0, p=0.1).round(2))
        23.6
    """
    c, p = largest_coefficient(function, x0), probability("p", p)
    beta0, beta2 = np.abs(mean_factor(mean, x0)), beta_squared(mean, variance, x0)
    room = 1 - p - beta2

    def bound() -> Floats:
        bracket = beta2 + 2 * beta0 * (1 - p) / (1 - beta0) ** 2
        return -4 * c**2 * p * np.log(p) * bracket / room**2

    return infinite_unless(room > 0, bound)


def best_p(
    mean: ArrayLike,
    variance: ArrayLike,
    x0: ArrayLike,
    pilot_draws: ArrayLike = 0,
    estimator: Literal["cycling", "simple"] = "cycling",
) -> Floats:
    """The p that minimises the bound on the work-normalised variance (n0 + E[R]) × var f̂.

    This is Appendix C of Chopin, Crucinio and Singh, with Proposition 9 as stated. The answer is
    the same for every f. The bounds are loose, so the exact variance may favour another p.

    Args:
        mean: The mean of a draw.
        variance: Its variance.
        x0: The expansion point.
        pilot_draws: The number n0 of draws spent on choosing x0.
        estimator: Whose bound to minimise.

    Raises:
        ValueError: If β² ≥ 1 at `x0`, so that no p gives a finite variance.

    Examples:
        >>> print(jd.theory.best_p(mean=1.0, variance=1.0, x0=2.0, pilot_draws=10).round(3))
        0.026
    """
    bounds = {"cycling": cycling_variance_bound, "simple": simple_variance_bound}
    if estimator not in bounds:
        raise ValueError(f'estimator must be "cycling" or "simple", but got {estimator!r}.')
    if np.any(beta_squared(mean, variance, x0) >= 1):
        raise ValueError("No p gives a finite variance at this x0. Take it beyond least_x0.")

    def search(mean: float, variance: float, x0: float, pilot_draws: float) -> float:
        largest = 1 - beta_squared(mean, variance, x0)

        def work(logit: float) -> Floats:
            p = largest * expit(logit)
            # Only c depends on f, and it scales both parts alike: any series will do.
            _, truncation = truncation_variance_bounds([0, 1], mean, x0, p)
            draws = bounds[estimator]([0, 1], mean, variance, x0, p)
            return (pilot_draws + (1 - p) / p) * (truncation + draws)

        return largest * expit(minimize_scalar(work, bounds=(-20, 20), method="bounded").x)

    pilot_draws = whole("pilot_draws", pilot_draws)
    return np.vectorize(search, otypes=[float])(mean, variance, x0, pilot_draws)[()]


def cap_bias_bound(
    function: Function, mean: ArrayLike, x0: ArrayLike, max_terms: ArrayLike
) -> Floats:
    """A bound on the bias from cutting R at K terms: c β0^(K + 1) / (1 - β0).

    A capped estimator is unbiased for the Taylor polynomial of degree K, and this bounds the rest
    of the series. It is infinite unless β0 = |m/x0 - 1| < 1.

    Args:
        function: `"log"`, `"reciprocal"`, or the coefficients of a polynomial in m/x0 - 1.
        mean: The mean m of a draw.
        x0: The expansion point.
        max_terms: The cap K.

    Examples:
        >>> print(jd.theory.cap_bias_bound("log", mean=1.0, x0=2.0, max_terms=3))
        0.125
    """
    c, beta0 = largest_coefficient(function, x0), np.abs(mean_factor(mean, x0))
    degree = whole("max_terms", max_terms)
    return infinite_unless(beta0 < 1, lambda: c * beta0 ** (degree + 1) / (1 - beta0))
