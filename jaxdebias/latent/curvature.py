"""The information matrix, from differences of gradients on common draws.

Differences need no further program to compile, and they see the curvature at a kink, which
automatic differentiation misses. They are taken along directions that whiten the last estimate,
so float32 copes with any units and with nearly collinear parameters.
"""

from typing import NamedTuple

import numpy as np

from .likelihood import Likelihood, Point

# The length of a probe, in standard errors, and its limit as a share of a parameter's size.
_PROBE = 0.2
_LONGEST_PROBE = 0.25
_MOST_SHORTENINGS = 10
# Past this size of the log-likelihood, probes grow so as to stay clear of rounding.
_LARGE = 1e4


class Probes(NamedTuple):
    """A pair of points on either side of a centre, for each free parameter."""

    pairs: list[tuple[Point, Point]]
    free: np.ndarray

    def information(self, differences: np.ndarray | None = None) -> np.ndarray:
        """Minus the Hessian, given each pair's difference of gradients, or else the plug-in's.

        The rows and columns of parameters that are not free are zero.
        """
        if differences is None:
            differences = np.array(
                [ahead.gradient - behind.gradient for ahead, behind in self.pairs]
            )
        # The steps as they were rounded, not as they were meant.
        steps = np.array([ahead.theta - behind.theta for ahead, behind in self.pairs])[:, self.free]
        whitened = -differences[:, self.free] @ steps.T
        lengths = np.maximum(np.abs(steps).max(axis=0), np.finfo(float).tiny)
        inverse = np.linalg.pinv(steps / lengths) / lengths[:, None]
        return embed(inverse @ ((whitened + whitened.T) / 2) @ inverse.T, self.free)


def probe(likelihood: Likelihood, point: Point, guess: np.ndarray, free: np.ndarray) -> Probes:
    """Surveys both ways along directions that whiten `guess`, a rough information matrix."""
    length = _PROBE * np.sqrt(max(abs(point.value) / _LARGE, 1))
    floor = (length / (_LONGEST_PROBE * sizes(point.theta))) ** 2
    directions = whitener(positive(guess, point.theta) + np.diag(floor), free)
    return Probes(
        [pair_along(likelihood, point, length * d, length**2) for d in directions.T], free
    )


def sizes(theta: np.ndarray) -> np.ndarray:
    """A scale for each parameter, for where the data give none. It suits a log or a logit."""
    return np.maximum(np.abs(theta), 1)


def spectrum(
    information: np.ndarray, theta: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Eigenvalues and eigenvectors in units that give a diagonal near one, and those units."""
    units = (np.abs(np.diag(information)) + sizes(theta) ** -2) ** -0.5
    return *np.linalg.eigh(information * np.outer(units, units)), units


def positive(information: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """The matrix with the signs of its eigenvalues dropped."""
    values, vectors, units = spectrum(information, theta)
    return (vectors * np.abs(values)) @ vectors.T / np.outer(units, units)


def updated(
    metric: np.ndarray, step: np.ndarray, fall: np.ndarray, theta: np.ndarray
) -> np.ndarray:
    """The BFGS update, for a step to `theta` over which the gradient fell by `fall`."""
    expected = metric @ step
    if not step @ fall > 1e-3 * (step @ expected) > 0:
        return metric
    removed = np.outer(expected, expected) / (step @ expected)
    return positive(metric + np.outer(fall, fall) / (step @ fall) - removed, theta)


def whitener(matrix: np.ndarray, free: np.ndarray) -> np.ndarray:
    """B with Bᵀ matrix B = I, which moves only the free parameters. B Bᵀ is their inverse."""
    block = matrix[np.ix_(free, free)]
    units = np.diag(block) ** -0.5
    values, vectors = np.linalg.eigh(block * np.outer(units, units))
    directions = np.zeros((len(free), len(block)))
    directions[free] = units[:, None] * (vectors / np.sqrt(np.maximum(values, 1e-14))) @ vectors.T
    return directions


def invert(information: np.ndarray, theta: np.ndarray, free: np.ndarray) -> np.ndarray:
    """A covariance for the free parameters, however poor the information."""
    directions = whitener(positive(information, theta) + np.diag(1e-8 / sizes(theta) ** 2), free)
    return directions @ directions.T


def embed(block: np.ndarray, free: np.ndarray) -> np.ndarray:
    matrix = np.zeros((len(free), len(free)))
    matrix[np.ix_(free, free)] = block
    return matrix


def pair_along(
    likelihood: Likelihood, point: Point, step: np.ndarray, wanted: float
) -> tuple[Point, Point]:
    """The points a step each way, shortened until its squared length is not far above `wanted`."""
    for _ in range(_MOST_SHORTENINGS):
        pair = tuple(likelihood.survey(point.theta + side * step, point) for side in (1, -1))
        if not all(end.is_finite for end in pair):
            step = step / 10
            continue
        found = max(abs(step @ (end.gradient - point.gradient)) for end in pair)
        shorter = step * max(np.sqrt(wanted / max(found, wanted)), 0.01)
        is_resolved = (
            np.abs(shorter) > 64 * np.finfo(likelihood.dtype).eps * np.abs(point.theta)
        ).any()
        if found < 16 * wanted or not is_resolved:
            break
        step = shorter
    ahead, behind = (end if end.is_finite else point for end in pair)
    return ahead, behind
