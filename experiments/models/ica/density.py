"""The model y = A z + σ ε: its importance weights, and its likelihood by quadrature.

Each source z_j is on with probability `activity`, and then logistic with scale 1/2; else it is
exactly 0. A Gaussian proposal never draws that atom. So both the sampler and the quadrature go
through the 2^sources on/off patterns, with a Gaussian on the sources that are on.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.stats import logistic

import jaxdebias as jd

_SCALE = 0.5
_LOGISTIC_VARIANCE = (math.pi * _SCALE) ** 2 / 3
# Gauss-Hermite nodes for each source, by the number of sources.
_NODES = {1: 32, 2: 16, 3: 8}
MAX_SOURCES = max(_NODES)
# With three sources, one row's nodes take about a megabyte.
_ROWS_AT_ONCE = 500


class Parameters(NamedTuple):
    """The matrix A, with one column for each source, and log σ."""

    mixing: jax.Array
    log_noise: jax.Array


class Row(NamedTuple):
    """log p(y | z) = constant + linear · z − z · quadratic · z / 2, for one observation y."""

    constant: jax.Array
    linear: jax.Array


class _Gaussians(NamedTuple):
    """For each pattern, z = mean + root · ε. The sources that are off stay at 0."""

    root: jax.Array
    log_volume: jax.Array

    def means(self, row: Row) -> jax.Array:
        return _times(self.root, _times(self.root.mT, row.linear))


class Model:
    """The model at given parameters. All that it needs of A is AᵀA, and Aᵀy for each row."""

    def __init__(self, parameters: Parameters, activity: float) -> None:
        self._parameters = parameters
        self._activity = activity
        self._precision = jnp.exp(-2 * parameters.log_noise)
        self._quadratic = parameters.mixing.T @ parameters.mixing * self._precision
        self._sources = parameters.mixing.shape[1]
        self._patterns = jnp.array(list(itertools.product([False, True], repeat=self._sources)))

    def exact_log_likelihood(self, data: jax.Array) -> jax.Array:
        """Σ log p(y) over the rows of `data`, by Gauss-Hermite quadrature in each pattern."""
        masses = self._pattern_masses(self._rows(data), _NODES[self._sources])
        return jax.nn.logsumexp(masses, axis=1).sum()

    def posterior(self, data: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The mean and the standard deviation of each row's sources, by the same quadrature."""
        at_nodes = self._quadrature(_NODES[self._sources])

        def moments(row: Row) -> tuple[jax.Array, jax.Array]:
            z, log_masses = at_nodes(row)
            shares = jax.nn.softmax(log_masses, axis=(0, 1))[..., None]
            mean = jnp.sum(shares * z, axis=(0, 1))
            return mean, jnp.sqrt(jnp.sum(shares * (z - mean) ** 2, axis=(0, 1)))

        return _map_rows(moments, self._rows(data))

    def log_likelihood(
        self, key: jax.Array, data: jax.Array, *, reparameterise: bool = False, **options: Any
    ) -> jd.Estimate:
        """Estimates the same by importance sampling. `options` go to `jd.log_likelihood`."""
        return jd.log_likelihood(key, *self.sampler(data, reparameterise=reparameterise), **options)

    def sampler(self, data: jax.Array, *, reparameterise: bool = False) -> tuple[Callable, Any]:
        """One draw's log weight, and the rows that it takes: each datum with its proposal.

        A draw's gradient is ∇ log p(y | z) at fixed z. With `reparameterise`, z moves with the
        parameters instead, as in an importance-weighted autoencoder.
        """
        rows = self._rows(data)
        log_chances = lax.stop_gradient(jax.nn.log_softmax(self._pattern_masses(rows, nodes=1)))
        gaussians = self._gaussians(prior_precision=0)
        means = jax.vmap(functools.partial(self._centres, gaussians))(rows)
        if not reparameterise:
            gaussians, means = lax.stop_gradient((gaussians, means))

        def log_weight(key: jax.Array, datum: tuple) -> jax.Array:
            row, log_chances, means = datum
            pattern_key, noise_key = jax.random.split(key)
            pattern = jax.random.categorical(pattern_key, log_chances)
            on = self._patterns[pattern]
            noise = jax.random.normal(noise_key, on.shape, means.dtype)
            z = means[pattern] + _times(gaussians.root[pattern], noise)
            log_proposal = _log_normal(noise, on) - gaussians.log_volume[pattern]
            return self._log_joint(row, z, on) - log_proposal - log_chances[pattern]

        return log_weight, (rows, log_chances, means)

    def _rows(self, data: jax.Array) -> Row:
        mixing, log_noise = self._parameters
        log_scale = data.shape[1] * (log_noise + math.log(2 * math.pi) / 2)
        constant = -jnp.sum(data**2, axis=1) * self._precision / 2 - log_scale
        return Row(constant, data @ mixing * self._precision)

    def _log_joint(self, row: Row, z: jax.Array, on: jax.Array) -> jax.Array:
        log_on = math.log(self._activity) + logistic.logpdf(z, scale=_SCALE)
        log_prior = jnp.where(on, log_on, math.log1p(-self._activity))
        fit = z * (row.linear - _times(self._quadratic, z) / 2)
        return row.constant + jnp.sum(fit + log_prior, axis=-1)

    def _gaussians(self, prior_precision: float) -> _Gaussians:
        """The posterior in each pattern if the sources had a Gaussian prior; 0 makes it flat."""
        both_on = self._patterns[:, :, None] & self._patterns[:, None, :]
        identity = jnp.eye(self._sources, dtype=self._quadratic.dtype)
        precision = jnp.where(both_on, self._quadratic + prior_precision * identity, identity)
        lower = jnp.linalg.cholesky(precision)
        root = lax.linalg.triangular_solve(lower, both_on * identity, lower=True).mT
        return _Gaussians(root, -jnp.log(jnp.diagonal(lower, axis1=1, axis2=2)).sum(axis=1))

    def _centres(self, flat: _Gaussians, row: Row) -> jax.Array:
        """Near each pattern's posterior mode: the means with the log prior replaced by a tangent.

        Without the tangent, a weak A gives weights so uneven that a pilot makes SGD explode.
        """
        rough = self._gaussians(1 / _LOGISTIC_VARIANCE).means(row)
        slope = -jnp.tanh(rough / (2 * _SCALE)) / _SCALE
        return flat.means(row._replace(linear=row.linear + slope))

    def _pattern_masses(self, rows: Row, nodes: int) -> jax.Array:
        """log p(y, pattern), for each row and pattern. One node gives a cheap approximation."""
        at_nodes = self._quadrature(nodes)
        return _map_rows(lambda row: jax.nn.logsumexp(at_nodes(row)[1], axis=0), rows)

    def _quadrature(self, nodes: int) -> Callable[[Row], tuple[jax.Array, jax.Array]]:
        """Maps a row to z, and the log of its part of p(y), for each node and pattern."""
        # With the prior's variance in the Gaussian, the nodes suit weak sources as well as strong.
        gaussians = self._gaussians(1 / _LOGISTIC_VARIANCE)
        points, weights = np.polynomial.hermite_e.hermegauss(nodes)
        grid = np.array(list(itertools.product(range(nodes), repeat=self._sources)))
        noise = jnp.asarray(points[grid][:, None], self._quadratic.dtype)
        log_weights = jnp.log(weights / weights.sum())[grid].sum(axis=1, keepdims=True)
        log_proposal = _log_normal(noise, self._patterns) - gaussians.log_volume

        def at_nodes(row: Row) -> tuple[jax.Array, jax.Array]:
            z = gaussians.means(row) + _times(gaussians.root, noise)
            return z, log_weights + self._log_joint(row, z, self._patterns) - log_proposal

        return at_nodes


