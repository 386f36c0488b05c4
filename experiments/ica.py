"""Noisy independent component analysis, y = A z + σ ε, as Chopin, Crucinio and Singh fit it.

Each source in z is on with the chance `activity`, and then logistic with a scale of 1/2. Otherwise
it is 0. There may be up to three sources.
"""

import jax

from .models.ica import density
from .models.ica.density import Parameters

__all__ = ["Parameters", "log_likelihood", "log_weight", "simulate"]

_ACTIVITY = 0.8


def simulate(
    key: jax.Array, parameters: Parameters, rows: int, activity: float = _ACTIVITY
) -> jax.Array:
    """So many observations, one in each row."""
    return density.simulate(key, parameters, rows, activity)


def log_weight(
    parameters: Parameters, key: jax.Array, y: jax.Array, activity: float = _ACTIVITY
) -> jax.Array:
    """One draw of log X for one row, from a proposal that follows its posterior."""
    draw, rows = _model(parameters, activity).sampler(y[None])
    return draw(key, jax.tree.map(lambda x: x[0], rows))


def log_likelihood(
    parameters: Parameters, data: jax.Array, activity: float = _ACTIVITY
) -> jax.Array:
    """The exact one, summed over the rows, by quadrature."""
    return _model(parameters, activity).exact_log_likelihood(data)


def _model(parameters: Parameters, activity: float) -> density.Model:
    shape = parameters.mixing.shape
    if len(shape) != 2 or not 0 < shape[1] <= density.MAX_SOURCES:
        raise ValueError(
            f"mixing must have a column for each of 1 to {density.MAX_SOURCES} sources, but its "
            f"shape is {shape}."
        )
    return density.Model(parameters, activity)
