"""The JAX primitive behind `accumulate`, with its rules for derivatives and batching.

With `tangents_of=()` the operands are a loop's constants and state, and the results are its last
state and its sums. Otherwise the operands end with the tangents of the constants at those
positions, and the results are the tangents of the sums. That linear form keeps the original
step, so that it can become either a pushforward or a pullback once the mode is known.

A `vmap` only adds an axis to every operand, so the step sees all the enclosing ones at once.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive, unmapped_aval
from jax.interpreters import ad, batching, mlir

from ...sharding import row_sharding, shard_rows
from .loop import Arrays, Loop

Positions = tuple[int, ...]

accumulate_p = Primitive("accumulate")
accumulate_p.multiple_results = True


def _as_plain_loop(
    operands: Sequence[Any], loop: Loop, tangents_of: Positions
) -> tuple[Loop, Arrays, Arrays]:
    constants, state, tangents = loop.split(list(map(jnp.asarray, operands)))
    if tangents_of:
        loop = loop.pushforward(tangents_of)
    return loop, constants + tangents, state


def _run(*operands: jax.Array, loop: Loop, tangents_of: Positions) -> Arrays:
    plain, constants, state = _as_plain_loop(operands, loop, tangents_of)
    state, totals = plain.run(constants, state)
    return totals if tangents_of else state + totals


def _abstract_eval(*operands: Any, loop: Loop, tangents_of: Positions) -> tuple[list[Any], Any]:
    state = [] if tangents_of else loop.split(operands)[1]
    return state + loop.total_types, loop.effects


def _jvp(
    primals: Arrays, tangents: Sequence[Any], *, loop: Loop, tangents_of: Positions
) -> tuple[Arrays, list[Any]]:
    results = accumulate_p.bind(*primals, loop=loop, tangents_of=tangents_of)
    result_tangents = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    constant_tangents, _, linear_tangents = loop.split(tangents)
    moved = {
        position: tangent
        for position, tangent in enumerate(constant_tangents + linear_tangents)
        if not isinstance(tangent, ad.Zero)
    }
    if moved and loop.total_types:
        plain, constants, state = _as_plain_loop(primals, loop, tangents_of)
        result_tangents[-len(loop.total_types) :] = accumulate_p.bind(
            *constants, *state, *moved.values(), loop=plain, tangents_of=tuple(moved)
        )
    return results, result_tangents


def _transpose(
    cotangents: Sequence[Any], *operands: Any, loop: Loop, tangents_of: Positions
) -> Sequence[jax.Array | None]:
    if not tangents_of:
        raise NotImplementedError("An estimator's gradient cannot be transposed. Use jax.jvp.")
    if all(isinstance(cotangent, ad.Zero) for cotangent in cotangents):
        return [None] * len(operands)
    constants, state, tangents = loop.split(operands)
    wanted = [ad.is_undefined_primal(tangent) for tangent in tangents]
    positions = [position for position, want in zip(tangents_of, wanted, strict=True) if want]
    weights = [ad.instantiate_zeros(cotangent) for cotangent in cotangents]
    types = [jax.typeof(constants[i]).to_tangent_aval() for i in positions]
    pullback = loop.pullback(positions, types, state[0].ndim)
    results = accumulate_p.bind(*constants, *weights, *state, loop=pullback, tangents_of=())
    gradients = iter(results[pullback.state_count :])
    return [None] * len(constants + state) + [next(gradients) if want else None for want in wanted]


def _batch(
    operands: Arrays, axes: Sequence[int | None], *, loop: Loop, tangents_of: Positions
) -> tuple[Arrays, list[int]]:
    mapped = next(
        jnp.moveaxis(x, a, 0) for x, a in zip(operands, axes, strict=True) if a is not None
    )
    lanes, mesh_axes = mapped.shape[0], row_sharding(mapped)
    constant_axes, _, tangent_axes = loop.split(axes)
    is_batched = [axis is not None for axis in constant_axes]
    for position, axis in zip(tangents_of, tangent_axes, strict=True):
        is_batched[position] |= axis is not None
    # A tangent must be shaped like its constant, so either brings the other into the batch.
    needs_lanes = is_batched + [True] * loop.state_count + [is_batched[i] for i in tangents_of]
    operands = [
        _lanes_first(operand, axis, lanes if needed else 1)
        for operand, axis, needed in zip(operands, axes, needs_lanes, strict=True)
    ]
    loop = replace(loop, total_types=[unmapped_aval(lanes, 0, x) for x in loop.total_types])
    if lanes == 0:
        types, _ = _abstract_eval(*map(jax.typeof, operands), loop=loop, tangents_of=tangents_of)
        return list(map(ad.zeros_like_aval, types)), [0] * len(types)
    results = accumulate_p.bind(*operands, loop=loop, tangents_of=tangents_of)
    return [shard_rows(result, mesh_axes) for result in results], [0] * len(results)


def _lanes_first(array: jax.Array, axis: int | None, lanes: int) -> jax.Array:
    if axis is None:
        return jax.lax.broadcast(array, (lanes,))
    # A slot may step any lane, so lanes that are sharded over an explicit mesh are gathered.
    return shard_rows(jnp.moveaxis(array, axis, 0), None)


accumulate_p.def_impl(_run)
accumulate_p.def_effectful_abstract_eval(_abstract_eval)
mlir.register_lowering(accumulate_p, mlir.lower_fun(_run, multiple_results=True))
ad.primitive_jvps[accumulate_p] = _jvp
ad.primitive_transposes[accumulate_p] = _transpose
batching.primitive_batchers[accumulate_p] = _batch
