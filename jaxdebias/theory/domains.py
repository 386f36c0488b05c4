"""Turns the formulas' arguments into double-precision arrays, refusing those out of range."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]


def _checked(
    name: str, value: ArrayLike, holds: Callable[[Floats], ArrayLike], rule: str
) -> Floats:
    array = np.asarray(value, np.float64)
    bad = ~(np.isfinite(array) & np.asarray(holds(array)))
    if bad.any():
        raise ValueError(f"{name} must be {rule}, but got {array[bad][0]}.")
    return array


def finite(name: str, value: ArrayLike) -> Floats:
    return _checked(name, value, np.isfinite, "finite")


def non_zero(name: str, value: ArrayLike) -> Floats:
    return _checked(name, value, lambda x: x != 0, "finite and not zero")


def positive(name: str, value: ArrayLike) -> Floats:
    return _checked(name, value, lambda x: x > 0, "finite and positive")


def at_least(name: str, value: ArrayLike, least: float) -> Floats:
    return _checked(name, value, lambda x: x >= least, f"finite and at least {least}")


def probability(name: str, value: ArrayLike) -> Floats:
    return _checked(name, value, lambda x: (x > 0) & (x < 1), "strictly between 0 and 1")


def whole(name: str, value: ArrayLike) -> Floats:
    return _checked(name, value, lambda x: (x >= 0) & (x == x.round()), "a whole number, 0 or more")


def infinite_unless(condition: ArrayLike, formula: Callable[[], Floats]) -> Floats:
    """The formula's value where it applies, and infinity elsewhere."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.where(condition, formula(), np.inf)[()]
