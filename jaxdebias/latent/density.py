"""The log joints of a batch of rows, as functions of a flat z."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core.arguments import describe, is_numeric
from .._core.jaxprs.bounded import with_bounded_loops
from .._core.jaxprs.closures import Closure
from .._core.tracing import PyTree


class Densities(NamedTuple):
    """The log joints of a batch of rows, at points of shape (rows, n, d)."""

    log_joint: Closure
    data: PyTree

    def log_densities(self, points: jax.Array) -> jax.Array:
        return self._map(self.log_joint, points)

    def gradients(self, points: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The log densities, and their gradients in z."""
        return self._map(jax.value_and_grad(self.log_joint), points)

    def _map(self, fn: Callable[..., PyTree], points: jax.Array) -> PyTree:
        bounded = with_bounded_loops(fn, self.log_joint)
        return jax.vmap(jax.vmap(bounded, (0, None)))(points, self.data)

    def detached(self) -> "Densities":
        """The same functions, with no derivative but in z."""
        return lax.stop_gradient(self)


def read_log_joint(output: Any, dtype: Any) -> jax.Array:
    """What `log_joint` returned, as a scalar of `dtype`."""
    if not is_numeric(output) or np.ndim(output) or jnp.iscomplexobj(output):
        raise (ValueError if is_numeric(output) else TypeError)(
            f"log_joint must return one real number, log p(row, z), but got {describe(output)}. "
            'Sum over the observations of the row, with where=row["mask"] if it is padded, and '
            "over the components of z."
        )
    return jnp.asarray(output, dtype)
