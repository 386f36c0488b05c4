"""Makes a user's sampler a function of its key and of arrays alone, or says why it is not one.

Methods make draws in any order, make some twice, and run the lanes of a `vmap` apart. So a
sampler may not change anything, or depend on what other lanes are doing at the time.
"""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn

from ...status import FixedNoiseWarning
from ..columns import warn
from ..sharding import vary_over, varying_axes
from ..tracing import PyTree
from .closures import Closure
from .dependence import KEY, Sources, follow_arguments, kind_of, with_shared_part_done
from .refs import without_refs
from .zeros import with_safe_tables

_SEED = "seed"
_WHY_NO_STATE = "The estimator repeats and reorders its calls, so it cannot carry state"
_FLAX = (
    "{name} changes the state of a Flax NNX module, as Dropout and BatchNorm do in training mode. "
    + _WHY_NO_STATE
    + ". Give dropout the sampler's key: dropout(x, rngs=nnx.Rngs(key)). For other state, call "
    "model.eval() first, or call a copy made inside {name}: nnx.clone(model)(x). Update running "
    "statistics in a pass of their own."
)
_EQUINOX = (
    "{name} uses an Equinox State that an earlier call has used up. "
    + _WHY_NO_STATE
    + ". Use eqx.nn.inference_mode(model), or pass a copy made inside {name}, "
    "jax.tree.map(lambda x: x, state), and drop the state that comes back. Update running "
    "statistics in a pass of their own."
)


def as_pure_function(name: str, fn: Callable[[PyTree], PyTree], argument: PyTree) -> Closure:
    """Traces a function of one argument, which the user knows by `name`."""
    return _with_early_collectives(trace_stateless(name, fn, argument), argument)


def as_pure_sampler(
    name: str, fn: Callable[[jax.Array], PyTree], stream: jax.Array
) -> tuple[Closure, jax.Array]:
    """Traces a sampler, and returns it with the stream to number its draws from."""
    draw = trace_stateless(name, fn, stream)
    # Devices with their own data go on to their own draws, so the key's type must vary as well.
    if set(axes := varying_axes(draw.arrays)) - set(varying_axes(stream)):
        draw = trace_stateless(name, fn, stream := vary_over(axes, stream))
    _check_noise(name, draw)
    draw = _with_early_collectives(with_safe_tables(draw), stream)
    for axis in _vmap_axes(draw):
        draw, stream = _with_every_lane(draw, stream, axis)
    return draw, stream


def check_noise(name: str, fn: Callable[[jax.Array], PyTree], key: jax.Array) -> None:
    """Warns if `fn` draws some numbers without its key, and raises if it never reads the key."""
    _check_noise(name, Closure.of(fn, key))


def trace_stateless(name: str, fn: Callable[..., PyTree], *args: PyTree) -> Closure:
    """Traces a user's function, which may read state but not change it."""
    try:
        closure = Closure.of(fn, *args)
    except Exception as error:
        # Known by name, so that neither library is imported.
        if type(error).__name__ == "TraceContextError":
            raise TypeError(_FLAX.format(name=name)) from error
        if isinstance(error, ValueError) and "Attempted to use old state" in str(error):
            raise TypeError(_EQUINOX.format(name=name)) from error
        raise
    if _effects(closure) & {"WriteEffect", "AccumEffect"}:
        raise TypeError(
            f"{name} writes to a jax.Ref from outside it. {_WHY_NO_STATE}: it may only read one. "
            f"For scratch space, call jax.new_ref inside {name}."
        )
    return without_refs(closure, *args)


def _with_early_collectives(fn: Closure, argument: PyTree) -> Closure:
    """Most collectives do not depend on the draw, and can be run before any loop."""
    return with_shared_part_done(fn, argument) if "NamedAxisEffect" in _effects(fn) else fn


def _effects(fn: Closure) -> set[str]:
    return set(map(kind_of, fn.traced.jaxpr.effects))


def _check_noise(name: str, draw: Closure) -> None:
    fixed = []

    def inspect(equation: JaxprEqn, operands: list[Sources]) -> str | None:
        primitive = equation.primitive.name
        if primitive == "random_unwrap":
            return _SEED
        if primitive.startswith("random_"):
            keys = [s for x, s in zip(equation.invars, operands, strict=True) if _is_key(x)]
            if keys and KEY not in keys[0] and not any(map(_is_key, equation.outvars)):
                fixed.append(primitive)
        # A simulator outside JAX takes a key's words as its first operand.
        elif primitive == "pure_callback" and operands[:1] == [{_SEED}]:
            fixed.append("random_bits")
        return None

    follow_arguments(draw, inspect)
    if not fixed:
        return
    jaxpr = draw.traced.jaxpr
    reads_key = any(x is jaxpr.invars[-1] for equation in jaxpr.eqns for x in equation.invars)
    if any(name.startswith("random_bits") for name in fixed) and not reads_key:
        raise ValueError(
            f"{name} draws random numbers, but not from the key that it is given, so every draw "
            "would be the same. Use its argument, not a key from outside."
        )
    warn(
        f"{name} draws some random numbers without the key that it is given. They are the same in "
        "every draw, so the estimate does not average over them. Split the sampler's key for all "
        f"its noise. If fixed noise is meant, draw it outside {name}, or filter "
        "jd.FixedNoiseWarning.",
        FixedNoiseWarning,
    )


def _is_key(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jax.dtypes.prng_key)


def _vmap_axes(draw: Closure) -> list[Hashable]:
    effects: Any = draw.traced.jaxpr.effects
    names = {effect.name for effect in effects if kind_of(effect) == "NamedAxisEffect"}
    return sorted(names - set(jax.sharding.get_abstract_mesh().manual_axes), key=str)


def _with_every_lane(draw: Closure, stream: jax.Array, axis: Hashable) -> tuple[Closure, jax.Array]:
    """Makes draw i of all the lanes of a named `vmap` inside each lane's own draw i.

    A collective would otherwise meet lanes that have ended, or are at other draws. The lanes all
    count from the first one's stream, so that `vmap` sees when they are making the same draws.
    """
    arrays, streams = lax.all_gather((draw.arrays, jax.random.key_data(stream)), axis)
    # Lanes that share a stream share their keys. The offsets say no more than that, so a key that
    # is kept from one call gives the same draw in the next.
    firsts = jnp.argmax(jnp.all(streams[:, None] == streams[None], axis=-1), axis=1)
    offsets, lane = (
        jnp.pad(firsts.astype(streams.dtype)[:, None], ((0, 0), (0, 1))),
        lax.axis_index(axis),
    )

    def as_key(words: jax.Array) -> jax.Array:
        return jax.random.wrap_key_data(words, impl=jax.random.key_impl(stream))

    def own_draw(key: jax.Array) -> PyTree:
        keys = as_key(jax.random.key_data(key)[None] + offsets)
        draws = jax.vmap(draw.traced, axis_name=axis)(arrays, keys)
        return jax.tree.map(lambda x: x[lane], draws)

    return Closure.of(own_draw, stream), as_key(streams[0])
