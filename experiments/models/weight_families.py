"""Families of weights X with known moments, all drawn by one piece of code.

Each is its quantile function applied to a standard normal z, read from a fine table. So one
compiled estimator serves them all, and a Gamma draw costs no rejection loop. The table moves a
mean by less than one part in 100,000, and the exact answers are those of the table.

For gradients the weight is tilted to X exp(θ z), at θ = 0. For the toy latent-variable model that
is, up to a constant, the gradient with respect to the prior's mean.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

FamilyName = Literal[
    "Gamma(10)",
    "toy LVM, distance 1",
    "Exp(1)",
    "log-normal",
    "toy LVM, distance 3",
    "Gamma(0.1)",
    "Bernoulli(0.1)",
    "Pareto(3)",
    "narrow",
    "log-normal, σ = 2",
    "log-normal, σ = 2.5",
    "Gamma(0.02)",
    "wide, 20 dimensions",
]

# A float32 normal stays inside this range.
_REACH = 5.5
_GRID = np.linspace(-_REACH, _REACH, 4097)


class Moments(NamedTuple):
    """The exact answers, and the delta method's variance for one draw."""

    mean: float
    relative_variance: float
    gradient: float
    gradient_variance: float


class Family(NamedTuple):
    """log X = table(z) - nuisance × z'²/2 for independent normals z and z', or -inf below a cut."""

    table: jax.Array
    nuisance: jax.Array
    cut: jax.Array

    def draw(self, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        """One draw of log X, and its z."""
        z, other = jax.random.normal(key, (2,), self.table.dtype)
        position = (z + _REACH) * ((_GRID.size - 1) / (2 * _REACH))
        cell = position.astype(jnp.uint32)
        left, right = self.table[cell], self.table[cell + 1]
        log_x = left + (position - cell) * (right - left) - self.nuisance * other**2 / 2
        return jnp.where(z < self.cut, -jnp.inf, log_x), z

    @property
    def log_bound(self) -> jax.Array:
        """The log of the largest weight that `draw` can give."""
        return jnp.max(self.table)

    def moments(self) -> Moments:
        """By the midpoint rule over z; z' integrates in closed form."""
        edges = np.linspace(max(float(self.cut), -_REACH), _REACH, 400_001)
        z, mass = (edges[1:] + edges[:-1]) / 2, np.diff(stats.norm.cdf(edges))
        x = np.exp(np.interp(z, _GRID, np.asarray(self.table, np.float64)))
        first = mass * x / np.sqrt(1 + float(self.nuisance))
        second = mass * x**2 / np.sqrt(1 + 2 * float(self.nuisance))
        mean = first.sum()
        gradient = first @ z / mean
        return Moments(
            mean, second.sum() / mean**2 - 1, gradient, second @ (z - gradient) ** 2 / mean**2
        )


def family(name: FamilyName) -> Family:
    log_x, nuisance, cut = _FAMILIES[name]
    return Family(*(jnp.asarray(part, jnp.float32) for part in (log_x(_GRID), nuisance, cut)))


def _log_quantile(law: stats.rv_continuous) -> Callable[[np.ndarray], np.ndarray]:
    return lambda z: np.log(law.isf(stats.norm.sf(z)))


_FAMILIES: dict[FamilyName, tuple[Callable[[np.ndarray], np.ndarray], float, float]] = {
    "Gamma(10)": (_log_quantile(stats.gamma(10)), 0, -np.inf),
    "toy LVM, distance 1": (lambda z: -((1 - z) ** 2) / 2, 1, -np.inf),
    "Exp(1)": (_log_quantile(stats.expon()), 0, -np.inf),
    "log-normal": (lambda z: z, 0, -np.inf),
    "toy LVM, distance 3": (lambda z: -((3 - z) ** 2) / 2, 1, -np.inf),
    "Gamma(0.1)": (_log_quantile(stats.gamma(0.1)), 0, -np.inf),
    "Bernoulli(0.1)": (np.zeros_like, 0, stats.norm.isf(0.1)),
    "Pareto(3)": (_log_quantile(stats.pareto(3)), 0, -np.inf),
    "narrow": (lambda z: stats.norm.logpdf(1, z, 0.05), 0, -np.inf),
    "log-normal, σ = 2": (lambda z: 2 * z, 0, -np.inf),
    "log-normal, σ = 2.5": (lambda z: 2.5 * z, 0, -np.inf),
    # The quantile itself would underflow.
    "Gamma(0.02)": (lambda z: stats.loggamma(0.02).ppf(stats.norm.cdf(z)), 0, -np.inf),
    # A normal proposal with three times the posterior's variance, as a VAE's encoder may have.
    "wide, 20 dimensions": (lambda z: -stats.chi2(20).isf(stats.norm.cdf(z)), 0, -np.inf),
}
