"""The choice of the expansion point x0 and of the stopping probability p.

The variance is finite when β² = E[(X/x0 - 1)²] < 1 - p. That needs x0 > E[X²] / 2E[X], and β² is
least at twice that point. Neither x0 nor p carries a derivative.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from ..._core.arguments import check_count, concrete_scalar
from ..._core.draws import default_max_draws
from ..._core.jaxprs.loops import accumulate
from ..._core.sums import Sums, select
from ...targets import Kind, Target
from .truncation import stopping_chance, terms_needed

# A larger pilot is resampled in this many blocks, which keeps the matrix of counts small.
_MOST_BOOTSTRAP_BLOCKS = 256
# For so few draws that are not negative, ΣX²/ΣX is at least 2 / (1 + √9) of the largest. Half of a
# resample's cannot be above that.
_TOO_FEW_TO_BOOTSTRAP = 9

# A given p raises the default cap only this far: a tiny p is flagged, not padded for.
_MOST_TERMS_FOR_GIVEN_P = 2**14


class Tuned(NamedTuple):
    """The point x0 = sign · exp(log_point), p, and the pilot's draws: their number and sums."""

    sign: jax.Array
    log_point: jax.Array
    p: jax.Array
    draws: jax.Array
    pilot: Sums | None


@dataclass(frozen=True)
class Pilot:
    """Tunes x0 and p on a pilot run: Algorithm 1 of Chopin, Crucinio and Singh.

    x0 is the larger of the pilot's ΣX²/ΣX and a bootstrap upper limit for half of it. p spends
    the rest of the budget, unless the variance would then be infinite; it is (1 - β²)/2 there.
    A pilot of zeros is drawn again.

    A small pilot can put x0 too low, and the estimate then explodes. `ClippedCycling` does not.

    Args:
        draws: The size of the pilot. The default is half the budget.
        alpha: The chance that the bootstrap's upper limit is too low.

    Examples:
        >>> method = jd.Cycling(jd.Pilot(draws=40, alpha=0.05))
    """

    draws: int | None = None
    alpha: float = 0.01

    def __post_init__(self) -> None:
        if self.draws is not None:
            check_count("Pilot's draws", self.draws, least=1)
        alpha = concrete_scalar("alpha", self.alpha)
        if alpha is None or not 0 < alpha < 1:
            raise ValueError(f"alpha must be a constant between 0 and 1, but got {self.alpha}.")

    def planned_p(self, budget: int) -> float:
        size = self.draws or budget // 2
        if size >= budget:
            raise ValueError(f"The budget, {budget}, must exceed the pilot's {size} draws.")
        return stopping_chance(budget - size)

    def tune(self, target: Target, budget: int) -> Tuned:
        size = self.draws or budget // 2
        draws, log_scale, x = first_nonzero_block(target, jnp.int32(0), size, budget)
        sign = jnp.where(jnp.sum(x) < 0, -1, 1).astype(x.dtype)
        x = x * sign
        total, squares = jnp.sum(x), jnp.sum(x * x)
        point = _best_point(total, squares)
        if size > _TOO_FEW_TO_BOOTSTRAP or target.kind is Kind.FUNCTION:
            point = jnp.maximum(point, _upper_limit(x, float(self.alpha)) / 2)
        point = jnp.where(point == 0, 1, point)
        room = (2 * total - squares / point) / (size * point)  # 1 - β²
        p = self.planned_p(budget)
        p_used = jnp.where((p < room) | (total == 0), p, room / 2)
        pilot = Sums(jnp.asarray(size, x.dtype), log_scale, total * sign, (), squares)
        return Tuned(sign, log_scale + jnp.log(point), p_used, draws, pilot)


