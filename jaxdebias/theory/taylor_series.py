"""The series f(m) = Σ γ_k (m/x0 - 1)^k, and where to expand it.

The source is Chopin, Crucinio and Singh, "Towards a turnkey approach to unbiased Monte Carlo
estimation of smooth functions of expectations".
"""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from .domains import Floats, at_least, finite, non_zero, positive

# A function by name, or a polynomial by its coefficients γ_0, γ_1, ... in powers of m/x0 - 1.
Function = Literal["log", "reciprocal"] | Sequence[float] | Floats


def beta_squared(mean: ArrayLike, variance: ArrayLike, x0: ArrayLike) -> Floats:
    """The second moment of one factor of the series: β² = σ²/x0² + (m/x0 - 1)².

    The Taylor estimators have finite variance when p < 1 - β². This is equation (10) of Chopin,
    Crucinio and Singh.

    Args:
        mean: The mean m of a draw.
        variance: Its variance σ².
        x0: The expansion point.

    Examples:
        >>> print(jd.theory.beta_squared(mean=1.0, variance=1.0, x0=2.0))
        0.5
    """
    return at_least("variance", variance, 0) / non_zero("x0", x0) ** 2 + mean_factor(mean, x0) ** 2


def best_x0(mean: ArrayLike, variance: ArrayLike) -> Floats:
    """The expansion point with the least β²: x0* = (m² + σ²) / m.

    This is equation (17) of Chopin, Crucinio and Singh.

    Args:
        mean: The mean m of a draw.
        variance: Its variance σ².

    Examples:
        >>> print(jd.theory.best_x0(mean=1.0, variance=1.0))
        2.0
    """
    mean = non_zero("mean", mean)
    return mean + at_least("variance", variance, 0) / mean


def least_x0(mean: ArrayLike, variance: ArrayLike) -> Floats:
    """The expansion point at which β² = 1: x0* / 2. Nearer to zero, the variance is infinite.

    See section 3.1 of Chopin, Crucinio and Singh.

    Args:
        mean: The mean m of a draw.
        variance: Its variance σ².

    Examples:
        >>> print(jd.theory.least_x0(mean=1.0, variance=1.0))
        1.0
    """
    return best_x0(mean, variance) / 2


def mean_factor(mean: ArrayLike, x0: ArrayLike) -> Floats:
    """m/x0 - 1, whose absolute value the paper calls β0."""
    return finite("mean", mean) / non_zero("x0", x0) - 1


def is_polynomial(function: Function) -> bool:
    """Whether `function` is a list of coefficients. Raises if it is not a known name either."""
    if isinstance(function, str):
        if function in ("log", "reciprocal"):
            return False
    elif np.ndim(function) == 1 and len(function) > 1:
        return True
    raise ValueError(
        'function must be "log", "reciprocal" or a list of two or more Taylor coefficients, '
        f"but got {function!r}."
    )


def coefficients(function: Function, x0: float, count: int) -> Floats:
    """γ_1, ..., γ_count. The constant γ_0 plays no part in a variance."""
    if is_polynomial(function):
        return np.pad(finite("function", function)[1:], (0, count))[:count]
    order = np.arange(1, count + 1)
    signs = np.where(order % 2, -1.0, 1.0)
    return signs / x0 if function == "reciprocal" else -signs / order


def largest_coefficient(function: Function, x0: ArrayLike) -> Floats:
    """The paper's c: the largest |γ_k| for k ≥ 1."""
    if is_polynomial(function):
        return np.abs(finite("function", function)[1:]).max()
    if function == "log":
        return np.ones_like(positive("x0", x0))
    return 1 / np.abs(non_zero("x0", x0))


def change_from_x0(function: Function, mean: ArrayLike, x0: ArrayLike) -> Floats:
    """f(m) - f(x0)."""
    factor = mean_factor(mean, x0)
    if is_polynomial(function):
        return factor * np.polynomial.polynomial.polyval(factor, finite("function", function)[1:])
    return np.log1p(factor) if function == "log" else -factor / finite("mean", mean)
