"""Flags that say what went wrong with a result, and `check`, which reads them on the host.

Compiled code cannot raise, and one bad lane must not spoil a batch. So every result carries an
integer of bit flags, and nothing is reported until the caller asks.
"""

import enum
import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

# The effective sample size that `check` aims for when it suggests a budget.
_COMFORTABLE_ESS = 50
_DEFAULT_BUDGET = 64


class FixedNoiseWarning(UserWarning):
    """A sampler draws some random numbers without its key, so they are the same in every draw.

    The estimate is then for that one value of the noise. If that is meant, as for a frozen dropout
    mask, draw the noise outside the sampler, or filter this warning.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=jd.FixedNoiseWarning):
        ...     frozen = lambda key: jax.random.normal(jax.random.key(1)) + jax.random.normal(key)
        ...     estimate = jd.log_mean(jax.random.key(0), frozen, method=jd.PlugIn())
    """


class Status(enum.IntFlag):
    """The bit flags of a result's `status`. Test one with `result.status & Status.TRUNCATED`.

    Attributes:
        TRUNCATED: The cap on draws or terms cut the estimate short. The value is kept.
        HIGH_VARIANCE: A few draws carry most of the weight, or the tuning is outside the
            region of finite variance. The value is kept. It is noisy, and may be biased: by its
            method, as `PlugIn` is, or by a cap on draws if the weights are extremely uneven.
        ALL_ZERO: Every draw up to the cap was zero. The value is `-inf` for a log, else NaN.
        NOT_FINITE: A draw that counts was NaN or `+inf`, a denominator was negative, or the
            result overflowed. The value is NaN.
        BOUND_BROKEN: A draw was above the bound that you gave. The value is kept.
        ZERO_WIDTH: The interval is a point, as it is for constant data, or its width is lost to
            rounding.
        NOT_CONVERGED: The search for a root failed, or a fit reached its limit on steps.
        UNDEFINED: The function was not finite at the mean of the data or of a resample. For
            a fit, the log joint counts the padding as data.
        BOUNDARY: A fit's maximum is at an edge: a variance is zero, or a covariate separates the
            outcomes. The parameters concerned have no standard error. From NumPyro's
            `LogLikelihood`, draws were rounded to a bound of their support.
        UNIDENTIFIED: The data do not determine some of a fit's parameters. Their values are
            arbitrary, and they have no standard error.
    """

    TRUNCATED = 1
    HIGH_VARIANCE = 2
    ALL_ZERO = 4
    NOT_FINITE = 8
    BOUND_BROKEN = 16
    ZERO_WIDTH = 32
    NOT_CONVERGED = 64
    UNDEFINED = 128
    BOUNDARY = 256
    UNIDENTIFIED = 512


_FATAL = Status.ALL_ZERO | Status.NOT_FINITE | Status.NOT_CONVERGED | Status.UNDEFINED

_ADVICE = {
    Status.TRUNCATED: "the cap cut them short, which biases them. Raise max_draws or max_terms, "
    "or the budget",
    Status.HIGH_VARIANCE: "a few draws carry most of the weight, or a Taylor method's tuning is "
    "outside the region of finite variance. With PlugIn or Regenerative, that means a large bias. "
    "The unbiased methods are then noisy and slow, and once log X has a standard deviation near 4 "
    "their cap biases them too, with no other flag. A better proposal helps most, and a larger "
    "budget next",
    Status.ALL_ZERO: "every draw was zero. Use a proposal that covers the target, or raise the "
    "budget or max_draws",
    Status.NOT_FINITE: "a draw was NaN or +inf, a denominator was negative, the result "
    "overflowed, or the function was undefined at the mean of a block of draws. Look for the "
    "cause in the sampler or the data. Very uneven draws need a better proposal, and many zeros "
    "need the default method",
    Status.BOUND_BROKEN: "a draw was above the bound. Raise log_bound",
    Status.ZERO_WIDTH: "the interval has no width to trust, because the data are constant, the "
    "function is flat, or the width is lost to rounding. Collect more data, use float64, or "
    "subtract a constant from the data",
    Status.NOT_CONVERGED: "the search found no root. Try another start, and check that g "
    "crosses zero",
    Status.UNDEFINED: "the function was not finite at the mean of the data or of a resample. "
    "Collect more data, or keep the function's argument inside its domain",
    Status.BOUNDARY: "some draws were rounded to a bound of their support, which biases the "
    "gradient. Turn on jax_enable_x64, or write the latent variable on a log or logit scale",
    Status.UNIDENTIFIED: "the data do not determine a parameter. Fix it, or remove it",
}


