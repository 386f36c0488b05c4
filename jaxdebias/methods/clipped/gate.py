"""The gate: every lane gets a cheap estimate from its head, and only some get the rest.

With a chance g that grows with the unevenness of the head, the estimate is

    cheap + 1{ticket ≤ g} (clipped - cheap) / g.

Any cheap estimate leaves that unbiased. This one follows what the shifts would give, to second
order, so little is divided by g. Set the head's groups evenly round a circle, and let r be the
squared distance from its centre to the centre of their weights. That is about the mean over shifts
of ((Z - T) / (Z + T))², and the cheap log is the plug-in plus r/2.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .head import Pool

# g is these multiples of r, and of 1/ESS - 1/n, which is about the mean of r.
_FOR_IMBALANCE, _FOR_VARIANCE = 3.0, 1.5
# The least g, unless the draws are equal. Rounding errors are divided by it too.
_LEAST_CHANCE = 2**-10


class Gate(NamedTuple):
    """The head's draws as a whole.

    Attributes:
        head: Their pool.
        concentration: 1/ESS, or 0.
        imbalance: r.
        tilts: The derivative of r/2 in the log of a draw of each group, over that draw's share.
        chance: g.
        ticket: The uniform of the gate, and of the roulette after it.
    """

    head: Pool
    concentration: jax.Array
    imbalance: jax.Array
    tilts: jax.Array
    chance: jax.Array
    ticket: jax.Array

    @classmethod
    def of(cls, log_weights: jax.Array, groups: int, ticket: jax.Array) -> "Gate":
        head, count = Pool.of(log_weights), log_weights.size
        concentration = head.concentration()
        angles = 2 * np.pi * np.arange(count) / groups
        circle = jnp.asarray(np.stack([np.cos(angles), np.sin(angles)]), head.sizes.dtype)
        x, y = jnp.dot(circle, head.sizes, precision="highest") / head.total
        imbalance = x**2 + y**2
        tilts = x * circle[0, :groups] + y * circle[1, :groups] - imbalance

        chance = _FOR_IMBALANCE * imbalance + _FOR_VARIANCE * (concentration - 1 / count)
        # Zeros have no cheap estimate, and equal draws leave nothing to correct.
        chance = jnp.where(head.log_peak == -jnp.inf, 1, jnp.clip(chance, _LEAST_CHANCE, 1))
        chance = jnp.where(head.total < count, chance, 0)
        return cls(head, concentration, imbalance, tilts, chance, ticket)

    @property
    def draws(self) -> int:
        return self.head.sizes.size

    @property
    def is_open(self) -> jax.Array:
        return self.ticket <= self.chance

    @property
    def all_zero(self) -> jax.Array:
        return self.head.log_peak == -jnp.inf

    @property
    def log_unit(self) -> jax.Array:
        """What the lane's other logs are relative to."""
        return jnp.where(self.all_zero, 0, self.head.log_peak)

    @property
    def ess(self) -> jax.Array:
        return jnp.where(self.all_zero, 0, 1 / self.concentration)

    def log(self) -> jax.Array:
        """The cheap estimate of the log. It is finite even for zeros, where g is 1."""
        return jnp.log(self.head.total) - math.log(self.draws) + self.imbalance / 2

    def coefficients(
        self, on_groups: jax.Array, on_plug_in: jax.Array, on_tilts: jax.Array
    ) -> jax.Array:
        """Each draw's part in a weighted mean. With 0, 1 and 1, that is the cheap estimate."""
        on_groups += (on_plug_in + on_tilts * self.tilts) / self.head.total
        # A product repeats them for each draw several times as fast as `jnp.tile` does on a CPU.
        repeat = np.tile(
            np.eye(on_groups.size, dtype=on_groups.dtype), self.draws // on_groups.size
        )
        return self.head.sizes * jnp.dot(on_groups, repeat, precision="highest")
