"""Removes the plug-in's bias: Newton steps on means of unbiased gradients, and their errors."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .climb import Summit
from .curvature import invert, probe, sizes, spectrum
from .diagnosis import moving_with
from .likelihood import Likelihood, Point
from .precision import MOST_PASSES, checked
from .problems import Problem, imprecise, not_converged, unidentified

MOST_STEPS = 30
_LEAST_GRADIENTS = 8
_LEAST_CURVATURES = 4
_MOST_CURVATURES = 256
# In standard errors: the longest step, and one so short that a curvature's error is lost in it.
_LONGEST = 3.0
_SHORT = 0.2
# A standard error with a relative error above this is of a curvature that may well be zero.
_UNRESOLVED = 0.2


class Polished(NamedTuple):
    """The maximum. Parameters that were held have zeros in the matrices."""

    point: Point
    information: np.ndarray | None
    covariance: np.ndarray | None
    mc_stderr: np.ndarray
    problems: list[Problem]


def polish(likelihood: Likelihood, summit: Summit, free: np.ndarray, tolerance: float) -> Polished:
    """Steps until one is short, with an unbiased information matrix that was measured nearby."""
    point, information, free = summit.point, summit.information, free.copy()
    problems: list[Problem] = []
    measured_at, errors, mc_stderr = None, np.zeros(len(free)), np.zeros(len(free))
    for count in range(1, MOST_STEPS + 1):
        covariance = invert(information, point.theta, free)
        if not free.any():
            break
        stderr = np.sqrt(np.where(free, np.diag(covariance), np.inf))
        step, mc_stderr = _newton_step(likelihood, point, covariance, stderr, tolerance)
        length, error = np.abs(step / stderr).max(), (mc_stderr / stderr).max()
        point, is_whole = _advance(likelihood, point, step, length)
        likelihood.report(f"Unbiased step {count}: {length:.3f} ± {error:.3f} standard errors")

        short = max(_SHORT, 4 * error)
        is_settled = is_whole and length < short
        moved = (
            np.inf if measured_at is None else np.abs((point.theta - measured_at) / stderr).max()
        )
        if is_settled and moved < short:
            problems += _imprecise(likelihood, "estimate", mc_stderr / stderr, tolerance)
            problems += _imprecise(likelihood, "standard error", errors, tolerance)
            break
        if is_settled or count % 4 == 0:
            information, errors = _information(likelihood, point, information, free, tolerance)
            measured_at = point.theta
            while is_settled and (flat := _flattest(information, errors, point, free)) is not None:
                covariance = invert(information, point.theta, free)
                involved = moving_with(flat, covariance, information, point.theta)
                problems.append(unidentified(likelihood.names, involved))
                free[flat], errors[list(involved)] = False, 0
    else:
        moving = np.flatnonzero(np.abs(step / stderr) >= length / 2)
        problems.append(not_converged([likelihood.names[i] for i in moving], MOST_STEPS))
    return Polished(point, information, invert(information, point.theta, free), mc_stderr, problems)


def _newton_step(
    likelihood: Likelihood,
    point: Point,
    covariance: np.ndarray,
    stderr: np.ndarray,
    tolerance: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The step and its Monte Carlo error. A long step needs less precision than the last."""

    def draw() -> np.ndarray:
        return covariance @ checked(likelihood, likelihood.estimate(point)).gradient

    def excess(steps: np.ndarray) -> float:
        # With a margin, since the error is itself an estimate, and a low one ends the draws.
        wanted = max(0.6 * tolerance, np.abs(steps.mean(axis=0) / stderr).max() / 8)
        return (_standard_error(steps) / stderr).max() / wanted

    steps = _draw_until(draw, excess, _LEAST_GRADIENTS, MOST_PASSES)
    return steps.mean(axis=0), _standard_error(steps)


def _advance(
    likelihood: Likelihood, point: Point, step: np.ndarray, length: float
) -> tuple[Point, bool]:
    """The point after as much of the step as is safe, and whether that was all of it."""
    share = 1 / max(1, length / _LONGEST, np.abs(step / sizes(point.theta)).max())
    for _ in range(8):
        if (after := likelihood.survey(point.theta + share * step, point)).is_finite:
            return after, share == 1 or (length < _SHORT and share > 0.1)
        share /= 16
    return point, False


def _information(
    likelihood: Likelihood, point: Point, guess: np.ndarray, free: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """The observed information, and the relative Monte Carlo error of each standard error."""
    probes = probe(likelihood, point, guess, free)

    def draw() -> np.ndarray:
        number = likelihood.new_number()
        ends = [
            [checked(likelihood, likelihood.estimate(end, number)).gradient for end in pair]
            for pair in probes.pairs
        ]
        return probes.information(np.array([ahead - behind for ahead, behind in ends]))

    def errors_of(matrices: np.ndarray) -> np.ndarray:
        covariance = invert(matrices.mean(axis=0), point.theta, free)
        variances = ((covariance @ matrices) * covariance).sum(axis=-1)
        return _standard_error(variances) / np.where(free, 2 * np.diag(covariance), np.inf)

    matrices = _draw_until(
        draw, lambda x: errors_of(x).max() / (tolerance / 5), _LEAST_CURVATURES, _MOST_CURVATURES
    )
    errors = errors_of(matrices)
    likelihood.report(f"Standard errors: to within {errors.max():.1%}, from {len(matrices)} passes")
    return matrices.mean(axis=0), errors


def _flattest(
    information: np.ndarray, errors: np.ndarray, point: Point, free: np.ndarray
) -> int | None:
    """A free parameter in which the likelihood is not known to curve downwards, if there is one."""
    if not free.any():
        return None
    values, vectors, _ = spectrum(information[np.ix_(free, free)], point.theta[free])
    if values[0] <= 0:
        return int(np.flatnonzero(free)[np.abs(vectors[:, 0]).argmax()])
    return int(errors.argmax()) if errors.max() > _UNRESOLVED else None


def _imprecise(
    likelihood: Likelihood, what: str, errors: np.ndarray, tolerance: float
) -> list[Problem]:
    if errors.max() <= tolerance:
        return []
    subject = f"the {what} of {likelihood.names[errors.argmax()]}"
    return [imprecise(subject, f"{errors.max():.2g} standard errors")]


def _draw_until(
    draw: Callable[[], np.ndarray], excess: Callable[[np.ndarray], float], least: int, most: int
) -> np.ndarray:
    """Draws until `excess`, the error over the one that is wanted, is at most 1."""
    draws = [draw() for _ in range(least)]
    while len(draws) < most and (ratio := excess(np.array(draws))) > 1:
        wanted = min(math.ceil(len(draws) * min(1.1 * ratio**2, 4)), most)
        draws += [draw() for _ in range(wanted - len(draws))]
    return np.array(draws)


def _standard_error(draws: np.ndarray) -> np.ndarray:
    return draws.std(axis=0, ddof=1) / math.sqrt(len(draws))
