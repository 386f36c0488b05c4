"""The tail: the series go on over fresh halves, under Russian roulette with one ticket.

If a shift is thin, the lane first waits for a *third half*: the first fresh one that is not zero.

The tail is never replayed for a gradient. It keeps a reservoir of draws instead: each place goes
to a half with a chance in proportion to the size of its coefficient, by an exponential race, and
to one of that half's draws in proportion to its weight.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._core.combination import systematic
from ..._core.draws import Sampler
from ..._core.keys import numbered_keys
from ..._core.lookahead import Progress, run_ahead
from ..._core.sums import scaled
from ..._core.tracing import PyTree
from .head import Halves, Pool, pooled
from .series import Series, spread, with_third_half

# After the first step, the chance of going on is at most this many times the remaining mass.
_ROULETTE = 0.75
# A lane asks for one step more, and one for each time that it has taken this many.
_CAUTION = 4


class Lane(NamedTuple):
    """The constants of one estimate, with its uniforms: for the roulette, points and picks."""

    log_unit: jax.Array
    halves: Halves
    ticket: jax.Array
    for_points: jax.Array
    for_picks: jax.Array


class Link(NamedTuple):
    """Products over fresh halves: W at each point, and 1 until the wait for a third half ends."""

    products: jax.Array
    waits: jax.Array


class Terms(NamedTuple):
    """Sums over the fresh halves that count.

    Attributes:
        steps: How many went into the series.
        skipped: How many went by in the wait, the third half included.
        log: The terms of the log.
        on_data: The terms of each shift's weight on its data.
        on_fresh: The halves' coefficients.
        mass: The sizes of those.
        values: Each one's coefficient times its weighted mean.
        log_third: The log of the third half's mean.
        third_values: Its weighted mean.
        third_picks: The numbers of some of its draws, chosen by weight.
    """

    steps: jax.Array
    skipped: jax.Array
    log: jax.Array
    on_data: jax.Array
    on_fresh: jax.Array
    mass: jax.Array
    values: PyTree
    log_third: jax.Array
    third_values: PyTree
    third_picks: jax.Array


class Tally(NamedTuple):
    """What the tail has found.

    Attributes:
        terms: The sums.
        moments: log ΣX and ΣX² / (ΣX)², over all the draws that count.
        scores: The best score so far for each place of the reservoir, with its coefficient's sign.
        picks: The numbers of the draws that hold those places.
        truncated: Whether the cap stopped it.
    """

    terms: Terms
    moments: jax.Array
    scores: jax.Array
    picks: jax.Array
    truncated: jax.Array


class _Notes(NamedTuple):
    lane: Lane
    series: Series
    waited: jax.Array
    number: jax.Array
    step: jax.Array
    log_mean: jax.Array
    moments: jax.Array
    values: PyTree
    picks: jax.Array
    race: jax.Array


def final_halves(lane: Lane, terms: Terms) -> Halves:
    return with_third_half(lane.halves, terms.log_third, terms.skipped == 1)


@dataclass(frozen=True)
class Tail:
    """Halves of `half` draws, numbered from 2 up to a cap, and a reservoir of `places` draws."""

    half: int
    max_wait: int
    max_halves: int
    places: int

    @property
    def least_slots(self) -> int:
        return min(max(256 // self.half, 2), 16)

    def run(self, sampler: Sampler, lane: Lane, moments: jax.Array) -> Progress:
        waits = jnp.any(lane.halves.is_thin)
        series = Series.of(lane.halves, lane.for_points)
        goes_on = waits | (lane.ticket <= series.first_chance())
        goes_on &= ~jnp.isnan(lane.log_unit)
        has_room = self.max_halves > 2
        zero, count = jnp.zeros_like(lane.ticket), jnp.int32(0)
        values = jax.tree.map(
            lambda x: jnp.zeros(x.shape, zero.dtype), sampler.traced.output.values
        )
        picks = jnp.zeros(self.places, jnp.int32)
        on_data = jnp.zeros_like(series.span)
        terms = Terms(count, count, zero, on_data, zero, zero, values, zero, values, picks)
        scores = jnp.zeros(self.places, zero.dtype)
        start = Progress(
            Link(jnp.ones_like(series.masses), waits.astype(zero.dtype)),
            Tally(terms, moments, scores, picks, goes_on & (not has_room)),
            (goes_on & has_room).astype(jnp.int32),
        )
        return run_ahead(self, sampler, lane, start)

    def draw(
        self, sampler: Sampler, lane: Lane, start: Progress, offset: jax.Array
    ) -> tuple[Link, _Notes]:
        so_far = start.tally.terms
        number = 2 + so_far.skipped + so_far.steps + offset
        draws = sampler.block(number * self.half, self.half)
        pool = Pool.of(draws.log_weight - lane.log_unit)
        log_mean = pool.log_sum - math.log(self.half)
        series = Series.of(final_halves(lane, so_far), lane.for_points)
        waited = start.link.waits > 0
        # Negative numbers are not those of draws, and -1 is the method's own key.
        race = jax.random.uniform(numbered_keys(sampler.stream, -number), dtype=log_mean.dtype)
        notes = _Notes(
            lane,
            series,
            waited,
            number,
            so_far.steps + offset + 1,
            log_mean,
            jnp.stack([pool.log_sum, jnp.sum(pool.shares**2)]),
            jax.tree.map(lambda x: jnp.sum(x, axis=0), scaled(draws.values, pool.shares)),
            number * self.half + systematic(pool.shares, self.places, lane.for_picks),
            race,
        )
        factors = jnp.where(waited, 1, 1 - series.clipped(log_mean))
        waits = jnp.isneginf(log_mean) | (number >= self.max_wait)
        return Link(factors, waits.astype(factors.dtype)), notes

    def chain(self, earlier: Link, later: Link) -> Link:
        return jax.tree.map(jnp.multiply, earlier, later)

    def settle(self, notes: _Notes, link: Link) -> tuple[Tally, jax.Array]:
        lane, series, step = notes.lane, notes.series, notes.step.astype(notes.race.dtype)
        first = jnp.where(jnp.any(lane.halves.is_thin), 1, series.first_chance())
        chance = jnp.minimum(first, _ROULETTE * series.mass(link.products))
        chance = jnp.where(notes.step == 1, first, chance)
        limit = jnp.where(notes.waited, self.max_wait, self.max_halves)
        has_room = notes.number < limit
        steps = has_room & ~notes.waited & (lane.ticket <= chance)
        skips = has_room & (link.waits > 0)
        is_third = skips & ~jnp.isneginf(notes.log_mean)

        log, on_data, on_fresh = scaled(
            series.terms(step, link.products, notes.log_mean), 1 / chance
        )
        found = log, on_data, on_fresh, jnp.abs(on_fresh), scaled(notes.values, on_fresh)
        terms = Terms(
            steps.astype(jnp.int32),
            skips.astype(jnp.int32),
            *_only_if(steps, found),
            *_only_if(is_third, (notes.log_mean, notes.values, notes.picks)),
        )
        scores = terms.on_fresh / -jnp.log(spread(notes.race, self.places))

        left = series.mass(link.products * (1 - series.clipped(notes.log_mean)))
        goes_on = notes.waited | (steps & (lane.ticket <= _ROULETTE * left))
        still_waits = (link.waits > 0) & ~is_third
        # The number of steps has a heavy tail, so a long run is likely to go on for long.
        guess = 1 + jnp.where(still_waits, notes.number, notes.step) // _CAUTION

        moments = jnp.where(steps | skips, notes.moments, jnp.array([-jnp.inf, 0], step.dtype))
        truncated = still_waits & (notes.number + 1 >= limit)
        truncated |= goes_on & (steps | is_third) & (notes.number + 1 >= self.max_halves)
        tally = Tally(terms, moments, scores, notes.picks, truncated)
        return tally, jnp.where(goes_on & ~truncated, guess, 0)

    def merge(self, earlier: Tally, later: Tally) -> Tally:
        wins = jnp.abs(later.scores) > jnp.abs(earlier.scores)
        return Tally(
            jax.tree.map(jnp.add, earlier.terms, later.terms),
            pooled(earlier.moments, later.moments),
            jnp.where(wins, later.scores, earlier.scores),
            jnp.where(wins, later.picks, earlier.picks),
            earlier.truncated | later.truncated,
        )


def _only_if(condition: jax.Array, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.where(condition, x, 0), tree)
