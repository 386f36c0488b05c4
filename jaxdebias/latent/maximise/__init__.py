"""A whole fit as a pure function, for `jit`, `vmap`, `replicate` and a mesh.

On fixed lattices the log-likelihood is a smooth and nearly exact function of the parameters, so a
fit is a Newton loop of fixed shapes. `objective` evaluates it, `newton` climbs it, and `verdict`
measures the errors and sets the flags.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from ..._core.arguments import as_key, check_count, explain_tracing
from ..._core.columns import as_weighted_columns
from ..._core.jaxprs.closures import Closure
from ..._core.jaxprs.purity import trace_stateless
from ..._core.jaxprs.reuse import compiled_once
from ..._core.layout import Layout, flatten
from ..._core.parameters import check_numbers, read_fixed
from ..._core.rows import checked_weights, count_rows
from ..._core.sharding import gathered, vary_over, varying_axes
from ..._core.tracing import PyTree
from ...status import Status
from ..density import read_log_joint
from ..gaussian import Normal, as_normal, read_start, working_dtype
from ..rules import MOST_FOR_SOBOL
from .newton import climb
from .objective import Objective
from .verdict import judge

# The default budget for one latent and for two. Each further one adds the last.
_POINTS = 16, 55, 64


class Maximum(NamedTuple):
    """What `maximise` found. Under `vmap`, each field has the lanes on its first axis.

    Attributes:
        params: The estimates, shaped like the starting parameters.
        stderr: Their standard errors. A parameter that is flagged `BOUNDARY` or `UNIDENTIFIED` has
            NaN, and one that was held has 0.
        mc_stderr: Their Monte Carlo errors: how far another key would move them.
        covariance: The inverse of the observed information, in the order of `ravel_pytree`.
        log_likelihood: An estimate of the log-likelihood at `params`.
        log_likelihood_stderr: Its Monte Carlo error, rounding included.
        steps: The Newton steps that were tried.
        status: Bit flags of `Status`.
    """

    params: PyTree
    stderr: PyTree
    mc_stderr: PyTree
    covariance: jax.Array
    log_likelihood: jax.Array
    log_likelihood_stderr: jax.Array
    steps: jax.Array
    status: jax.Array

    @property
    def ok(self) -> jax.Array:
        """Whether no flag is set."""
        return self.status == 0

    @property
    def _advice(self) -> dict[Status, str]:
        return {
            Status.BOUNDARY: "the likelihood does not fall as a parameter goes to its limit, as "
            "with a variance of zero or a covariate that separates the outcomes. Its stderr is "
            "NaN. In a bootstrap such fits are part of the answer, so keep them",
            Status.UNIDENTIFIED: "the likelihood is flat in the parameters whose stderr is NaN. "
            "Remove one, or hold it with fixed=",
            Status.NOT_CONVERGED: "the search was stuck, or reached max_steps. Raise that or the "
            "budget, start nearer, or use jd.fit on those data",
            Status.HIGH_VARIANCE: "a Monte Carlo error is over 0.1 standard errors, or the "
            "standard errors are rough. Raise budget",
            Status.NOT_FINITE: "log_joint or its gradient is NaN or +inf at a likely z, or -inf at "
            "every z. Look for a missing value in the data. jd.fit names the row",
        }


def maximise(
    key: jax.Array,
    log_joint: Callable[[PyTree, PyTree, PyTree], Any],
    params: PyTree,
    data: PyTree,
    start: PyTree,
    *,
    budget: int | None = None,
    weights: ArrayLike | None = None,
    fixed: PyTree = None,
    max_steps: int = 50,
) -> Maximum:
    """Fits a model with a few latents in each row by exact maximum likelihood, as a pure function.

    It is `fit` for many fits at once: the data, the starting values or both may differ between the
    lanes of a `vmap`. It computes in the type of its arguments, and it neither draws more to meet a
    tolerance nor checks the model for mistakes. So try `fit` on one data set first. No derivative
    flows through the result.

    Args:
        key: A PRNG key, typed or legacy.
        log_joint: As for `fit`. It needs first derivatives only.
        params: The starting parameters. Zeros usually do.
        data: As for `fit`.
        start: As for `fit`, with at most ten numbers in z.
        budget: The evaluations of each row in one estimate, at least 4. By default it is 16 for
            one latent, 55 for two, and 64 for each of more.
        weights: As for `fit`. They may differ between lanes.
        fixed: As for `fit`. It is the same for all lanes.
        max_steps: The most Newton steps to try.

    Examples:
        With z ~ N(θ, 1) and y ~ N(z, 1), each maximum is the mean of its y.

        >>> from jax.scipy.stats import norm
        >>> log_joint = lambda theta, z, y: norm.logpdf(z, theta) + norm.logpdf(y, z)
        >>> fit = lambda y: jd.maximise(jax.random.key(0), log_joint, 0.0, y, start=0.0)
        >>> found = jax.vmap(fit)(jnp.array([[0.5, 1.5], [2.0, 5.0]]))
        >>> print(found.params.round(2), found.ok)
        [1.  3.5] [ True  True]
    """
    key, log_joint = as_key(key), explain_tracing("log_joint", log_joint)
    check_numbers(params)
    data, weights, params, start = gathered((*as_weighted_columns(data, weights), params, start))
    count, layout, is_fixed = count_rows(data), Layout.of(params), read_fixed(fixed, params)
    latents = read_start(start, count)
    if latents.size > MOST_FOR_SOBOL:
        raise ValueError(
            f"z has {latents.size:,} numbers in a row, and maximise takes at most "
            f"{MOST_FOR_SOBOL}. Use jd.fit, which takes thousands."
        )
    default = _POINTS[latents.size - 1] if latents.size < 3 else _POINTS[2] * latents.size
    budget = default if budget is None else check_count("budget", budget, least=4)
    dtype = working_dtype(params, start)
    weights = jnp.ones(count) if weights is None else checked_weights(weights, count)
    whole, free = flatten(params, dtype), np.flatnonzero(~is_fixed)
    normal, is_sound = as_normal(start, count, dtype)

    def filled(values: jax.Array, held: ArrayLike) -> PyTree:
        return layout.unflatten((jnp.zeros_like(whole) + held).at[free].set(values))

    def flat(theta: jax.Array, z: jax.Array, row: PyTree) -> jax.Array:
        return read_log_joint(log_joint(filled(theta, whole), latents.unflatten(z), row), dtype)

    inputs = whole[free], normal, data, jnp.where(is_sound, weights.astype(dtype), jnp.nan)
    key, inputs = vary_over(varying_axes((key, inputs)), (key, inputs))
    closure = trace_stateless(
        "log_joint", flat, inputs[0], *jax.tree.map(lambda x: x[0], (inputs[1].centre, inputs[2]))
    )
    steps = check_count("max_steps", max_steps, least=1)
    closure, inputs = lax.stop_gradient((closure, inputs))
    found = _maximise(key, closure, *inputs, budget=budget, max_steps=steps)
    covariance = jnp.zeros((layout.size,) * 2, dtype).at[np.ix_(free, free)].set(found.covariance)
    return found._replace(
        params=filled(found.params, lax.stop_gradient(whole)),
        stderr=filled(found.stderr, 0),
        mc_stderr=filled(found.mc_stderr, 0),
        covariance=covariance,
    )


@partial(compiled_once, derivatives=1)
def _maximise(
    key: jax.Array,
    log_joint: Closure,
    theta: jax.Array,
    normal: Normal,
    data: PyTree,
    weights: jax.Array,
    *,
    budget: int,
    max_steps: int,
) -> Maximum:
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        objective = Objective.of(key, log_joint, data, weights, budget)
        return Maximum(*judge(objective, climb(objective, theta, normal, max_steps)))
