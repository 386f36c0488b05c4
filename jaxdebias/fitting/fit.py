"""Maximum likelihood from a log joint or a sampler: reads the arguments, and runs the stages."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Literal

import jax
import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike
from threadpoolctl import threadpool_limits

from .._core.arguments import as_key, check_count, concrete_scalar, explain_tracing, is_numeric
from .._core.sharding import usable_mesh
from .._core.tracing import PyTree, is_traced
from ..latent.gaussian import read_start, working_dtype
from . import averaging, consistency
from .assembly import Settings, assemble, read_robust
from .climb import Summit
from .maximum import by_newton
from .parameters import Parameters
from .posterior import Posterior
from .result import Fit
from .rows import Rows
from .slips import check_start
from .sources import Source, in_widest_floats

_MOST_NEWTON_PARAMETERS = 1000
_LARGE_MATRIX = 500


def fit(
    key: jax.Array,
    log_joint: Callable[[PyTree, PyTree, PyTree], Any],
    params: PyTree,
    data: PyTree,
    start: PyTree,
    *,
    budget: int = 64,
    tolerance: float = 0.05,
    weights: ArrayLike | None = None,
    batch_size: int | None = None,
    optimiser: Any = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    fixed: PyTree = None,
    robust: bool | Literal["survey"] = False,
) -> Fit:
    """Fits a model with continuous latent variables by exact maximum likelihood.

    It maximises Σ log ∫ p(row, z; params) dz over the rows of `data`, by Newton steps on draws
    from a Gaussian that it fits to each row's posterior. It runs on the host, so not under `jit`,
    and in float64 whatever JAX's setting. A fit that is flagged also gives a `RuntimeWarning`.

    Args:
        key: A PRNG key, typed or legacy.
        log_joint: Maps the parameters, z and one row to log p(row, z). It needs first derivatives
            only. It must have no jump in z, other than to `-inf` at an edge that does not move
            with the parameters.
        params: The starting parameters, any pytree of numbers. Zeros usually do. Put a bounded
            one on a log or logit scale.
        data: An array or a pytree of arrays, with rows on the first axis. See `group_rows`.
        start: A pytree of floats, shaped like one row's z, at which the density is positive. Or a
            `Gaussian` guess at each row's posterior.
        budget: The least evaluations of `log_joint` in each row's draws for one gradient, at
            least 4. The fit draws more as it needs.
        tolerance: The fit stops when each parameter's Monte Carlo error is under this many
            standard errors, and the log-likelihood's is under twice as many nats. Past 1,000
            rows, the second grows with their square root.
        weights: The number of times that each row counts. A row of weight 0 is left out.
        batch_size: The most rows on the devices at once. By default it follows their size.
        optimiser: An optax optimiser, for a model with too many parameters for Newton steps.
            Each step takes one batch, and its loss is minus the mean log-likelihood of a row.
            A parameter that it never moves is held. Past 100 parameters the fit has no standard
            errors, and `tolerance` bounds the root mean square of the errors.
        mesh: The devices that share each batch's rows. All its axes are used.
        progress: Whether to print each step on standard error.
        fixed: Booleans like `params`, or like a prefix of it. True holds a parameter at its start.
            A dict may leave out the parameters that are free.
        robust: Whether to give sandwich standard errors, clustered by row. Whole `weights` are
            then taken as counts, and others as survey weights. "survey" takes any as the latter.

    Raises:
        ValueError: If `log_joint` or its slope is not finite at the start, or if it has an index
            out of range.
        FloatingPointError: If it is not finite near the maximum. The message names the rows.

    Examples:
        With z ~ N(θ, 1) and y ~ N(z, 1), the maximum is the mean of y, with a variance of 2/n.

        >>> from jax.scipy.stats import norm
        >>> def log_joint(theta, z, y):
        ...     return norm.logpdf(z, theta) + norm.logpdf(y, z)
        >>> fit = jd.fit(jax.random.key(0), log_joint, 0.0, jnp.array([0.5, 1.5]), start=0.0)
        >>> print(f"{fit.params:.2f} ± {fit.stderr:.2f}", fit.ok)
        1.00 ± 1.00 True
    """
    return fit_transformed(**locals())


def fit_transformed(
    key: jax.Array,
    log_joint: Callable[[PyTree, PyTree, PyTree], Any],
    params: PyTree,
    data: PyTree,
    start: PyTree,
    *,
    transforms: Mapping[str, Callable] | None = None,
    show_latents: Callable[[PyTree, PyTree, PyTree], PyTree] | None = None,
    budget: int = 64,
    optimiser: Any = None,
    weights: ArrayLike | None = None,
    **options: Any,
) -> Fit:
    """`fit`, with the results shown in another space, as NumPyro's constraints need."""
    _refuse_tracers(key, params, data, start, weights)
    key, budget = as_key(key), check_count("budget", budget, least=4)
    source, tolerance, robust = _read("log_joint", log_joint, params, transforms, **options)
    count = len(source.parameters.start)
    if optimiser is not None:
        averaging.check_optimiser(optimiser, source.parameters)
    elif count > _MOST_NEWTON_PARAMETERS:
        raise ValueError(
            f"params has {count:,} numbers, and Newton steps take at most "
            f"{_MOST_NEWTON_PARAMETERS:,}. Pass an optimiser, such as optimiser=optax.adam(0.01)."
        )
    has_errors = optimiser is None or count <= averaging.FEW_PARAMETERS

    dtype = working_dtype(params, [x for x in jax.tree.leaves(start) if is_numeric(x)])

    def run() -> Fit:
        rows = Rows.of(data, weights)
        settings = Settings(tolerance, read_robust(robust, rows, count, has_errors), dtype)
        likelihood = source.integrated(key, rows, start, budget, optimiser is not None)
        likelihood.report("Compiling")
        point = likelihood.place(source.parameters.start)
        found = likelihood.estimate(point, likelihood.fresh(), None)
        slopes = point.glance.slopes if has_errors else None
        check_start(likelihood, found.rows[:, 0], slopes, point.state.laplace)
        if optimiser is None:
            maximum = by_newton(Summit.at(point), np.ones(count, bool), tolerance)
        else:
            maximum = averaging.by_optimiser(point, optimiser, budget, tolerance)
        layout = read_start(start, rows.count)
        again = partial(source.integrated, key, budget=budget)
        return assemble(maximum, settings, Posterior(maximum.point, layout, show_latents, again))

    # On small matrices, NumPy's idle threads only take the cores from XLA's.
    size = sum(map(np.size, jax.tree.leaves(start)))
    with threadpool_limits(1 if size < _LARGE_MATRIX else None, "blas"):
        return in_widest_floats(run)


