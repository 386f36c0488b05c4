"""What can be wrong with a fit, in words that name the parameter or the row, and the remedy."""

from collections.abc import Sequence
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from ..._core.arguments import listed
from ...status import Status

UNDEFINED_DRAWS = (
    "The density must be defined wherever z may go: give z its prior, put a positive z on a log "
    "scale, and keep chances in logs, by jax.nn.log_sigmoid(x), norm.logcdf(x) or log(-expm1(-x))"
)
SOLVER_GRADIENT = (
    "If it calls odeint, the solver's gradient may be wrong though its value is right: it solves "
    "backwards in time, where a fast decay explodes. Diffrax differentiates the forward steps"
)


class Problem(NamedTuple):
    """A flag with its explanation, and the shown parameters whose standard errors it voids.

    It `may_be_noise` if better draws might clear it.
    """

    flag: Status
    finding: str
    remedy: str
    parameters: tuple[int, ...] = ()
    is_sure: bool = True

    @property
    def may_be_noise(self) -> bool:
        return not self.is_sure or self.flag in Status.HIGH_VARIANCE | Status.NOT_CONVERGED


def explain(problems: list[Problem]) -> dict[Status, str]:
    """One message for each flag that is raised. It gives each remedy once."""
    messages = {}
    for flag in Status:
        if own := [problem for problem in problems if problem.flag is flag]:
            remedies = dict.fromkeys(problem.remedy for problem in own)
            messages[flag] = ". ".join(["; ".join(problem.finding for problem in own), *remedies])
    return messages


def unidentified(names: list[str]) -> Problem:
    subject = "" if len(names) == 1 else "a combination of "
    return Problem(
        Status.UNIDENTIFIED,
        f"the data do not determine {subject}{listed(names)}",
        "The likelihood is flat there. Remove a parameter that is unused or redundant, or hold it "
        "with fixed=. A covariate that is a combination of others is the usual cause",
    )


def too_flat(names: list[str]) -> Problem:
    return Problem(
        Status.UNIDENTIFIED,
        f"the likelihood is so nearly flat in {listed(names)} that no maximum was found there",
        "The data say too little for this model. Remove a random effect, or hold one of those "
        "parameters with fixed=",
        is_sure=False,
    )


class Limit(Enum):
    """Why a maximum is at a limit, as the remedy for that."""

    SIMPLER = (
        "The data are fitted as well by the simpler model at that limit, such as one without that "
        "random effect, overdispersion or level, so fit that"
    )
    SEPARATED = (
        "Every row gains on the way, as when a level has no events or a covariate separates the "
        "outcomes. Hold it with fixed=, or do without it: merge that level, or drop that covariate"
    )
    TOGETHER = (
        "They move together, as when the covariates or the effects predict some outcomes exactly. "
        "Remove that term, or hold one of them with fixed="
    )


def at_infinity(names: list[str], ways: np.ndarray, limit: Limit, is_plain: Any = True) -> Problem:
    """A parameter that is not plain has a constraint, whose limit need not be infinite."""
    words = [["its lower limit", "its upper limit"], ["-inf", "+inf"]]
    each = zip(names, ways, np.broadcast_to(is_plain, len(names)), strict=True)
    limits = [f"{name} goes to {words[int(plain)][int(way > 0)]}" for name, way, plain in each]
    return Problem(
        Status.BOUNDARY, f"the likelihood does not fall as {listed(limits)}", limit.value
    )


def scale_at_zero(name: str) -> Problem:
    return Problem(
        Status.BOUNDARY,
        f"{name} is a scale whose estimate is zero",
        "The data show no variance for it, or a correlation of ±1: remove that random effect",
    )


def not_converged(names: Sequence[str], steps: int, *, has_loop: bool = False) -> Problem:
    return Problem(
        Status.NOT_CONVERGED,
        f"{listed(names)} had not settled at the limit of {steps:,} steps, or that on work",
        "Start again from fit.params. If that fails, put each bounded parameter on a log or logit "
        "scale, and check that the model has every term of its densities, without which the "
        "likelihood may have no maximum" + (f". {SOLVER_GRADIENT}" if has_loop else ""),
    )


def unbounded(name: str) -> Problem:
    return Problem(
        Status.NOT_CONVERGED,
        f"the log-likelihood grows without limit as {name} moves",
        "So log_joint is not the log of a density for these data. Check that it has every term, "
        "and that the outcomes are coded as it expects, such as 0 and 1",
    )


def wrong_gradients(names: list[str]) -> Problem:
    return Problem(
        Status.NOT_CONVERGED,
        f"the gradient of log_joint in {listed(names)} disagrees with differences of its value",
        "Look for a stop_gradient, or a function whose derivative is wrong. That of "
        "jax.scipy.stats.betabinom is wrong under jit in JAX 0.10.2: write it with gammaln. "
        + SOLVER_GRADIENT,
    )


def counted_padding(name: str, numbers: np.ndarray) -> Problem:
    return Problem(
        Status.UNDEFINED,
        f"{name} changes when the padding does, in {name_rows(numbers)}, so the padding counts as "
        "data and the fit is wrong",
        'Leave it out of every term by the mask: jnp.sum(terms, where=row["mask"])',
    )


def imprecise(what: str, error: str) -> Problem:
    return Problem(
        Status.HIGH_VARIANCE,
        f"at the limit on draws, {what} has a Monte Carlo error of {error}",
        "If that error is too large for you, make the draws more even or the model simpler. If "
        "not, raise tolerance",
    )


def unsteady(name: str) -> Problem:
    return Problem(
        Status.HIGH_VARIANCE,
        f"the likelihood is so far from quadratic in {name} that the standard errors are rough",
        "The data say little about it: use fit.profile for its interval",
    )


def uneven(numbers: np.ndarray) -> Problem:
    return Problem(
        Status.HIGH_VARIANCE,
        f"a few draws carry most of the weight in {name_rows(numbers)}, so the log-likelihood is "
        "too low, and the estimates may be off by more than their Monte Carlo errors",
        "The draws are far from the posterior of z there: write z so that its posterior is nearer "
        "to normal, or give the sampler a better proposal",
    )


def truncated(numbers: np.ndarray) -> Problem:
    finding = f"the cap on draws cut short the estimates of {name_rows(numbers)}"
    return Problem(Status.TRUNCATED, finding, "Raise budget")


def name_rows(numbers: np.ndarray) -> str:
    numbers = np.unique(numbers)
    if not len(numbers):
        return "some row"
    return f"{'row' if len(numbers) == 1 else 'rows'} {listed(numbers)}"
