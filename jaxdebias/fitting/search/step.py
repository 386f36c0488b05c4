"""One damped Newton step: its direction, and how far along it to go."""

import math
from typing import NamedTuple

import numpy as np

from ..likelihood.point import Point
from ..likelihood.pooling import Pooled
from ..likelihood.protocol import Draws
from .information import Information, first_guess

# A gain, in nats, that is not worth another step: it is that of 0.05 standard errors.
LEAST_GAIN = 1e-3
# No step moves a parameter by more than this times its size, lest a log scale leap to a plateau.
_REACH = 1.5
_LEAST_DAMPING = 1e-4
# An eigenvalue below this, in units that make the diagonal 1, is a saddle's.
_SADDLE = -0.01
# A parabola gains half of what its slope promises. A step that gains this share is too short.
_STRAIGHT = 0.6


class NewtonState(NamedTuple):
    """A ready point, the estimate there on `draws`, and the information nearby.

    `few` are the sets of each row that measure the information well enough for a step. If it was
    measured well enough for standard errors, that was `measured_at` some point.
    """

    point: Point
    found: Pooled
    draws: Draws
    information: Information
    few: np.ndarray
    is_reached: bool = True
    measured_at: Point | None = None

    @classmethod
    def at(cls, point: Point) -> "NewtonState":
        """Where a climb starts."""
        point, draws = point.likelihood.ready(point), point.likelihood.fresh(is_rough=True)
        found = point.likelihood.estimate(point, draws)
        return cls(point, found, draws, first_guess(point), draws.sets)


class Move(NamedTuple):
    """A step, a way out of a saddle, and in standard errors, the step's length and its noise."""

    step: np.ndarray
    escape: np.ndarray
    length: float
    noise: float

    @property
    def is_quiet(self) -> bool:
        """Whether the noise cannot matter."""
        return self.noise < max(self.length / 10, 0.01)

    @property
    def is_noise(self) -> bool:
        """Whether noise alone could have made the step."""
        return self.length < 2 * self.noise

    @property
    def is_short(self) -> bool:
        return self.length**2 / 2 < LEAST_GAIN + self.noise**2


class Landing(NamedTuple):
    """Where a line search ended, the estimate there, the share of the step taken, and its gain."""

    point: Point
    found: Pooled
    share: float
    gain: float
    error: float = 0.0


def propose(here: NewtonState, basis: np.ndarray) -> Move:
    """The Levenberg-Marquardt step with the least damping that keeps it within reach."""
    sizes, gradient = here.point.sizes, here.found.means
    information, damping = here.information._replace(sizes=sizes).within(basis), _LEAST_DAMPING
    root = basis @ information.root(damping)
    length = np.linalg.norm(gradient @ root)
    noise = np.linalg.norm(here.found.noise[..., 1:] @ root)
    while (reach := np.abs((step := root @ (gradient @ root)) / sizes).max() / _REACH) > 1:
        damping *= max(min(reach, 1e3), 3)
        root = basis @ information.root(damping)

    # A scale of zero has no gradient to follow, so go along each direction that curves upwards.
    values, vectors, units = information.spectrum()
    ways = basis @ (units[:, None] * vectors / np.sqrt(np.abs(values)))[:, values < _SADDLE]
    slopes = gradient @ ways
    escape = ways @ np.copysign(1, np.where(np.abs(slopes) > 1, slopes, ways.sum(axis=0)))
    escape /= max(2 * np.abs(escape / sizes).max() / _REACH, 1)
    return Move(step, escape, float(length), float(noise))


def search_line(here: NewtonState, move: Move, base: Pooled) -> Landing:
    """A point along the step that is no lower, or else this one. `base` is on this one's draws."""
    point, likelihood, step, escape = here.point, here.point.likelihood, *move[:2]

    def attempt(share: float, way: np.ndarray, near: Point) -> Landing:
        other = likelihood.place(point.theta + share * way, near)
        found = likelihood.estimate(other, here.draws, None)
        return Landing(other, found, share, *found.above(base))

    def is_sound(other: Point, gain: float) -> bool:
        """Whether its gradients are finite, and rounding could not be what lifted it."""
        allowed = max(gain / 2, 2 * point.rounding, LEAST_GAIN)
        return other.quick.is_finite and other.rounding < allowed

    for way in (step + escape, -escape) if escape.any() else ():
        end = attempt(1.0, way, point)
        if end.gain > 2 * end.error + LEAST_GAIN and is_sound(end.point, end.gain):
            return end
    share, slope = 1.0, step @ here.found.means
    while share * slope > LEAST_GAIN and share > 1e-9:
        end = attempt(share, step, point)
        if end.gain > -2 * end.error and is_sound(end.point, end.gain):
            break
        share /= 4
    else:
        return Landing(point, here.found, 0.0, 0.0)
    # Newton's method creeps up an exponential, and away from a saddle.
    longest = _REACH / np.abs(step / point.sizes).max()
    while (
        1 <= end.share <= longest / 2
        and end.gain - 2 * end.error > _STRAIGHT * slope * math.sqrt(end.share)
    ):
        further = attempt(2 * end.share, step, end.point)
        if not (further.gain > end.gain and is_sound(further.point, further.gain - end.gain)):
            break
        end = further
    return end