def fit_sampler(
    key: jax.Array,
    log_weight: Callable[[PyTree, jax.Array, PyTree], Any],
    params: PyTree,
    data: PyTree,
    *,
    tolerance: float = 0.05,
    weights: ArrayLike | None = None,
    batch_size: int | None = None,
    fixed: PyTree = None,
    robust: bool | Literal["survey"] = False,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Fit:
    """Fits a model by maximum likelihood, from your own unbiased draws of each row's likelihood.

    It is `fit` for discrete latent variables, particle filters and the like. The sampler needs a
    first derivative with E[∇X] = ∇E[X], which is checked. A second is used if JAX can take it.

    Args:
        key: A PRNG key, typed or legacy.
        log_weight: Maps the parameters, a key and one row to one draw of log X, where E[X] is the
            row's likelihood.
        params: As for `fit`.
        data: As for `fit`.
        tolerance: As for `fit`. It also bounds the relative error of the standard errors.
        weights: As for `fit`.
        batch_size: As for `fit`.
        fixed: As for `fit`.
        robust: As for `fit`.
        mesh: As for `fit`.
        progress: As for `fit`.

    Returns:
        A `Fit`, with no `latents` and no `draws`.

    Raises:
        ValueError: If the gradient disagrees with differences of the value, as it does when a
            score term is missing. The message names the parameter.
        TypeError: If the sampler has no derivative.

    Examples:
        >>> def log_weight(theta, key, y):
        ...     return jax.scipy.stats.norm.logpdf(y, theta + jax.random.normal(key))
        >>> fit = jd.fit_sampler(jax.random.key(0), log_weight, 0.0, jnp.array([4.5, 5.5]))
        >>> print(f"{fit.params:.0f} ± {fit.stderr:.0f}", fit.ok)
        5 ± 1 True
    """
    _refuse_tracers(key, params, data, weights)
    options = {"tolerance": tolerance, "batch_size": batch_size, "fixed": fixed, "robust": robust}
    source, tolerance, robust = _read(
        "log_weight", log_weight, params, None, mesh=mesh, progress=progress, **options
    )
    key, count = as_key(key), len(source.parameters.start)

    dtype = working_dtype(params)

    def run() -> Fit:
        rows = Rows.of(data, weights)
        settings = Settings(tolerance, read_robust(robust, rows, count, True), dtype)
        likelihood = source.sampled(key, rows)
        likelihood.report("Compiling")
        first = likelihood.first_summit()
        check_start(likelihood, first.found.rows[:, 0], first.found.rows[:, 1:])
        consistency.check_roughly(first.point, np.ones(len(rows), int))
        return assemble(by_newton(first, np.ones(count, bool), tolerance), settings, None)

    return in_widest_floats(run)


def _read(
    name: str,
    fn: Any,
    params: PyTree,
    transforms: Mapping[str, Callable] | None,
    *,
    tolerance: Any = 0.05,
    batch_size: Any = None,
    mesh: Any = None,
    progress: Any = False,
    fixed: PyTree = None,
    robust: Any = False,
) -> tuple[Source, float, Any]:
    value = concrete_scalar("tolerance", tolerance)
    if value is None or not 0 < value < math.inf:
        raise ValueError(f"tolerance must be a positive number, such as 0.05, but got {tolerance}.")
    with jax.set_mesh(None):
        mesh = None if mesh is None else usable_mesh(mesh)
    source = Source(
        explain_tracing(name, fn),
        Parameters(params, fixed, transforms),
        None if batch_size is None else check_count("batch_size", batch_size, least=1),
        mesh,
        progress,
    )
    return source, value, robust


def _refuse_tracers(*arguments: PyTree) -> None:
    if is_traced(arguments):
        raise TypeError(
            "fit is driven from the host, so it cannot run under jit, grad or vmap. Use "
            "jd.marginal_log_likelihood or jd.log_likelihood there."
        )
