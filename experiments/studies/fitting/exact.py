"""The exact maximum of a model with one or two latent variables, by adaptive quadrature."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

import jaxdebias as jd

from ...models.hierarchical import Problem

_NODES = 61


class Maximum(NamedTuple):
    """Flat parameters and their standard errors, and the log-likelihood."""

    params: np.ndarray
    stderr: np.ndarray
    log_likelihood: float


def by_quadrature(problem: Problem, fit: jd.Fit) -> Maximum:
    """Gauss-Hermite quadrature in float64. The fit only places the nodes, and starts the search."""
    size = np.size(problem.start)
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    grid = np.array(list(itertools.product(nodes, repeat=size)))
    log_weights = (
        np.log(list(itertools.product(weights, repeat=size))).sum(1) + (grid**2).sum(1) / 2
    )
    with jax.enable_x64(True):
        params, (means, sds) = jax.tree.map(
            lambda x: np.asarray(x, float), (fit.params, fit.latents)
        )
        start, to_params = ravel_pytree(params)
        counts = np.ones(len(means)) if problem.weights is None else problem.weights

        def root_of(row: Any, mean: jax.Array, sd: jax.Array) -> jax.Array:
            """Nodes along the axes would miss a narrow ridge, so they take its correlation."""
            hessian = jax.hessian(problem.log_joint, 1)(params, mean, row).reshape(size, size)
            root = jnp.linalg.cholesky(jnp.linalg.inv(-hessian))
            root = jnp.where(jnp.isfinite(root).all(), root, jnp.eye(size))
            return root * (sd / jnp.linalg.norm(root, axis=1))[:, None]

        roots = jax.jit(jax.vmap(root_of))(problem.data, means, sds)

        @jax.jit
        @jax.value_and_grad
        def loss(theta: jax.Array) -> jax.Array:
            def integrate(row: Any, mean: jax.Array, root: jax.Array) -> jax.Array:
                points = (mean + grid @ root.T).reshape(-1, *np.shape(problem.start))
                heights = jax.vmap(problem.log_joint, (None, 0, None))(
                    to_params(theta), points, row
                )
                return jax.nn.logsumexp(heights + log_weights) + jnp.log(jnp.diag(root)).sum()

            return -jax.vmap(integrate)(problem.data, means, roots) @ counts

        best = scipy.optimize.minimize(loss, start, jac=True, method="BFGS")
        hessian = scipy.optimize.approx_fprime(best.x, lambda x: np.asarray(loss(x)[1]), 1e-6)
    return Maximum(best.x, np.sqrt(np.diag(np.linalg.inv(hessian))), -float(best.fun))