@dataclass(frozen=True)
class Fixed:
    """Uses the x0 and p that you give, and draws no pilot. They may be traced values.

    E[X²]/E[X] is the best x0. At or below half of that, the variance is infinite; at or below
    E[X]/2, the series diverges. An upper bound on X is safe if 1/p, the budget, exceeds
    x0 / E[X]. A much looser one has infinite variance too, and a bias from the cap.

    Args:
        log_x0: The log of the expansion point.
        x0: The expansion point itself. Give one of the two.
        p: The stopping probability, so that E[R] = 1/p. The default is 1/budget.

    Examples:
        >>> method = jd.Cycling(jd.Fixed(x0=2.0, p=0.1))
    """

    log_x0: ArrayLike | None = None
    x0: ArrayLike | None = None
    p: ArrayLike | None = None

    def __post_init__(self) -> None:
        if (self.log_x0 is None) == (self.x0 is None):
            raise ValueError("Fixed takes exactly one of log_x0 and x0.")
        for name, wanted, holds in (
            ("log_x0", "finite", math.isfinite),
            ("x0", "finite and not zero", lambda x0: math.isfinite(x0) and x0 != 0),
            ("p", "between 0 and 1", lambda p: 0 < p < 1),
        ):
            if (value := self._constant(name)) is not None and not holds(value):
                raise ValueError(f"{name} must be {wanted}, but got {value}.")

    def planned_p(self, budget: int) -> float:
        """The p to size the padding for."""
        for_budget, given = stopping_chance(budget), self._constant("p")
        if given is None:
            return for_budget
        return given if terms_needed(given) <= _MOST_TERMS_FOR_GIVEN_P else max(given, 1e-3)

    def tune(self, target: Target, budget: int) -> Tuned:
        def fixed(value: ArrayLike | None) -> jax.Array:
            return lax.stop_gradient(jnp.asarray(value, target.sampler.dtype))

        if target.kind is not Kind.FUNCTION and (self._constant("x0") or 0) < 0:
            raise ValueError(f"x0 must be positive for {target.kind.value}, but got {self.x0}.")
        if self.x0 is None:
            sign, log_point = fixed(1), fixed(self.log_x0)
        else:
            sign = jnp.sign(fixed(self.x0)) if target.kind is Kind.FUNCTION else fixed(1)
            log_point = jnp.log(fixed(self.x0) * sign)
        p = fixed(stopping_chance(budget) if self.p is None else self.p)
        return Tuned(sign, log_point, jnp.where((p > 0) & (p < 1), p, jnp.nan), jnp.int32(0), None)

    def _constant(self, name: str) -> float | None:
        value = getattr(self, name)
        return None if value is None else concrete_scalar(name, value)


def first_nonzero_block(
    target: Target, start: jax.Array, size: int, budget: int, *, needed: ArrayLike = True
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Draws blocks from `start` until one is not all zero, or a guard is hit.

    Returns:
        The index of the next draw, and that block as a log-scale and the draws in that unit.
    """
    sampler = target.sampler.detached()

    def step(state: tuple[jax.Array, jax.Array]) -> tuple[tuple, tuple]:
        block = sampler.block(state[0], size)
        if target.kind is Kind.FUNCTION:
            largest = jnp.max(jnp.abs(block.values + block.log_weight))
            log_scale, x = jnp.log(largest), block.values / largest
        else:
            log_scale = jnp.max(block.log_weight)
            x = jnp.exp(block.log_weight - log_scale)
        is_zero = jnp.isneginf(log_scale)
        zeros = (jnp.zeros_like(log_scale), jnp.zeros_like(x))
        return (state[0] + size, is_zero), select(is_zero, zeros, (log_scale, x))

    (stop, _), (log_scale, x) = accumulate(
        lambda state: state[1] & (state[0] < default_max_draws(budget)),
        step,
        (start, jnp.asarray(needed)),
        lane_share=1 if needed is True else 1 / 16,
    )
    return stop, log_scale, x


def _best_point(total: jax.Array, squares: jax.Array) -> jax.Array:
    return jnp.where(total <= 0, 0, squares / total)


def _upper_limit(x: jax.Array, alpha: float) -> jax.Array:
    """The percentile bootstrap's upper limit for ΣX²/ΣX."""
    block_size = -(-x.size // _MOST_BOOTSTRAP_BLOCKS)
    blocks = jnp.pad(x, (0, -x.size % block_size)).reshape(-1, block_size)
    resamples = min(max(199, math.ceil(2 / alpha) - 1), 9999)
    counts = jnp.asarray(_resampling_counts(len(blocks), resamples), x.dtype)
    moments = jnp.stack([jnp.sum(blocks, axis=1), jnp.sum(blocks**2, axis=1)])
    totals, squares = jnp.matmul(moments, counts, precision="highest")
    rank = min(max(round(alpha * (resamples + 1)), 1), resamples)
    # Indexing the last of them would make XLA sort them all.
    return jnp.min(lax.top_k(_best_point(totals, squares), rank)[0])


@cache
def _resampling_counts(size: int, resamples: int) -> np.ndarray:
    """The pilot is exchangeable, so one constant matrix serves every bootstrap."""
    return np.random.default_rng(0).multinomial(size, np.full(size, 1 / size), resamples).T
