"""Numbered keys for the draws of one estimate, without a hash for each.

Threefry gives independent bits for any two keys, consecutive ones included: that is why
`jax.random.key(0)` and `jax.random.key(1)` are independent. So a *stream* is a key that has been
hashed once, and its draws count up from there. A `fold_in` for every draw would take much of a
cheap sampler's time, and add a loop to compile wherever the sampler appears.

Streams are always Threefry keys. Under `vmap` the `rbg` generators' draws depend on the batch, so
one that was made again for its gradient would be another draw.
"""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike

from .jaxprs.threefry import GENERATOR, unrolled


def new_streams(key: jax.Array, shape: tuple[int, ...] = ()) -> jax.Array:
    """Independent streams. They are hashed, or those of nearby keys would share their draws."""
    if jax.random.key_impl(key) == GENERATOR:
        return unrolled(lambda key: jax.random.split(key, shape), key)
    return draw_threefry_keys(key, shape)


def keys_from_words(words: jax.Array) -> jax.Array:
    """The Threefry keys whose two uint32 words lie along the last axis."""
    return jax.random.wrap_key_data(words, impl=GENERATOR)


def draw_threefry_keys(key: jax.Array, shape: tuple[int, ...] = ()) -> jax.Array:
    """Independent Threefry keys, from a key of any generator."""
    return jax.random.wrap_key_data(jax.random.bits(key, (*shape, 2), "uint32"), impl=GENERATOR)


def numbered_keys(stream: jax.Array, numbers: ArrayLike) -> jax.Array:
    """The stream's keys with these int32 numbers, which may be negative."""
    high, low = jnp.unstack(jax.random.key_data(stream))
    words = jnp.broadcast_arrays(high, low + jnp.asarray(numbers, jnp.int32).astype(jnp.uint32))
    return jax.random.wrap_key_data(jnp.stack(words, axis=-1), impl=GENERATOR)


def stream_uniforms(stream: jax.Array, dtype: DTypeLike) -> jax.Array:
    """Two uniforms on (0, 1], from the stream's own words, which a hash has made already.

    They are as good as independent of the draws, since no simple function of a Threefry key
    predicts its output: `jax.random.key(0)` gives bits like any other's.
    """
    return (jax.random.key_data(stream).astype(dtype) + 1) / 2.0**32
