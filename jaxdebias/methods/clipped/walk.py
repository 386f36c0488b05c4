"""One run of the head and the tail, with no derivative, and the estimates that it gives."""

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
from .head import Head, head_shape, split_head
from .series import Series, spread, swapping
from .tail import Lane, Tail, Tally, final_halves

# A draw n times the mean takes about n halves, so the series get far more room than the wait.
_MOST_BUDGETS = 2**14
# Unless told otherwise, this share of the budget stands for the tail in a gradient.
_RESERVOIR_SHARE = 1 / 8
_LEAST_PLACES = 4


class Plan(NamedTuple):
    """The static sizes: the head's groups and draws, and the tail."""

    groups: int
    head_draws: int
    tail: Tail

    @classmethod
    def of(cls, budget: int, max_draws: int | None, gradient_draws: int | None) -> "Plan":
        groups, size = head_shape(budget)
        half = groups * size // 2
        places = max(gradient_draws or int(budget * _RESERVOIR_SHARE), _LEAST_PLACES)
        max_wait = draw_limit(max_draws, budget)
        max_draws = max_draws or min(budget * _MOST_BUDGETS, MOST_DRAWS)
        return cls(groups, 2 * half, Tail(half, max_wait // half, max_draws // half, places))


class Walk(NamedTuple):
    """A finished run. A weighted mean is a combination of those of the halves.

    Attributes:
        head: The head.
        tally: What the tail found.
        head_log: The terms of the log that need no fresh half.
        on_data: The coefficient of each shift's data half in the head.
        on_third: The coefficient of the third half.
        is_cut_off: Whether the cap ended the wait for a third half. All the terms are then zero.
        for_third: A uniform that gives the third half its places in the reservoir.
        for_thinning: A uniform for the caller.
    """

    head: Head
    tally: Tally
    head_log: jax.Array
    on_data: jax.Array
    on_third: jax.Array
    is_cut_off: jax.Array
    for_third: jax.Array
    for_thinning: jax.Array

    @classmethod
    def take(cls, sampler: Sampler, draws: Draw, plan: Plan) -> "Walk":
        head = split_head(draws.log_weight, plan.groups)
        *for_lane, for_third, for_thinning = sampler.uniform((5,))
        lane = Lane(head.log_unit, head.halves, *for_lane)
        link, tally, _ = plan.tail.run(sampler, lane, head.moments)

        head_log, on_data = Series.of(
            final_halves(lane, tally.terms), lane.for_points
        ).first_terms()
        is_cut_off = link.waits > 0
        on_data = jnp.where(is_cut_off, 0, on_data + tally.terms.on_data) / plan.groups
        swaps = swapping(head.halves)
        on_third = jnp.sum(jnp.where(swaps, on_data, 0))
        on_data = jnp.where(swaps, 0, on_data)
        return cls(head, tally, head_log, on_data, on_third, is_cut_off, for_third, for_thinning)

    @property
    def draws(self) -> jax.Array:
        terms = self.tally.terms
        return (2 + terms.skipped + terms.steps) * (self.head.groups.shares.size // 2)

    def log(self) -> jax.Array:
        """The log of the mean, in the head's unit."""
        log_sum = self.tally.moments[0]
        plug_in = log_sum - jnp.log(self.draws.astype(log_sum.dtype))
        return jnp.where(self.is_cut_off, plug_in, self.head_log + self.tally.terms.log)

    def weighted_mean(self, draws: Draw) -> PyTree:
        terms = self.tally.terms
        on_head, to_third = self._centred(terms.on_fresh + self.on_third)
        return jax.tree.map(
            lambda head, third, fresh: jnp.sum(head, axis=0) + third + fresh,
            scaled(draws.values, on_head),
            scaled(terms.third_values, self.on_third + to_third),
            terms.values,
        )

    def combinations(self) -> tuple[Combination, Combination]:
        """The same weights on the head's draws, and on a few draws that stand for the tail's."""
        terms, places = self.tally.terms, self.tally.picks.size
        mass = terms.mass + jnp.abs(self.on_third)
        is_third = spread(self.for_third, places) * mass < jnp.abs(self.on_third)
        signs = jnp.sign(jnp.where(is_third, self.on_third, self.tally.scores))
        coefficients = signs * mass / places
        on_head, to_third = self._centred(jnp.sum(coefficients))
        tail = Combination(jnp.where(is_third, terms.third_picks, self.tally.picks), coefficients)
        return (
            Combination(jnp.arange(on_head.size, dtype=jnp.int32), on_head),
            tail.join(Combination(terms.third_picks[:1], to_third[None])),
        )

    def _centred(self, on_tail: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The head's coefficients, and what the third half's must gain for all to sum to 1.

        They sum to 1 on average. The difference goes to the head's plug-in estimate, or to the
        third half if the head is all zeros. That adds no bias, and cancels what h has in common.
        """
        rest = 1 - jnp.sum(self.on_data) - on_tail
        return self.head.coefficients(self.on_data, rest), jnp.where(self.head.all_zero, rest, 0)

    def result(self, target: Target, value: PyTree) -> Result:
        log_sum, concentration = self.tally.moments
        all_zero = jnp.isneginf(log_sum)
        head_ess = jnp.where(self.head.all_zero, 0, 1 / self.head.moments[1])
        return target.result(
            value,
            log_unit=self.head.log_unit,
            draws=self.draws,
            ess=jnp.where(all_zero, 0, 1 / concentration),
            all_zero=all_zero,
            status=high_variance(head_ess, self.head.groups.shares.size)
            | flag_if(self.tally.truncated, Status.TRUNCATED),
        )
