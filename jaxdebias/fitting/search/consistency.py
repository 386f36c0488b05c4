"""Checks a gradient against values, since a wrong score term or derivative is otherwise silent."""

import math
from typing import NamedTuple

import numpy as np

from ..._core.arguments import listed
from ..likelihood import precision
from ..likelihood.point import Point
from ..likelihood.pooling import Pooled
from ..likelihood.protocol import Likelihood
from .information import Information, axes

# Standard errors past which two estimates of one thing disagree.
_DISAGREE = 5
# A gap in nats that the check at a maximum must rule out, where the likelihood falls by two.
_TELLING = 0.5


class _Gap(NamedTuple):
    """A rise less the integral of the gradient, what could explain that, and its noise."""

    size: float
    allowed: float
    noise: float

    @classmethod
    def of(cls, found: list[Pooled], step: np.ndarray, copies: np.ndarray) -> "_Gap":
        """From estimates a step behind a point, at it and a step ahead, and the rows' weights."""
        rows, noise = (np.array([each[part] for each in found]) for part in (0, 1))
        rule = np.column_stack([[-1, 0, 1], -np.outer([1, 4, 1], step) / 3])
        variances = (noise[..., 0] ** 2).sum(axis=2) / copies**2
        # Where a few draws carry a row, the plug-in's own bias would be mistaken for a slip.
        is_even = (variances < 10 * precision.UNEVEN).all(axis=0)
        counts = np.isfinite(rows).all(axis=(0, 2)) & is_even
        rows, noise = rows[:, counts], noise[:, counts]
        gradients = rows[..., 1:].sum(axis=1) @ step
        # Simpson's rule. The trapezium's differs from it by far more than its error.
        allowed = abs(gradients @ [1, -2, 1]) / 9 + 0.02 * np.abs(gradients).max() + 0.05
        return cls(
            abs(np.einsum("prf,pf->", rows, rule)),
            allowed + (variances[:, counts] ** 2 @ copies[counts]).sum(),
            float(np.linalg.norm(np.einsum("prnf,pf->rn", noise, rule))),
        )

    @property
    def disagrees(self) -> bool:
        return self.size > self.allowed + _DISAGREE * self.noise

    @property
    def is_cleared(self) -> bool:
        size, allowed, noise = self
        return size + noise < max(_TELLING, allowed) and size < allowed + 3 * noise


def wrong_gradients(point: Point) -> list[int]:
    """The parameters whose gradients are not those of a log joint, by differences."""
    if point.likelihood.may_jump:
        return []
    steps = np.minimum(point.sizes, point.spans) * point.quick.magnitudes.any(axis=0) / 100
    if not _misses(point, steps * np.resize([1, -0.7], len(steps)), 0.01):
        return []
    return [index for index, step in enumerate(np.diag(steps)) if _misses(point, step, 0.05)]


def _misses(point: Point, step: np.ndarray, share: float) -> bool:
    """A wrong gradient misses in proportion to the step. Rounding, noise and bends do not."""
    likelihood, here = point.likelihood, point.quick

    def gaps(length: float) -> np.ndarray:
        ends = [
            likelihood.quick_estimate(point.theta + s * length * step, point.guide) for s in (1, -1)
        ]
        return (ends[0].log_densities - ends[1].log_densities) / (
            2 * length
        ) - here.gradients @ step

    far, lost = gaps(1), 1e3 * likelihood.eps * np.abs(here.log_densities)
    if not np.abs(far).sum() > (share * here.magnitudes @ np.abs(step) + lost).sum():
        return False
    return bool(np.abs(gaps(0.1) - far).sum() < 0.3 * np.abs(far).sum())


def check_roughly(point: Point, sets: np.ndarray) -> None:
    """Raises if a sampler's gradient is plainly wrong."""
    steps = np.diag(np.minimum(point.sizes, point.spans) / 4)
    if (wrong := _wrong(point, steps, sets, sides=(0,), is_thorough=False)).size:
        raise _accusation(point.likelihood, wrong)