def flag_if(condition: ArrayLike, flag: Status) -> jax.Array:
    """Returns `flag` where `condition` holds and 0 elsewhere, as int32."""
    return jnp.where(condition, jnp.int32(flag.value), jnp.int32(0))


def flag_bits() -> jax.Array:
    """The value of every flag, in order."""
    return jnp.array([flag.value for flag in Status], jnp.int32)


def union(statuses: jax.Array) -> jax.Array:
    """Every flag that is set in a vector of statuses."""
    # XLA cannot reduce integers by `or` across CPU devices, so each flag gets its own maximum.
    return jnp.max(statuses[:, None] & flag_bits()[None], axis=0).sum(dtype=jnp.int32)


def check(estimate: Any) -> None:
    """Raises or warns if any flag is set, naming the count and the remedy.

    Call it outside `jit`. Do not drop the flagged estimates and average the rest: that brings
    the bias back.

    Args:
        estimate: An estimate, an interval or a sample, with any batch shape, or a `Fit`.

    Raises:
        ValueError: If a value is unusable: `ALL_ZERO`, `NOT_FINITE`, `NOT_CONVERGED` or
            `UNDEFINED`. The other flags give a `RuntimeWarning`.

    Examples:
        >>> never_matches = jd.log_mean(jax.random.key(0), lambda key: -jnp.inf)
        >>> jd.check(never_matches)
        Traceback (most recent call last):
        ValueError: 1 of 1 results flagged ALL_ZERO: every draw was zero. ...
    """
    if not hasattr(estimate, "status"):
        raise TypeError(
            f"check takes a whole result, with its `status`, but got {type(estimate).__name__}. "
            "Pass the estimate, not its value."
        )
    try:
        status = np.asarray(estimate.status)
    except jax.errors.TracerArrayConversionError:
        raise TypeError(
            "check reads flags on the host, so it cannot run under jit, vmap or scan. "
            "Return the estimate and check it outside."
        ) from None
    raised = [flag for flag in Status if np.any(status & flag.value)]
    message = "\n".join(_describe(flag, status, estimate) for flag in raised)
    if any(flag & _FATAL for flag in raised):
        raise ValueError(message)
    if raised:
        warnings.warn(message, RuntimeWarning, stacklevel=2)


def _describe(flag: Status, status: np.ndarray, estimate: Any) -> str:
    if problem := getattr(estimate, "problems", {}).get(flag):
        return f"The fit is flagged {flag.name}: {problem}."
    flagged = (status & flag.value) != 0
    # A sampler's or an interval's flags have their own causes and remedies.
    advice = getattr(estimate, "_advice", {}).get(flag, _ADVICE[flag])
    count, total, things = flagged.sum(), status.size, "results"
    if hasattr(estimate, "ess"):
        # A row that is padding has no draws.
        total = int(np.sum((np.asarray(estimate.draws) > 0) | flagged))
        if flag is Status.HIGH_VARIANCE:
            advice += _suggest_budget(estimate, flagged)
    # The mean of many replicates has their flags, and counts them.
    if (tally := getattr(estimate, "flagged", None)) and np.any(tally.get(flag, 0)):
        count, total, things = np.sum(tally[flag]), np.sum(estimate.n), "replicates"
    share = f" ({100 * count / total:.3g}%)" if total > 1 else ""
    return f"{count} of {total} {things} flagged {flag.name}{share}: {advice}."


def _suggest_budget(estimate: Any, flagged: np.ndarray) -> str:
    typical_ess = max(float(np.median(np.asarray(estimate.ess)[flagged])), 1.0)
    factor = max(math.ceil(_COMFORTABLE_ESS / typical_ess), 2)
    draws = np.asarray(estimate.draws)
    least = int(np.min(draws, where=draws > 0, initial=draws.max()))
    # The draws of a log-likelihood are summed over its rows, so many draws say nothing of a budget.
    may_have_rows = not hasattr(estimate, "log_abs")
    budget = _DEFAULT_BUDGET if may_have_rows and least > _DEFAULT_BUDGET else least
    advice = (
        f". Their effective sample size is about {typical_ess:.1f}, so try {factor} times the "
        f"budget: for a budget of {budget}, write budget={factor * budget}"
    )
    if may_have_rows:
        advice += (
            ". One hard row flags a whole log-likelihood, and may do no harm: check an estimate "
            "made with by_row=True for the share of rows. jd.diagnose says whether the proposal "
            "can be trusted, and whether unbiasedness pays"
        )
    return advice
