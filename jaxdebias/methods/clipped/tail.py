"""What a lane gets past the gate: its shifts, and their series over fresh halves.

The series go on under Russian roulette, with the gate's ticket. If a shift is thin, the lane first
waits for a *third half*: the first fresh one that is not zero.

All of it is worked out in slots, each of which is one fresh half of one lane, so a lane that is
not chosen pays nothing. Halves are drawn before they are known to count: a lane gets more slots as
it runs longer, and as others end. Arrays have the slots on their last axis, along which a CPU's
vector instructions then run. Nothing here has a derivative.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..._core.devices import pass_width
from ..._core.draws import Sampler
from ..._core.jaxprs.loops import Lanes, Slots, in_passes, take
from ..._core.tracing import PyTree
from . import tally
from .fresh import Fresh, draw_half
from .gate import Gate
from .head import Shifts, in_groups
from .series import Series
from .tally import Counts, Packed, Peaks, Sums, Tally

# After the first step, the chance of going on is at most this many times the remaining mass.
_ROULETTE = 0.75
# A lane asks for up to this many steps on the strength of its ticket.
_MOST_GUESSED = 8
# It asks for at least one step more, and one for each time that it has taken this many.
_CAUTION = 4
# Slots for each lane. More make fewer passes where draws are uneven, and dearer ones where not.
_FEWEST_SLOTS, _MOST_SLOTS = 1 / 8, 4
# A sampler that reads this many shared numbers, as a network does, is dear to call, and gets more.
_MANY_NUMBERS, _SLOTS_FOR_NETWORKS = 10_000, 0.6


class Lane(NamedTuple):
    """The head's log-weights, their unit, g, and the lane's two uniforms."""

    log_weights: jax.Array
    log_unit: jax.Array
    gate: jax.Array
    uniforms: jax.Array


@dataclass(frozen=True, eq=False)
class Tail:
    """Halves of `half` draws, numbered from 2 up to a cap, and a reservoir of `places` draws.

    `blank` has the shapes of a lane's tally.
    """

    shifts: int
    half: int
    max_wait: int
    max_halves: int
    places: int
    blank: Tally

    def run(self, sampler: Sampler, log_weights: jax.Array, gate: Gate) -> Tally:
        lane = Lane(log_weights, gate.log_unit, gate.chance, sampler.free_uniforms())
        # The lower the ticket, the longer the lane is likely to run.
        guess = jnp.clip(jnp.sqrt(gate.chance / gate.ticket), 1, _MOST_GUESSED)
        # Very uneven draws often start with a wait, which one half ends.
        wanted = jnp.where(gate.is_open, jnp.where(gate.chance == 1, 1, guess), 0)
        start = wanted.astype(jnp.int32), tally.start(self.blank, sampler.dtype)
        (_, last), _ = in_passes(self._one_pass, lax.stop_gradient((sampler, lane)), start)
        return tally.unpack(last, self.blank)

    def _slot_count(self, lanes: Lanes, sampler: Sampler) -> int:
        shared = sum(x.size for x in sampler.closure if lanes.is_shared(x))
        share = _FEWEST_SLOTS if shared < _MANY_NUMBERS else _SLOTS_FOR_NETWORKS
        few = math.ceil(min(max(256 // self.half, 2), 16) / lanes.groups)
        return pass_width(
            sampler.traced,
            self.half * lanes.groups,
            least=max(share * lanes.size, few),
            most=_MOST_SLOTS * lanes.size,
        )

    def _one_pass(
        self, lanes: Lanes, constants: tuple[Sampler, Lane], state: tuple[jax.Array, Packed]
    ) -> tuple[PyTree, PyTree]:
        """The state is how many halves each lane asks for, and its tally."""
        (sampler, lane), (wanted, tallies) = constants, state
        slots = Slots.share_out(wanted, self._slot_count(lanes, sampler), fill=True)
        lane = jax.tree.map(lambda x: lanes.take(x, slots.owners).T, lane)
        before = tally.unpack(tuple(take(x, slots.owners).T for x in tallies), self.blank)
        number = 2 + before.counts.skipped + before.counts.steps + slots.offsets
        drawn = lanes.map(partial(draw_half, self.half), slots.owners, sampler, number)
        draws, uniforms = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), drawn)
        fresh = Fresh.of(draws, uniforms, number, lane.log_unit, self.places)
        tallies = tally.merge(
            tallies, slots.owners, self._steps(slots, lane, before, number, fresh)
        )

        counts = tally.unpack(tuple(x.T for x in tallies), self.blank).counts
        # The number of steps has a heavy tail, so a long run is likely to go on for long.
        guess = jnp.maximum(wanted, 1 + (counts.steps + counts.skipped) // _CAUTION)
        return (jnp.where((counts.stage == tally.RUNNING) & (wanted > 0), guess, 0), tallies), ()

    def _steps(
        self, slots: Slots, lane: Lane, before: Tally, number: jax.Array, fresh: Fresh
    ) -> Tally:
        """The tally of each slot."""
        (ticket, for_points), peaks = lane.uniforms, before.peaks
        shifts = Shifts.of(lane.log_weights - lane.log_unit, self.shifts)
        raised = jnp.where(shifts.is_thin, peaks.log_third, -jnp.inf)
        series = Series.of(jnp.maximum(shifts.log_point, raised), shifts.log_data, for_points)
        clipped = series.clipped(fresh.log_mean)
        start = jnp.minimum(-peaks.falls, 1), peaks.moments
        products, moments = slots.before(_chain, (1, -jnp.inf), start, (1 - clipped, fresh.moments))
        after, step = products * (1 - clipped), before.counts.steps + slots.offsets + 1

        # Which slots count. The third half moves the points, so the series wait for the next pass.
        waits = jnp.any(shifts.is_thin, axis=0) & (peaks.log_third == -jnp.inf)
        chance = jnp.minimum(lane.gate, jnp.where(step == 1, 1, _ROULETTE * series.left(products)))
        is_wanted = slots.is_busy & jnp.where(waits, moments[0] == -jnp.inf, ticket <= chance)
        truncated = is_wanted & (number >= jnp.where(waits, self.max_wait, self.max_halves))
        counts = is_wanted & ~truncated
        skips, steps = counts & waits, counts & ~waits
        is_third = skips & (fresh.log_mean != -jnp.inf)
        ends = slots.is_busy & ~waits & ~(steps & (ticket <= _ROULETTE * series.left(after)))

        log, on_data, on_fresh = jax.tree.map(
            lambda first, own: _only_if(steps, (jnp.where(step == 1, first, 0) + own) / chance),
            series.first_terms(),
            series.step(step.astype(chance.dtype), products, clipped),
        )
        masses = _only_if(steps, fresh.shares * jnp.abs(on_fresh))
        scores = masses / fresh.times
        leads = scores > slots.before(jnp.maximum, 0, jnp.maximum(peaks.scores, 0), scores)
        # Z or T is at least the largest draw's part of a half, unless the head is all zeros.
        on_mean = _only_if(shifts.log_data > -jnp.inf, on_data * jnp.exp(-series.log_top))
        return Tally(
            Sums(
                masses=masses,
                on_groups=in_groups(_only_if(steps, on_mean)) / self.half,
                on_data=_only_if(steps, jnp.sum(on_mean * jnp.exp(shifts.log_data), axis=0)),
                on_fresh=on_fresh,
                log=log,
                values=_only_if(steps, jax.tree.map(lambda x: x * on_fresh, fresh.values)),
                third_values=_only_if(is_third, fresh.values),
            ),
            Peaks(
                scores=scores,
                falls=jnp.where(steps, -after, -jnp.inf),
                moments=jnp.where(counts, jnp.logaddexp(moments, fresh.moments), -jnp.inf),
                log_third=jnp.where(is_third, fresh.log_mean, -jnp.inf),
            ),
            Counts(
                # A draw that takes a place has a higher number than the one that held it.
                picks=_only_if(leads, 2 * fresh.picks + (on_fresh < 0).astype(jnp.int32)),
                third_pick=_only_if(is_third, fresh.largest),
                skipped=_only_if(skips, number - 1),
                steps=_only_if(steps, step),
                stage=jnp.where(truncated, tally.TRUNCATED, _only_if(ends, jnp.int32(tally.ENDED))),
            ),
        )


def _chain(earlier: PyTree, later: PyTree) -> PyTree:
    return earlier[0] * later[0], jnp.logaddexp(earlier[1], later[1])


def _only_if(condition: jax.Array, tree: PyTree) -> PyTree:
    """`tree`, or zeros. A slot that does not count may hold NaN."""
    return jax.tree.map(lambda x: jnp.where(condition, x, 0), tree)
