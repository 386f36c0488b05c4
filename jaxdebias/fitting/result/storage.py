"""How a `Fit` is copied and pickled: whole, whatever JAX's setting for float64."""

import copy
from collections.abc import Generator
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp

_ARRAYS = ("params", "stderr", "mc_stderr", "latents")
_COPIED = (*_ARRAYS, "covariance", "problems")


class Stored:
    """A copy shares the model, and a pickle leaves it behind."""

    def __new__(cls, *arguments: Any, **fields: Any) -> Self:
        """JAX rounds its own float64 arrays as they are opened, unless its 64-bit mode is on.

        Older pickles hold such arrays. `pickle` makes the bare object first and then its state, so
        the mode is on between the two. If opening fails, dropping the object turns it off.
        """
        made = super().__new__(cls)
        if not (arguments or fields):
            next(vars(made).setdefault("_opening", _in_float64()))
        return made

    def __copy__(self) -> Self:
        return replace(self)  # type: ignore[type-var]

    def __deepcopy__(self, memo: dict) -> Self:
        return replace(self, **copy.deepcopy({x: vars(self)[x] for x in _COPIED}, memo))  # type: ignore[type-var]

    def __getstate__(self) -> dict:
        return vars(self) | jax.device_get({x: vars(self)[x] for x in _ARRAYS}) | {"_live": None}

    def __setstate__(self, state: dict) -> None:
        def restored(x: Any) -> Any:
            return jnp.asarray(x) if jax.dtypes.canonicalize_dtype(x.dtype) == x.dtype else x

        arrays = jax.device_get({x: state[x] for x in _ARRAYS})
        vars(self).pop("_opening", _in_float64()).close()
        vars(self).update(state | jax.tree.map(restored, arrays))
        self.__post_init__()  # type: ignore[attr-defined]


def _in_float64() -> Generator[None, None, None]:
    with jax.enable_x64(True):
        yield
