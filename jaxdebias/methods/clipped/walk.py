"""One run of the gate and the tail, with no derivative, and the estimates that it gives."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._core.arguments import MOST_DRAWS
from ..._core.combination import Combination
from ..._core.draws import Draw, Sampler
from ..._core.limits import draw_limit
from ..._core.sums import scaled
from ..._core.tracing import PyTree
from ...status import Status, flag_if
from ...targets import Result, Target, high_variance
from .gate import Gate
from .head import head_shape
from .tail import Tail
from .tally import Tally, blank

# A draw n times the mean takes about n draws, so the series get far more room than the wait.
_MOST_BUDGETS = 2**14
# This share of the budget stands for the tail in a gradient, or `gradient_draws` if that is more.
_RESERVOIR_SHARE = 1 / 8


def plan_tail(target: Target, budget: int, max_draws: int | None) -> Tail:
    """The static sizes. The head is the first two halves."""
    groups, size = head_shape(budget)
    half = groups * size // 2
    places = min(max(target.gradient_draws or 1, math.ceil(budget * _RESERVOIR_SHARE)), half)
    max_wait = draw_limit(max_draws, budget)
    max_draws = max_draws or min(budget * _MOST_BUDGETS, MOST_DRAWS)
    shapes = blank(groups, places, target.sampler.traced.output.values)
    return Tail(groups, half, max_wait // half, max_draws // half, places, shapes)


class Walk(NamedTuple):
    """A finished run. A weighted mean is a combination of those of the halves.

    Attributes:
        gate: The head as a whole.
        tally: What was found past the gate.
        is_cut_off: Whether the cap came before the first step. The estimate is then the plug-in.
        on_cheap: The coefficient of the cheap estimate.
    """

    gate: Gate
    tally: Tally
    is_cut_off: jax.Array
    on_cheap: jax.Array

    @classmethod
    def take(cls, sampler: Sampler, draws: Draw, tail: Tail) -> "Walk":
        gate = Gate.of(draws.log_weight, tail.shifts, sampler.free_uniforms()[0])
        tally = tail.run(sampler, draws.log_weight, gate)
        has_stepped = tally.counts.steps > 0
        is_cut_off = tally.truncated & ~has_stepped
        on_cheap = 1 - jnp.where(has_stepped, 1 / gate.chance, 0)
        return cls(gate, tally, is_cut_off, jnp.where(is_cut_off, 0, on_cheap))

    @property
    def fresh_halves(self) -> jax.Array:
        return self.tally.counts.skipped + self.tally.counts.steps

    @property
    def draws(self) -> jax.Array:
        return (2 + self.fresh_halves) * (self.gate.draws // 2)

    def log(self) -> jax.Array:
        """The log of the mean, in the head's unit."""
        log_sum = self._log_sum()
        plug_in = log_sum - jnp.log(self.draws.astype(log_sum.dtype))
        return jnp.where(
            self.is_cut_off, plug_in, self.on_cheap * self.gate.log() + self.tally.sums.log
        )

    def weighted_mean(self, draws: Draw) -> PyTree:
        on_head, on_third = self._centred(self.tally.sums.on_fresh)
        return jax.tree.map(
            lambda head, third, fresh: jnp.sum(head, axis=0) + third + fresh,
            scaled(draws.values, on_head),
            scaled(self.tally.sums.third_values, on_third),
            self.tally.sums.values,
        )

    def combinations(self) -> tuple[Combination, Combination]:
        """The same weights on the head's draws, and on a few draws that stand for the tail's."""
        fresh = self.tally.reservoir()
        on_head, on_third = self._centred(jnp.sum(fresh.coefficients))
        return (
            Combination(jnp.arange(on_head.size, dtype=jnp.int32), on_head),
            fresh.join(Combination(self.tally.counts.third_pick[None], on_third[None])),
        )

    def _centred(self, on_fresh: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The coefficients of the head's draws and of the third half, so that all sum to 1.

        What is missing goes to the head's plug-in estimate, or to the third half if the head is
        all zeros. On average that is the cheap estimate's part alone, so it adds no bias, and it
        cancels what h has in common.
        """
        rest = 1 - self.tally.sums.on_data - on_fresh
        on_head = self.gate.coefficients(self.tally.sums.on_groups, rest, self.on_cheap)
        return on_head, jnp.where(self.gate.all_zero, rest, 0)

    def _log_sum(self) -> jax.Array:
        return jnp.logaddexp(
            self.gate.head.log_sum(self.gate.log_unit), self.tally.peaks.moments[0]
        )

    def result(self, target: Target, value: PyTree) -> Result:
        gate, log_sum = self.gate, self._log_sum()
        concentration = gate.concentration * jnp.exp(
            2 * (gate.head.log_sum(gate.log_unit) - log_sum)
        )
        concentration += jnp.exp(self.tally.peaks.moments[1] - 2 * log_sum)
        all_zero = log_sum == -jnp.inf
        # The bounds matter only where the logs are so large that rounding swamps their difference.
        ess = jnp.clip(1 / concentration, 1, self.draws.astype(log_sum.dtype))
        return target.result(
            value,
            log_unit=gate.log_unit,
            draws=self.draws,
            ess=jnp.where(all_zero, 0, ess),
            all_zero=all_zero,
            status=high_variance(gate.ess, gate.draws)
            | flag_if(self.tally.truncated, Status.TRUNCATED),
        )
