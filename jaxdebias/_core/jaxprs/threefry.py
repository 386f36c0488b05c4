"""JAX's random bits, the same bit for bit, from one CPU kernel in place of a loop of several.

On a CPU, JAX runs Threefry's rounds as a loop that writes every word to memory five times. For a
cheap sampler that is most of the time, and about ten kernels to compile wherever the sampler
appears. Written out, the rounds stay in registers. Other devices keep JAX's own code.

Source: Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy as 1, 2, 3" (2011).
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import JaxprEqn, Primitive
from jax.extend.core.primitives import random_bits_p, random_split_p
from jax.interpreters import batching, mlir

from ..sharding import vary_over, varying_axes
from .closures import Closure, Traced, equations
from .dependence import rewritten

GENERATOR = "threefry2x32"

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
_MANY_COUNTERS = 32


def with_unrolled_hashes(traced: Traced) -> Traced:
    """The same function, in which `random_bits` and `random_split` take one kernel each."""

    def replace(equation: JaxprEqn) -> JaxprEqn:
        if not _can_unroll(equation):
            return equation
        parameters = {"shape": equation.params["shape"], "dtype": _dtype(equation.outvars[0])}
        return equation.replace(primitive=_unrolled_p, params=parameters)

    return rewritten(traced, replace) if any(map(_can_unroll, equations(traced.jaxpr))) else traced


def unrolled(fn: Callable[[jax.Array], jax.Array], key: jax.Array) -> jax.Array:
    """`fn(key)`, with its hashes unrolled."""
    closure = Closure.of(fn, key)
    return with_unrolled_hashes(closure.traced)(closure.arrays, key)


def _can_unroll(equation: JaxprEqn) -> bool:
    return (
        equation.primitive in (random_bits_p, random_split_p)
        and jax.threefry_partitionable.value
        and _dtype(equation.invars[0]) == jax.random.key_dtype(GENERATOR)
        and equation.params.get("bit_width", 32) >= 32
        and equation.params.get("out_sharding") is None
        and math.prod(equation.params["shape"]) < 2**32
        and len(equation.outvars) == 1
    )


def _dtype(variable: Any) -> Any:
    return variable.aval.dtype


def _by_jax(keys: jax.Array, *, shape: tuple[int, ...], dtype: Any) -> jax.Array:
    """Bits of this dtype for each key, or new keys if it is theirs."""
    if keys.ndim:
        return jax.vmap(partial(_by_jax, shape=shape, dtype=dtype))(keys)
    is_split = dtype == keys.dtype
    return jax.random.split(keys, shape) if is_split else jax.random.bits(keys, shape, dtype)


def _by_rounds(keys: jax.Array, *, shape: tuple[int, ...], dtype: Any) -> jax.Array:
    """The same: entry i is the hash of the counter (0, i)."""
    is_split = dtype == keys.dtype

    count = math.prod(shape)
    # Vector instructions run along the last axis, so a few counters go on the first.
    axis = 0 if count < _MANY_COUNTERS else keys.ndim

    @jax.jit
    def kernel(words: jax.Array) -> jax.Array:
        counters = vary_over(varying_axes(words), lax.iota(jnp.uint32, count))
        others = [other for other in range(keys.ndim + 1) if other != axis]
        first, second = jnp.unstack(jnp.expand_dims(words, axis), axis=-1)
        high, low = _hash(first, second, jnp.expand_dims(counters, others))
        if is_split:
            return jnp.stack([high, low], axis=-1)
        return high ^ low if dtype == jnp.uint32 else high.astype(dtype) << 32 | low.astype(dtype)

    # XLA takes integer arithmetic to be free, and would repeat the hash wherever it is read.
    bits = set_xla_metadata(kernel(jax.random.key_data(keys)), inlineable="false")
    bits = jnp.moveaxis(bits, axis, keys.ndim).reshape(keys.shape + shape + (2,) * is_split)
    return jax.random.wrap_key_data(bits, impl=GENERATOR) if is_split else bits


def _hash(first: jax.Array, second: jax.Array, counters: jax.Array) -> tuple[jax.Array, jax.Array]:
    """In `lax`'s own operations, which trace several times as fast as operators do."""
    schedule = first, second, first ^ second ^ _PARITY
    high, low = jnp.broadcast_arrays(first, counters + second)
    for block in range(1, 6):
        for places in map(np.uint32, _ROTATIONS[(block - 1) % 2]):
            high = lax.add(high, low)
            rotated = lax.bitwise_or(
                lax.shift_left(low, places), lax.shift_right_logical(low, 32 - places)
            )
            low = lax.bitwise_xor(rotated, high)
        high = lax.add(high, schedule[block % 3])
        low = lax.add(low, lax.add(schedule[(block + 1) % 3], np.uint32(block)))
    return high, low


_unrolled_p = Primitive("random_bits_unrolled")
_unrolled_p.def_impl(_by_jax)
_unrolled_p.def_abstract_eval(
    lambda keys, *, shape, dtype: keys.update(shape=keys.shape + shape, dtype=dtype)
)
batching.defvectorized(_unrolled_p)
_lower = partial(mlir.lower_fun, multiple_results=False)
mlir.register_lowering(_unrolled_p, _lower(_by_jax))
mlir.register_lowering(_unrolled_p, _lower(_by_rounds), platform="cpu")
