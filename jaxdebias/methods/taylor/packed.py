"""The series of a log or a reciprocal, for a whole batch in one flat array.

R is known before any draw is made, and its sum over a batch is close to its mean. So the lanes'
draws are laid end to end, in blocks, and each lane is padded only to a whole block. A pass takes
as many lanes as it has room for.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..._core.devices import pass_width
from ..._core.draws import Sampler
from ..._core.jaxprs.loops import Lanes, Slots, in_passes, only_if, take
from ..._core.sums import Sums
from ..._core.tracing import PyTree
from .products import Alternating, Coefficients, Runs
from .tuning import Tuned

# A pass has room for between these multiples of the draws that the batch is planned to take. A
# pilot that lowers p makes it take more.
_LEAST_ROOM, _MOST_ROOM = 0.5, 4
# A block shares one copy of its lane's data. It has this many draws, or this share of E[R].
_LEAST_BLOCK, _BLOCK_SHARE = 4, 1 / 16


class Lane(NamedTuple):
    """The number of the first draw, R, log x0 and p."""

    first: jax.Array
    terms: jax.Array
    log_point: jax.Array
    p: jax.Array


@dataclass(frozen=True, eq=False)
class Packed:
    """Sums `products` for lanes whose R is at most `max_terms`, and about `expected` on average."""

    products: Callable[[jax.Array, Runs, Coefficients], jax.Array]
    coefficients: Alternating
    max_terms: int
    expected: float

    @property
    def block(self) -> int:
        return max(
            min(_LEAST_BLOCK, math.ceil(self.expected / 2)), int(self.expected * _BLOCK_SHARE)
        )

    def run(
        self, sampler: Sampler, tuned: Tuned, terms: jax.Array
    ) -> tuple[jax.Array, jax.Array, Sums]:
        """The series from k = 1 on, the sum of Y², and the draws' sums."""
        lane = Lane(tuned.draws, terms, tuned.log_point, tuned.p)
        like = jax.ShapeDtypeStruct((5,), sampler.dtype)
        _, found = in_passes(self._one_pass, (sampler, lane), -(-terms // self.block), like)
        spread, log_scale, weight, squares = lax.stop_gradient(found[1:])
        return found[0], spread, Sums(terms.astype(weight.dtype), log_scale, weight, (), squares)

    def _one_pass(
        self, lanes: Lanes, constants: tuple[Sampler, Lane], wanted: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        (sampler, lane), size = constants, self.block
        planned, longest = lanes.size * (self.expected / size + 1 / 2), -(-self.max_terms // size)
        width = pass_width(
            sampler.traced,
            size * lanes.groups,
            least=_LEAST_ROOM * planned,
            most=_MOST_ROOM * planned,
        )
        slots = Slots.share_out(wanted, max(width, longest))
        is_served = slots.granted == wanted
        counts = slots.is_busy & take(is_served, slots.owners)
        lane = jax.tree.map(lambda x: lanes.take(x, slots.owners), lane)

        def draw(sampler: Sampler, start: jax.Array, stop: jax.Array, counts: jax.Array) -> PyTree:
            def block() -> jax.Array:
                return sampler.block(start, size, stop=stop).log_weight

            # A few lanes need room for the longest, but should not pay for filling it.
            return block() if longest <= 2 * width else only_if(counts, block, lane_share=0)

        start, stop = lane.first + slots.offsets * size, lane.first + lane.terms
        logs = lanes.map(draw, slots.owners, sampler, start, stop, counts)
        offsets = slots.offsets[:, None] * size + jnp.arange(size, dtype=jnp.int32)
        runs = Runs(
            offsets.ravel(), jnp.repeat(jnp.where(counts, lane.terms, 0), size), self.max_terms
        )
        is_draw = runs.is_draw.reshape(logs.shape)
        y = jnp.expm1(jnp.where(is_draw, logs - lane.log_point[:, None], 0))
        # 1 / P(R ≥ k) is folded into the products, where it cannot overflow on its own.
        survival = jnp.where(counts, 1 - lane.p, 1)[:, None]
        terms = self.products((y / survival).ravel(), runs, self.coefficients).reshape(y.shape)

        logs = jnp.where(is_draw, lax.stop_gradient(logs), -jnp.inf)
        peaks = jnp.full(lanes.size, -jnp.inf, logs.dtype).at[slots.owners].max(jnp.max(logs, 1))
        peaks = jnp.where(peaks == -jnp.inf, 0, peaks)
        x = jnp.exp(logs - take(peaks, slots.owners)[:, None])
        parts = terms * survival, lax.stop_gradient(y) ** 2, jnp.zeros_like(x), x, x**2
        found = lanes.add_up(jnp.stack([jnp.sum(part, 1) for part in parts], 1), slots.owners)
        return jnp.where(is_served, 0, wanted), found.at[:, 2].set(peaks)
