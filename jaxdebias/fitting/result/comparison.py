"""Likelihood-ratio tests and information criteria, for fits of the same data."""

import itertools
import math
from typing import Any

import numpy as np
from scipy.special import chdtrc, chdtri

from ..._core.arguments import describe
from ..._core.columns import warn
from ...status import Status
from .fit import Fit

_SIZE = 0.05
_MASK = "data['mask']"


def compare(*fits: Fit) -> dict[str, Any]:
    """Compares fits of the same data, as a dict of columns with a line for each fit.

    The test of a line is against the line before, and holds only if one of the two models is a
    special case of the other. If that case is a variance of zero, the p-value is conservative:
    about twice too large for one variance. A warning says when Monte Carlo error could change the
    verdict at the 5% level, or the order by AIC of two models of one size.

    Returns:
        The columns `parameters`, `log_likelihood`, `mc_error` (of that), `aic`, `bic`, the
        likelihood-ratio `statistic`, `statistic_mc_error`, `df` and `p_value`, and `bic_n`. That
        is the sample size in `bic`: the rows, where lme4 takes the observations. Only identified
        parameters count.

    Raises:
        ValueError: If two fits differ in their observations, their weights, or an array that both
            have. Rows from `group_rows` may be grouped differently.

    Examples:
        >>> from jax.scipy.stats import norm
        >>> log_joint = lambda p, z, y: norm.logpdf(z, p[0], jnp.exp(p[1])) + norm.logpdf(y, z)
        >>> y = 5 + 3 * jax.random.normal(jax.random.key(0), (30,))
        >>> model = jax.random.key(0), log_joint, jnp.zeros(2), y, 0.0
        >>> table = jd.compare(jd.fit(*model, fixed=[True, False]), jd.fit(*model))
        >>> print(table["df"][1], table["p_value"][1] < 0.001)
        1.0 True
    """
    for fit in fits:
        if not isinstance(fit, Fit):
            raise TypeError(f"compare takes fits, as in compare(a, b), but got {describe(fit)}.")
    if not fits:
        raise ValueError("compare needs at least one fit.")
    for (i, first), (j, second) in itertools.combinations(enumerate(fits), 2):
        if difference := _difference(first, second):
            raise ValueError(
                f"Fits {i} and {j} are of different data, so their likelihoods cannot be compared: "
                f"{difference}. Give both the same data, and let each model use what it needs."
            )
        if doubt := _doubt(first, second):
            warn(
                f"It cannot be told whether fits {i} and {j} are of the same observations, since "
                f"{doubt}. If they are not, the comparison means nothing.",
                RuntimeWarning,
            )
    if any(fit.status & (Status.NOT_CONVERGED | Status.HIGH_VARIANCE) for fit in fits):
        warn(
            "A fit is flagged NOT_CONVERGED or HIGH_VARIANCE, so its likelihood may be too low.",
            RuntimeWarning,
        )
    if any(fit.robust for fit in fits):
        warn(
            "A fit has robust errors, but these tests assume that its model is right.",
            RuntimeWarning,
        )

    tests = [_test(number, *fits[number - 1 : number + 1]) for number in range(1, len(fits))]
    columns = np.transpose([[math.nan] * 4, *tests])
    return {
        "parameters": np.array([fit._rank for fit in fits]),
        "log_likelihood": np.array([fit.log_likelihood for fit in fits]),
        "mc_error": np.array([fit.log_likelihood_stderr for fit in fits]),
        "aic": np.array([fit.aic for fit in fits]),
        "bic": np.array([fit.bic for fit in fits]),
        **dict(zip(["statistic", "statistic_mc_error", "df", "p_value"], columns, strict=True)),
        "bic_n": np.array([fit._bic_size for fit in fits]),
    }


def _test(number: int, before: Fit, fit: Fit) -> tuple[float, float, float, float]:
    small, large = sorted([before, fit], key=lambda each: each._rank)
    statistic = 2 * (large.log_likelihood - small.log_likelihood)
    error = 2 * math.hypot(large.log_likelihood_stderr, small.log_likelihood_stderr)
    df, pair = large._rank - small._rank, f"fits {number - 1} and {number}"
    if abs(statistic - (chdtri(df, _SIZE) if df else 0)) < 2 * error:
        warn(
            f"The statistic of {pair} is {statistic:.2f} with a Monte Carlo error of {error:.2g}, "
            "which could change the verdict. Fit both again with a smaller tolerance.",
            RuntimeWarning,
        )
    elif df and statistic < -(0.1 + 4 * error):
        warn(
            f"Of {pair}, the larger model fits worse, so it does not contain the other.",
            RuntimeWarning,
        )
    return statistic, error, df, chdtrc(df, max(statistic, 0)) if df else math.nan


def _difference(first: Fit, second: Fit) -> str | None:
    ours, theirs = first._observations, second._observations
    if ours and theirs:
        (count,), (other_count,) = ours["weights"][0], theirs["weights"][0]
        if count != other_count:
            return f"they have {count:,} and {other_count:,} observations"
        if _is_regrouped(first, second):
            return _differing_array(ours, theirs)
    if not math.isclose(first.rows, second.rows):
        return f"they have {first.rows:,.10g} and {second.rows:,.10g} rows"
    if first._fingerprint is None or second._fingerprint is None:
        return None
    return _differing_array(first._fingerprint, second._fingerprint)


def _is_regrouped(first: Fit, second: Fit) -> bool:
    return (first._fingerprint or {}).get(_MASK) != (second._fingerprint or {}).get(_MASK)


def _differing_array(ours: dict, theirs: dict) -> str | None:
    """An array with more columns in one fit is taken for a design matrix, and may differ."""
    for name in sorted(ours.keys() & theirs.keys()):
        (shape, digest), (other_shape, other_digest) = ours[name], theirs[name]
        is_design = len(shape) > 1 and shape != other_shape and shape[:-1] == other_shape[:-1]
        if digest != other_digest and not is_design:
            return f"they differ in {name}"
    return None if _shared(ours, theirs) else "they share no array"


def _shared(ours: dict, theirs: dict) -> set:
    contents = [
        {entry for name, entry in each.items() if name not in ("weights", _MASK)}
        for each in (ours, theirs)
    ]
    return contents[0] & contents[1]


def _doubt(first: Fit, second: Fit) -> str | None:
    """What passed for a wider design may be more visits, unless an array of visits is shared."""
    ours, theirs = first._fingerprint, second._fingerprint
    if ours is None or theirs is None:
        return "one was stored with no record of its data"
    if first._observations and second._observations:
        return None
    axes = max(len(shape) for shape, _ in _shared(ours, theirs))
    for name in sorted(ours.keys() & theirs.keys()):
        if ours[name] != theirs[name] and (axes == 1 or name == _MASK):
            return f"{name} has the shapes {ours[name][0]} and {theirs[name][0]}"
    return None
