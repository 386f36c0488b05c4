"""A loop over flat lists of arrays, and the loops that compute its derivatives.

Every array starts with an axis for each enclosing `vmap`, the outermost first. A constant that a
`vmap` does not map has the size 1 there. A step takes any number of such axes, and is traced only
once they are all known.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.interpreters import ad

from ...sharding import varying_axes

Arrays = list[jax.Array]

# Maps constants and a state to the next state and this step's terms. The first array of a state
# has a number for each lane, which is zero once the lane has ended. A step leaves that lane alone.
Step = Callable[[Arrays, Arrays], tuple[Arrays, Arrays]]


@dataclass(frozen=True, eq=False, repr=False)
class Loop:
    """A `Step`, with the types of the sums of its terms, and its JAX effects.

    With `in_unison`, every device of a `shard_map` takes as many steps as the slowest.
    """

    step: Step
    constant_count: int
    state_count: int
    total_types: list[Any]
    effects: Any
    in_unison: bool = False

    def __repr__(self) -> str:
        return "Loop"

    def split(self, operands: Sequence[Any]) -> tuple[list[Any], list[Any], list[Any]]:
        """Splits operands into the constants, the state and whatever follows."""
        end = self.constant_count + self.state_count
        constants, state = operands[: self.constant_count], operands[self.constant_count : end]
        return list(constants), list(state), list(operands[end:])

    def run(self, constants: Arrays, state: Arrays) -> tuple[Arrays, Arrays]:
        """Returns the last state and the totals."""

        def is_running(carry: tuple[Arrays, Arrays]) -> jax.Array:
            running = jnp.max(carry[0][0].astype(jnp.int32))
            axes = varying_axes(running) if self.in_unison else ()
            return (lax.psum(running, axes) if axes else running) > 0

        def add_terms(carry: tuple[Arrays, Arrays]) -> tuple[Arrays, Arrays]:
            after, terms = self.step(constants, carry[0])
            return after, [total + term for total, term in zip(carry[1], terms, strict=True)]

        zeros = [ad.zeros_like_aval(total) for total in self.total_types]
        return lax.while_loop(is_running, add_terms, (state, zeros))

    def pushforward(self, positions: Sequence[int]) -> "Loop":
        """The loop over the constants and the tangents of some, which sums the terms' tangents."""

        def step(operands: Arrays, state: Arrays) -> tuple[Arrays, Arrays]:
            constants, tangents = operands[: self.constant_count], operands[self.constant_count :]
            pairs = map(jnp.broadcast_arrays, [constants[i] for i in positions], tangents)
            moved, directions = zip(*pairs, strict=True)
            terms = self._terms_as_function(positions, constants, state)
            _, term_tangents, after = jax.jvp(terms, moved, directions, has_aux=True)
            return after, term_tangents

        return replace(self, step=step, constant_count=self.constant_count + len(positions))

    def pullback(self, positions: Sequence[int], types: list[Any], rank: int) -> "Loop":
        """The loop over the constants and the sums' cotangents, which sums the gradients of some.

        Args:
            positions: Which constants.
            types: Those of their gradients.
            rank: The number of `vmap`s so far. Each lane of a later one has a gradient of its own.
        """

        def step(operands: Arrays, state: Arrays) -> tuple[Arrays, Arrays]:
            constants, weights = operands[: self.constant_count], operands[self.constant_count :]
            later = state[0].shape[: state[0].ndim - rank]

            def in_later_lanes(x: jax.Array) -> jax.Array:
                return jnp.broadcast_to(x, later + x.shape[len(later) :])

            terms = self._terms_as_function(positions, constants, state)
            moved = [in_later_lanes(constants[i]) for i in positions]
            _, pull_back, after = jax.vjp(terms, *moved, has_aux=True)
            return after, list(pull_back(list(map(in_later_lanes, weights))))

        # Under `shard_map`, a shared parameter's gradient is summed over devices inside the step.
        count = self.constant_count + len(self.total_types)
        return replace(self, step=step, constant_count=count, total_types=types, in_unison=True)

    def _terms_as_function(
        self, positions: Sequence[int], constants: Arrays, state: Arrays
    ) -> Callable[..., tuple[Arrays, Arrays]]:
        def terms(*moved: jax.Array) -> tuple[Arrays, Arrays]:
            replaced = dict(zip(positions, moved, strict=True))
            after, terms = self.step([replaced.get(i, x) for i, x in enumerate(constants)], state)
            return terms, after

        return terms
