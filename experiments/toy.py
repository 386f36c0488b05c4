"""The toy model z ~ N(θ 1, I), y ~ N(z, I), of section 4.1 of Chopin, Crucinio and Singh."""

import jax
from jax.typing import ArrayLike

from .models import toy_lvm
from .models.toy_lvm import simulate

__all__ = ["log_likelihood", "log_weight", "simulate"]


def log_weight(theta: ArrayLike, key: jax.Array, y: jax.Array) -> jax.Array:
    """One draw of log X for one row, with the prior as the proposal."""
    return toy_lvm.log_weight(key, theta, y, toy_lvm.prior(theta, y))


def log_likelihood(theta: ArrayLike, data: jax.Array) -> jax.Array:
    """The exact one, summed over the rows. Its maximum is at the mean of the data."""
    return toy_lvm.log_marginal(theta, data).sum()
