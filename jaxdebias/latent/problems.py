"""What can be wrong with a fit, in words that name the parameter or the row, and the remedy."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..status import Status

_MOST_NAMED = 8


class Problem(NamedTuple):
    """A flag with its explanation, and the parameters that it leaves with no standard error."""

    flag: Status
    finding: str
    remedy: str
    parameters: tuple[int, ...] = ()


def explain(problems: list[Problem]) -> dict[Status, str]:
    """One message for each flag that is raised. It gives each remedy once."""
    messages = {}
    for flag in Status:
        if own := [problem for problem in problems if problem.flag is flag]:
            remedies = dict.fromkeys(problem.remedy for problem in own)
            messages[flag] = ". ".join(["; ".join(problem.finding for problem in own), *remedies])
    return messages


def unidentified(names: list[str], involved: tuple[int, ...]) -> Problem:
    subject = "" if len(involved) == 1 else "a combination of "
    return Problem(
        Status.UNIDENTIFIED,
        f"the data do not determine {subject}{listed([names[index] for index in involved])}",
        "The likelihood is flat there, or far from quadratic. Fix or remove a parameter that is "
        "unused or redundant, leave out a covariate that is a combination of others, or centre "
        "and scale the covariates",
        involved,
    )


def at_infinity(names: list[str], involved: tuple[int, ...], direction: np.ndarray) -> Problem:
    limits = [f"{names[i]} goes to {'+' if direction[i] > 0 else '-'}inf" for i in involved]
    return Problem(
        Status.BOUNDARY,
        f"the likelihood does not fall as {listed(limits)}",
        "For the log of a scale, the variance is zero or too near it to tell: remove that random "
        "effect. For a correlation, fix it or remove one of its effects. For a coefficient, a "
        "covariate separates the outcomes: remove it, or merge its level with another",
        involved,
    )


def scale_at_zero(names: list[str], index: int) -> Problem:
    return Problem(
        Status.BOUNDARY,
        f"{names[index]} is a scale whose estimate is zero",
        "The data show no variance for it, or a correlation of ±1: remove that random effect",
        (index,),
    )


def not_converged(names: Sequence[str], steps: int) -> Problem:
    return Problem(
        Status.NOT_CONVERGED,
        f"{listed(names)} had not settled at the limit of {steps:,} steps",
        "Start again from fit.params. If that fails, put each bounded parameter on a log or logit "
        "scale, and check that log_joint has every term of its densities, without which the "
        "likelihood may have no maximum",
    )


def imprecise(what: str, error: str) -> Problem:
    return Problem(
        Status.HIGH_VARIANCE,
        f"at the limit on draws, {what} has a Monte Carlo error of {error}",
        "Raise budget or tolerance, and scale any survey weights to a mean of 1",
    )


def uneven(numbers: np.ndarray) -> Problem:
    return Problem(
        Status.HIGH_VARIANCE,
        f"the posterior of z is far from normal in {name_rows(numbers)}, so the Monte Carlo "
        "errors may be too small",
        "Raise budget, or transform z",
    )


def truncated(numbers: np.ndarray) -> Problem:
    finding = f"the cap on draws cut short the estimates of {name_rows(numbers)}"
    return Problem(Status.TRUNCATED, finding, "Raise budget")


def name_rows(numbers: np.ndarray) -> str:
    numbers = np.unique(numbers)
    if not len(numbers):
        return "some row"
    return f"{'row' if len(numbers) == 1 else 'rows'} {listed(numbers)}"


def listed(items: Any) -> str:
    """The first few items, and a count of the rest."""
    rest = f" and {len(items) - _MOST_NAMED:,} more" if len(items) > _MOST_NAMED else ""
    return ", ".join(map(str, items[:_MOST_NAMED])) + rest
