"""The settings, the start and the cap of a loop that draws until its own rule stops it."""

import math

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from .arguments import check_count, concrete_scalar
from .draws import Sampler, default_max_draws
from .sums import Sums


def check_max_draws(max_draws: int | None) -> None:
    if max_draws is not None:
        check_count("max_draws", max_draws, least=2)


def check_finite(name: str, value: ArrayLike | None) -> None:
    known = None if value is None else concrete_scalar(name, value)
    if known is not None and not math.isfinite(known):
        raise ValueError(f"{name} must be finite, but got {known}.")


def draw_limit(max_draws: int | None, budget: int) -> int:
    """The user's cap, or the default for this budget."""
    if max_draws is None:
        return default_max_draws(budget)
    if max_draws < budget:
        raise ValueError(f"max_draws={max_draws} must be at least the budget, {budget}.")
    return max_draws


def group_count(draws: int, ideal: int, allowed: range) -> int:
    """The number nearest `ideal` of equal groups that use 95% of the draws, or come closest."""
    if draws <= allowed[-1]:
        return draws
    return min(allowed, key=lambda count: (max(draws % count, draws // 20), abs(count - ideal)))


def no_draws(sampler: Sampler) -> Sums:
    """The sums of no draws, shaped for this sampler."""
    zero = jnp.zeros((), sampler.dtype)
    values = jax.tree.map(lambda x: jnp.zeros(x.shape, zero.dtype), sampler.traced.output.values)
    return Sums(zero, zero, zero, values, zero)
