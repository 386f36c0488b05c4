"""Ends a user's loops. An adaptive solver can take for ever at a far z, where no mass is."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import DropVar, JaxprEqn, jaxpr_as_fun

from ..tracing import PyTree
from .closures import Closure
from .dependence import rewritten, wrapped

MOST_LOOP_STEPS = 10_000


def with_bounded_loops(fn: Callable[..., PyTree], user: Closure) -> Callable[..., PyTree]:
    """`fn`, which calls the user's function, with NaN from any `while_loop` that runs too long.

    Take any derivative inside `fn`, since a custom rule has loops of its own.
    """
    if not user.traced.uses("while"):
        return fn

    def call(*arguments: PyTree) -> PyTree:
        closure = Closure.of(fn, *arguments)
        return rewritten(closure.traced, _bounded)(closure.arrays, *arguments)

    return call


def _bounded(equation: JaxprEqn) -> JaxprEqn:
    # A loop under the user's own `vmap` has a condition for each lane, and is left alone.
    if equation.primitive.name != "while" or equation.params["cond_jaxpr"].out_avals[0].shape:
        return equation
    # So is one that gives no float, since no NaN could show that it was cut.
    used = [x.aval for x in equation.outvars if not isinstance(x, DropVar)]
    if not any(x.dtype in _FLOATS for x in used):  # type: ignore[attr-defined]
        return equation
    goes_on, body = (jaxpr_as_fun(equation.params[name]) for name in ("cond_jaxpr", "body_jaxpr"))
    first = equation.params["cond_nconsts"]
    second = first + equation.params["body_nconsts"]

    def loop(_: Callable, *operands: jax.Array) -> list[jax.Array]:
        count, last = lax.while_loop(
            lambda state: (state[0] < MOST_LOOP_STEPS) & goes_on(*operands[:first], *state[1])[0],
            lambda state: (state[0] + 1, list(body(*operands[first:second], *state[1]))),
            (0, list(operands[second:])),
        )
        return [
            jnp.where(count < MOST_LOOP_STEPS, x, jnp.nan) if x.dtype in _FLOATS else x
            for x in last
        ]

    return wrapped(equation, loop)


_FLOATS = (jnp.float32, jnp.float64)
