"""Loops of random length that can be differentiated, and that batch without waste.

An unbiased estimator runs for a random number of steps. `lax.while_loop` can do that, but it has
no reverse mode, and under `vmap` every lane pays for the longest. A bounded `lax.scan` has
reverse mode, but pays for its bound in time and memory.

The loops here need less than either offers: their state only steers, and their result is a sum.
The derivative of a sum is the sum of the derivatives in any order, so reverse mode can replay
the loop forwards and store nothing. `primitive.py` gives JAX those rules, and `lanes.py` makes
one batch of all the enclosing `vmap`s, of which a pass steps only lanes that are still running.
Neither the size of a pass nor the other lanes change a result, beyond rounding.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from ...devices import pass_width
from ...sharding import vary_over, varying_axes
from ...tracing import PyTree
from ..closures import Closure, trace
from .lanes import Lanes, in_flat_batches, take
from .loop import Arrays, Loop
from .packing import pack, unpack
from .primitive import accumulate_p
from .slots import Slots, repeat, running, shifted

__all__ = [
    "Lanes",
    "Slots",
    "accumulate",
    "in_passes",
    "only_if",
    "repeat",
    "running",
    "shifted",
    "take",
]

State = TypeVar("State")

# With fewer slots than this, a step costs its overhead whatever its width.
_LEAST_SLOTS = 8


def accumulate(
    keep_going: Callable[[State], jax.Array],
    step: Callable[[State], tuple[State, PyTree]],
    state: State,
    *,
    lane_share: float = 1 / 4,
) -> tuple[State, PyTree]:
    """Sums the terms of `state, term = step(state)` while `keep_going(state)`.

    The sum can be differentiated, to any order and in either mode, with respect to whatever
    `step` closes over. The state carries no derivative.

    Args:
        keep_going: Says whether to take another step.
        step: Returns the next state, and a pytree of floating-point terms.
        state: The first state, a pytree of numeric or boolean arrays.
        lane_share: The least share of the lanes to step at once. Make it small if few lanes
            run for long. It changes the speed, not the result.

    Returns:
        The last state, and the sum of the terms.
    """

    def body(packed: Arrays) -> tuple[Arrays, PyTree]:
        after, term = step(unpack(packed, state))
        after = jax.tree.map(jnp.asarray, lax.stop_gradient(after))
        _check_same_types(state, after)
        return vary_over(axes, ([keep_going(after), *pack(after)], term))

    state = jax.tree.map(jnp.asarray, lax.stop_gradient(state))
    axes = varying_axes(state)
    while True:
        start = vary_over(axes, [jnp.asarray(keep_going(state)), *pack(state)])
        traced, closure = trace(body, start[1:])
        # Inside `shard_map`, what the step closes over can widen the type of the state.
        if axes == (axes := varying_axes((start, closure))):
            break

    one_each = partial(_step_some_lanes, lane_share)
    last, total = in_passes(one_each, Closure(traced, closure), start, traced.output[1])
    return unpack(last[1:], state), total


def only_if(condition: jax.Array, fn: Callable[[], PyTree], *, lane_share: float) -> PyTree:
    """`fn()` if `condition` holds, else zeros. Under `vmap`, only the lanes that need it pay."""
    _, result = accumulate(
        lambda pending: pending, lambda pending: (~pending, fn()), condition, lane_share=lane_share
    )
    return result


def in_passes(
    one_pass: Callable[[Lanes, PyTree, State], tuple[State, PyTree]],
    constants: PyTree,
    state: State,
    like: PyTree = (),
) -> tuple[State, PyTree]:
    """As `accumulate`, for one lane of a loop whose step is written for the whole batch.

    Args:
        one_pass: Maps the `Lanes`, their constants and their states to the next states and the
            terms. Those have an axis of lanes first. It may close over no traced value.
        constants: This lane's. The loop has the effects of any part that holds a `traced` function.
        state: Its first state, whose first array is a scalar: zero or false once it has ended.
        like: The shapes and dtypes of its terms.
    """

    def step(lanes: Lanes, arrays: Arrays, before: Arrays) -> tuple[Arrays, Arrays]:
        inputs = jax.tree.unflatten(outline, arrays + before)
        with jax.numpy_rank_promotion("allow"):
            after, terms = vary_over(axes, one_pass(lanes, *inputs))
        return jax.tree.leaves(lax.stop_gradient(after)), jax.tree.leaves(terms)

    axes = varying_axes((constants, state))
    state = vary_over(axes, lax.stop_gradient(state))
    operands, outline = jax.tree.flatten((constants, state))
    count = len(jax.tree.leaves(state))
    zeros = [vary_over(axes, jnp.zeros(x.shape, x.dtype)) for x in jax.tree.leaves(like)]
    parts = jax.tree.leaves(constants, is_leaf=_is_function)
    loop = Loop(
        partial(in_flat_batches, step, bool(zeros)),
        len(operands) - count,
        count,
        list(map(jax.typeof, zeros)),
        frozenset().union(*(x.traced.jaxpr.effects for x in parts if _is_function(x))),
    )
    results = accumulate_p.bind(*operands, loop=loop, tangents_of=())
    return jax.tree.unflatten(jax.tree.structure((state, like)), results)


def _is_function(part: PyTree) -> bool:
    return hasattr(part, "traced")


def _step_some_lanes(
    lane_share: float, lanes: Lanes, step: Closure, before: Arrays
) -> tuple[Arrays, PyTree]:
    """The lanes are dealt to the slots in turn, and each slot steps the first of its own that runs.

    Picking from all the running lanes would balance the slots better, at more cost than it saves.
    """
    if not lanes.shape:
        goes_on, *state = (x[0] for x in before)
        stepped, terms = step(state)
        after = [jnp.where(goes_on, new, old) for new, old in zip(stepped, before, strict=True)]
        return after, jax.tree.map(lambda term: jnp.where(goes_on, term, 0)[None], terms)

    count = lanes.size
    least = min(max(count * lane_share, math.ceil(_LEAST_SLOTS / lanes.groups)), count)
    slots = pass_width(step.traced, lanes.groups, least=least, most=count)
    numbers = jnp.where(before[0], lax.iota(jnp.int32, count), count)
    dealt = jnp.pad(numbers, (0, -count % slots), constant_values=count).reshape(-1, slots)
    chosen = jnp.min(dealt, axis=0)
    # An idle slot repeats another's lane, and its result is dropped. A finished lane is never
    # stepped, so a draw that does not count cannot put a NaN into a gradient.
    sources = jnp.where(chosen < count, chosen, jnp.min(chosen))
    stepped, terms = lanes.map(
        Closure.__call__, sources, step, [take(x, sources) for x in before[1:]]
    )

    def place(old: jax.Array, new: jax.Array) -> jax.Array:
        return old.at[chosen].set(new, mode="drop", wrap_negative_indices=False)

    after = [place(old, new) for old, new in zip(before, stepped, strict=True)]
    return after, jax.tree.map(lambda term: lanes.add_up(term, chosen), terms)


def _check_same_types(before: PyTree, after: PyTree) -> None:
    """Packing would otherwise reinterpret a changed type's bits."""
    first, second = (
        jax.tree.map(lambda x: f"{x.dtype}{list(x.shape)}", tree) for tree in (before, after)
    )
    if first != second:
        raise TypeError(f"A step must keep the state's types, but {first} became {second}.")