def draw_sources(key: jax.Array, shape: tuple[int, ...], activity: float) -> jax.Array:
    """Independent sources from the prior."""
    on_key, size_key = jax.random.split(key)
    on = jax.random.bernoulli(on_key, activity, shape)
    return on * _SCALE * jax.random.logistic(size_key, shape)


def simulate(key: jax.Array, parameters: Parameters, rows: int, activity: float) -> jax.Array:
    """A matrix with one observation in each row."""
    source_key, noise_key = jax.random.split(key)
    columns, sources = parameters.mixing.shape
    signal = draw_sources(source_key, (rows, sources), activity) @ parameters.mixing.T
    return signal + jnp.exp(parameters.log_noise) * jax.random.normal(noise_key, (rows, columns))


def _map_rows(fn: Callable[[Row], Any], rows: Row) -> Any:
    if len(rows.constant) <= _ROWS_AT_ONCE:
        return jax.vmap(fn)(rows)
    return lax.map(jax.checkpoint(fn), rows, batch_size=_ROWS_AT_ONCE)


def _times(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    # For matrices this small, a product that fuses with its neighbours beats a batched dot.
    first, *others = (matrix[..., j] * vector[..., j, None] for j in range(vector.shape[-1]))
    return sum(others, first)


def _log_normal(noise: jax.Array, on: jax.Array) -> jax.Array:
    return -jnp.sum(on * (noise**2 + math.log(2 * math.pi)), axis=-1) / 2
