"""Checks of static arguments, with errors in the caller's terms."""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .tracing import is_traced

# Draws are numbered and counted in int32.
MOST_DRAWS = 2**30


def as_key(key: Any) -> jax.Array:
    """Returns one typed PRNG key, from a typed or a legacy one."""
    if isinstance(key, jax.Array | np.ndarray):
        if key.dtype == jnp.uint32 and key.ndim >= 1 and key.shape[-1] in (2, 4):
            key = jax.random.wrap_key_data(jnp.asarray(key))
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            if key.shape:
                raise ValueError(
                    f"key must be a single PRNG key, but it is a batch of shape {key.shape}. "
                    "Use jax.vmap or jd.replicate for many estimates."
                )
            return key
    raise TypeError(f"key must be a PRNG key such as jax.random.key(0), but got {describe(key)}.")


def check_count(name: str, count: Any, *, least: int, most: int = MOST_DRAWS) -> int:
    """Returns a static whole number that lies in `[least, most]`."""
    if is_traced(count):
        raise TypeError(
            f"{name} sets array shapes, so it must be a Python integer, not a traced value. "
            "Mark it as static in jax.jit."
        )
    if isinstance(count, bool) or not isinstance(count, numbers.Integral):
        raise TypeError(f"{name} must be an integer, but got {describe(count)}.")
    if not least <= int(count) <= most:
        raise ValueError(f"{name} must be at least {least} and at most {most}, but got {count}.")
    return int(count)


def check_callable(name: str, fn: Any) -> None:
    if not callable(fn):
        raise TypeError(f"{name} must be a function, but got {describe(fn)}.")


def explain_tracing(name: str, fn: Any) -> Callable[..., Any]:
    """Checks a user's function, and makes it say so if it fails for not being written in JAX."""
    check_callable(name, fn)

    def explained(*arguments: Any) -> Any:
        try:
            return fn(*arguments)
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise TypeError(
                f"{name} must be written with jax.numpy, so that JAX can trace it. Use jnp.log and "
                "the like in place of NumPy, SciPy or math, and jnp.where in place of if."
            ) from error

    return explained


def concrete_scalar(name: str, value: Any) -> float | None:
    """Checks that `value` is one real number, and returns it unless it is traced."""
    if not isinstance(value, numbers.Real | jax.Array | np.ndarray):
        raise TypeError(f"{name} must be a number, but got {describe(value)}.")
    if jnp.ndim(value):  # type: ignore[arg-type]
        raise ValueError(
            f"{name} must be a scalar, but got {describe(value)}. Use jax.vmap for one per lane."
        )
    return None if is_traced(value) else float(value)


def describe(value: Any) -> str:
    """A short account of a wrong argument, for an error message."""
    if hasattr(value, "shape") and hasattr(value, "dtype"):
        return f"an array of shape {value.shape} and dtype {value.dtype}"
    if isinstance(value, tuple | list | dict):
        return f"a {type(value).__name__} of length {len(value)}"
    return repr(value)


def is_numeric(leaf: Any) -> bool:
    """Whether a leaf is a number or an array."""
    return isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float)


def is_real(dtype: Any) -> bool:
    return any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_))


def listed(items: Any, most: int = 8) -> str:
    """The first few items, and a count of the rest."""
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + rest