def confirms(point: Point, information: Information, free: np.ndarray, sets: np.ndarray) -> bool:
    """Checks a sampler's gradient against its values, and its second derivative against that.

    If the second fails, the information is to be measured again, by differences.
    """
    if not (likelihood := point.likelihood).may_jump:
        return True
    likelihood.report("Checking the gradient against the values")
    _check_maximum(point, information, free, -(-sets // 64))
    if not likelihood.trusts_hessians:
        return True
    likelihood.trusts_hessians = _hessian_agrees(point, information, free, -(-sets // 8))
    return likelihood.trusts_hessians


def _check_maximum(
    point: Point, information: Information, free: np.ndarray, sets: np.ndarray
) -> None:
    """Raises if the gradients do not add up to the fall over two standard errors, on each side.

    A wrong gradient may be zero at the right place, and spoil only the standard errors.
    """
    steps = _whitened(point, information, free)
    if not (wrong := _wrong(point, steps, sets, sides=(-1, 1), is_thorough=True)).size:
        return
    lengths = np.fmin(point.sizes / 3, np.abs(np.diag(information.matrix)) ** -0.5)
    alone = _wrong(point, (lengths * axes(free).T), sets, sides=(-1, 1), is_thorough=True)
    largest = np.unique(np.abs(steps[wrong] / lengths).argmax(axis=1))
    raise _accusation(point.likelihood, np.flatnonzero(free)[alone] if alone.size else largest)


def _hessian_agrees(
    point: Point, information: Information, free: np.ndarray, sets: np.ndarray
) -> bool:
    """Whether the gradients fall as the information says. A second derivative misses kinks."""
    likelihood = point.likelihood

    def is_alike(step: np.ndarray) -> bool:
        draws = likelihood.fresh(sets)
        behind, ahead = (
            likelihood.estimate(likelihood.moved(point, s * step), draws) for s in (-1, 1)
        )
        stated, fall = step @ information.matrix @ step, (behind.means - ahead.means) @ step / 2
        errors = (behind.noise - ahead.noise)[..., 1:] @ step / 2, step @ information.noise @ step
        return not abs(fall - stated) > 0.15 * stated + 3.5 * math.hypot(
            *map(np.linalg.norm, errors)
        )

    return all(map(is_alike, likelihood.probe_length * _whitened(point, information, free)))


def _whitened(point: Point, information: Information, free: np.ndarray) -> np.ndarray:
    """Independent steps of a standard error, or of a third of a size if that is less."""
    root = information.within(axes(free)).root(np.diag((point.sizes[free] / 3) ** -2))
    return (axes(free) @ root).T


def _wrong(
    point: Point, steps: np.ndarray, sets: np.ndarray, *, sides: tuple[int, ...], is_thorough: bool
) -> np.ndarray:
    """The steps along which the gradient disagrees twice running, so that chance accuses none.

    A line in doubt is tried again on more draws. Each has its middle `side` steps from the point.
    """
    likelihood = point.likelihood

    def gap(step: np.ndarray, side: int, more: int) -> _Gap:
        draws = likelihood.fresh(more * sets)
        places = (likelihood.moved(point, (side + place) * step) for place in (-1, 0, 1))
        found = [likelihood.estimate(place, draws) for place in places]
        return _Gap.of(found, step, likelihood.rows.weights)

    def is_wrong(step: np.ndarray, side: int) -> bool:
        for more in (1, 4, 16, 64) if is_thorough else (1,):
            if (found := gap(step, side, more)).disagrees:
                return gap(step, side, 2 * more).disagrees
            if found.is_cleared:
                break
        return False

    wrong = [any(is_wrong(step, side) for side in sides) for step in steps]
    return np.flatnonzero(wrong)


def _accusation(likelihood: Likelihood, wrong: np.ndarray) -> ValueError:
    names = np.array(likelihood.parameters.free_names)[wrong]
    return ValueError(
        f"The gradient of log_weight in {listed(names)} "
        "disagrees with differences of its value, so a fit would be biased. The usual cause is a "
        "discrete draw z that depends on that parameter and lacks its score term: add log_p - "
        "jax.lax.stop_gradient(log_p) to log X, where log_p is the log of the chance of all such "
        "draws. The same holds for a particle's ancestor."
    )
