"""`jd.fit` for a NumPyro model, with the results taken back to the constrained space."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro.distributions.transforms import Transform
from scipy import sparse

from .._core.arguments import as_key, check_callable
from .._core.columns import as_columns
from .._core.rows import count_rows
from .._core.tracing import PyTree
from ..latent import fitting
from ..latent.marginal import marginal_log_likelihood
from ..latent.result import Fit, Latents, on_host
from ..methods.plug_in import PlugIn
from .joint import Joint, Values, is_identity

# The evaluations behind the posterior moments of one row's constrained latents.
_MOMENT_BUDGET = 2048
_ROWS_AT_ONCE = 64


def fit(key: jax.Array, model: Callable[[PyTree], Any], data: PyTree, **options: Any) -> Fit:
    """Fits a NumPyro model by exact maximum likelihood, with no guide.

    Its `param` sites are fitted, starting from their initial values. Its `sample` sites without
    `obs` are integrated out, for each row on its own, and must be continuous.

    Args:
        key: A PRNG key, typed or legacy.
        model: The model of one row. It may hold plates, masks and `scan`.
        data: An array or a pytree of arrays, with rows on the first axis. See `jd.group_rows`.
        **options: Passed to `jd.fit`, such as `tolerance` and `weights`.

    Returns:
        A `Fit` whose parameters, errors and latents are in the constrained space, by site name.
        Standard errors are taken there by the delta method.
    """
    check_callable("model", model)
    model_key, fit_key, moment_key = jax.random.split(as_key(key), 3)
    data = as_columns(data)
    count_rows(data)
    joint = Joint.of(model, model_key, jax.tree.map(lambda x: jnp.asarray(x[0]), data))
    free = fitting.fit(fit_key, joint.log_joint, joint.params, data, joint.start, **options)
    changes = _constrained_parameters(joint, free)
    if joint.has_constrained_latents:
        rows_at_once = min(options.get("batch_size") or _ROWS_AT_ONCE, _ROWS_AT_ONCE)
        changes["latents"] = _constrained_latents(moment_key, joint, free, data, rows_at_once)
    return ConstrainedFit(**(vars(free) | changes), free_parameters=on_host(free.params).size)


@dataclass(frozen=True, eq=False, kw_only=True)
class ConstrainedFit(Fit):
    """A simplex or a correlation matrix holds more numbers than it has free parameters."""

    free_parameters: int

    @property
    def aic(self) -> float:
        return 2 * self.free_parameters - 2 * self.log_likelihood


def _constrained_parameters(joint: Joint, free: Fit) -> dict[str, Any]:
    params = joint.constrain(free.params)
    blocks = [_slopes(joint.transforms[name], free.params[name]) for name in sorted(params)]
    # With no stored zeros, a parameter that has no standard error spoils only what depends on it.
    slopes = sparse.block_diag(blocks, "csr")
    slopes.eliminate_zeros()
    covariance = None if free.covariance is None else slopes @ (slopes @ free.covariance).T
    variances = np.full(slopes.shape[0], np.nan) if covariance is None else np.diag(covariance)
    mc_variances = slopes.power(2) @ on_host(free.mc_stderr) ** 2
    flat, shaped = ravel_pytree(params)
    return {
        "params": params,
        "stderr": shaped(jnp.asarray(np.sqrt(np.abs(variances)), flat.dtype)),
        "mc_stderr": shaped(jnp.asarray(np.sqrt(mc_variances), flat.dtype)),
        "covariance": covariance,
    }


def _slopes(transform: Transform, value: PyTree) -> Any:
    flat, shaped = ravel_pytree(value)
    if is_identity(transform):
        return sparse.eye_array(flat.size)
    slopes = jax.jit(jax.jacfwd(lambda x: transform(shaped(x)).ravel()))(flat)
    return sparse.coo_array(np.asarray(slopes, np.float64))


def _constrained_latents(
    key: jax.Array, joint: Joint, free: Fit, data: PyTree, rows_at_once: int
) -> Latents:
    """Posterior moments are the slopes of a row's log-likelihood in a tilt of its log joint."""

    def moments(inputs: tuple[jax.Array, Values, PyTree]) -> Latents:
        key, start, row = inputs
        centre, shaped = ravel_pytree(joint.log_joint_and_latents(free.params, start, row)[1])

        def log_likelihood(tilt: jax.Array) -> jax.Array:
            def tilted(z: Values, _: jax.Array) -> jax.Array:
                log_joint, latents = joint.log_joint_and_latents(free.params, z, row)
                offset = ravel_pytree(latents)[0] - centre
                return log_joint + jnp.sum(offset * (tilt[0] + tilt[1] * offset))

            # The plug-in's means stay inside the support, and its variances positive.
            options: dict[str, Any] = {"budget": _MOMENT_BUDGET, "method": PlugIn()}
            return marginal_log_likelihood(key, tilted, jnp.zeros(1), start, **options).value

        shift, square = jax.grad(log_likelihood)(jnp.zeros_like(jnp.stack([centre, centre])))
        return Latents(shaped(centre + shift), shaped(jnp.sqrt(jnp.abs(square - shift**2))))

    count = count_rows(data)
    inputs = jax.random.split(key, count), free.latents.mean, data
    # Equal batches, the last of them padded, are compiled once.
    size = -(-count // -(-count // rows_at_once))
    batches = np.minimum(np.arange(count + -count % size), count - 1).reshape(-1, size)
    compiled = jax.jit(jax.vmap(moments))
    parts = [compiled(jax.tree.map(lambda x, rows=rows: x[rows], inputs)) for rows in batches]
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[:count], *parts)
