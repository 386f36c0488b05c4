"""The bias of a weighted mean Σ w h / Σ w, stopped at a fixed count or at a fixed total weight."""

import numpy as np
from numpy.typing import ArrayLike

from .domains import Floats, at_least, finite, positive


def snis_bias(cross_moment: ArrayLike, draws: ArrayLike) -> Floats:
    """The leading term of the bias of self-normalised importance sampling: -E[(h - ρ) w²] / N.

    Here the weights w have mean 1, and ρ = E[w h] is the true value.

    Args:
        cross_moment: E[(h - ρ) w²].
        draws: The number N of draws.

    Examples:
        The mean of an Exp(2) target, from an Exp(1) proposal:

        >>> print(jd.theory.snis_bias(cross_moment=-2 / 9, draws=100).round(5))
        0.00222
    """
    return -finite("cross_moment", cross_moment) / positive("draws", draws)


def regenerative_bias_bound(
    threshold: ArrayLike, second_moment: ArrayLike, third_moment: ArrayLike, bound: ArrayLike
) -> Floats:
    """A bound on the bias of the regenerative estimator, for every threshold t.

        t^(-3/2) sqrt(16/3 K² μ2 μ3 (1 + μ2/t))

    It follows from Wald's identities and E[overshoot²] ≤ 4 μ3 / 3. The form with μ3 / 3, half as
    large, uses the overshoot's limit as t → ∞, which is not a bound. The bias itself is O(1/t²).

    Args:
        threshold: t, in units of the mean weight: about the number of draws.
        second_moment: μ2 = E[w²], for weights w of mean 1.
        third_moment: μ3 = E[w³].
        bound: K, a bound on |h|.

    Examples:
        >>> print(jd.theory.regenerative_bias_bound(100, 4 / 3, 2, bound=1).round(4))
        0.0038
    """
    t, bound = positive("threshold", threshold), at_least("bound", bound, 0)
    second = at_least("second_moment", second_moment, 1)
    third = at_least("third_moment", third_moment, 1)
    return bound * np.sqrt(16 / 3 * second * third * (1 + second / t) / t**3)
