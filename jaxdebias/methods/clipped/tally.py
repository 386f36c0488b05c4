"""What a lane finds past the gate, held so that its steps can be merged in any order.

Every field is a sum or a maximum over the steps. So a pass is merged into its lanes by three
scatters, which touch no other lane and are quick to compile.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from ..._core.combination import Combination
from ..._core.tracing import PyTree
from .series import SERIES

RUNNING, ENDED, TRUNCATED = range(3)


class Sums(NamedTuple):
    """Sums of terms, each divided by its chance.

    Attributes:
        masses: For each place, the sizes of the coefficients that it was dealt.
        on_groups: For each group, the coefficient of a draw as the shifts' data, over its weight.
        on_data: The sum of those coefficients.
        on_fresh: The coefficients of the halves in the series.
        log: The terms of the log.
        values: Each of those halves' coefficients, times its weighted mean.
        third_values: The third half's weighted mean.
    """

    masses: jax.Array
    on_groups: jax.Array
    on_data: jax.Array
    on_fresh: jax.Array
    log: jax.Array
    values: PyTree
    third_values: PyTree


class Peaks(NamedTuple):
    """Numbers that only grow, from `-inf`.

    Attributes:
        scores: For each place, 1 over the winning time in its race.
        falls: -W at each point, after the last step.
        moments: log ΣX and log ΣX², over the fresh halves that count.
        log_third: The log of the third half's mean.
    """

    scores: jax.Array
    falls: jax.Array
    moments: jax.Array
    log_third: jax.Array


class Counts(NamedTuple):
    """Integers that only grow, from 0.

    Attributes:
        picks: For each place, twice the number of its draw, plus 1 for a negative coefficient.
        third_pick: The number of the third half's largest draw.
        skipped: How many fresh halves went by in the wait, the third half included.
        steps: How many went into the series.
        stage: `RUNNING`, `ENDED` or `TRUNCATED`.
    """

    picks: jax.Array
    third_pick: jax.Array
    skipped: jax.Array
    steps: jax.Array
    stage: jax.Array


class Tally(NamedTuple):
    sums: Sums
    peaks: Peaks
    counts: Counts

    @property
    def truncated(self) -> jax.Array:
        return self.counts.stage == TRUNCATED

    def reservoir(self) -> Combination:
        """The draws that stand for those of the series."""
        picks, masses = self.counts.picks, self.sums.masses
        return Combination(picks >> 1, jnp.where(picks & 1 == 1, -masses, masses))


# A lane holds each of a tally's three parts as one vector.
Packed = tuple[jax.Array, ...]


def blank(shifts: int, places: int, values: PyTree) -> Tally:
    """Arrays with the shapes of one lane's tally."""
    one, each_place = np.empty(()), np.empty(places)
    return Tally(
        Sums._make([each_place, np.empty(shifts), one, one, one, values, values]),
        Peaks._make([each_place, np.empty((SERIES, shifts)), np.empty(2), one]),
        Counts._make([each_place, one, one, one, one]),
    )


def start(like: Tally, dtype: DTypeLike) -> Packed:
    """The tally of no steps."""
    sizes = (sum(x.size for x in jax.tree.leaves(part)) for part in like)
    return tuple(map(jnp.full, sizes, (0, -jnp.inf, 0), (dtype, dtype, jnp.int32)))


def unpack(packed: Packed, like: Tally) -> Tally:
    """Splits the first axis of each part into the shapes of `like`."""

    def split(array: jax.Array, part: PyTree) -> PyTree:
        leaves, outline = jax.tree.flatten(part)
        pieces = zip(lax.split(array, [x.size for x in leaves]), leaves, strict=True)
        return jax.tree.unflatten(
            outline, [x.reshape(y.shape + array.shape[1:]) for x, y in pieces]
        )

    return Tally(*map(split, packed, like))


def merge(lanes: Packed, owners: jax.Array, found: Tally) -> Packed:
    """The lanes' tallies, with those of the slots that they own, which are on the last axis."""

    def rows(part: PyTree) -> jax.Array:
        leaves = jax.tree.leaves(part)
        return jnp.concatenate([x.reshape(-1, len(owners)).T for x in leaves], axis=1)

    options: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    sums, peaks, counts = (part.at[owners] for part in lanes)
    return (
        sums.add(rows(found.sums), **options),
        peaks.max(rows(found.peaks), **options),
        counts.max(rows(found.counts), **options),
    )
