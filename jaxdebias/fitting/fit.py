"""Maximum likelihood from a log joint or a sampler: reads the arguments, and runs the stages."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, Literal

import jax
import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike

from .._core import devices
from .._core.arguments import as_key, check_count, concrete_scalar, explain_tracing, is_numeric
from .._core.sharding import usable_mesh
from .._core.tracing import PyTree, is_traced
from ..latent.gaussian import read_start, working_dtype
from .integrators.log_joint import LogJoint, UnsuitedError
from .model.parameters import Parameters
from .model.rows import Rows
from .result.assembly import Evaluated, Settings, assemble
from .result.fit import Fit
from .result.posterior import Posterior
from .result.robust import read_robust
from .search import averaging
from .search.maximum import by_newton
from .search.start import StartError, first_point, first_state
from .search.step import NewtonState
from .setting import Setting, in_widest_floats, one_blas_thread, reuse_freed_memory
from .sources import MOST_NEWTON_PARAMETERS, Source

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
        mesh: The devices that share each batch's rows. All its axes are used. If it spans several
            processes, each must pass all the rows.
        progress: Whether to print each step on standard error.
        fixed: Booleans like `params`, or like a prefix of it. True holds a parameter at its start.
            A dict may leave out the parameters that are free.
        robust: Whether to give sandwich standard errors, clustered by row. Whole `weights` are
            then taken as counts, and others as survey weights. "survey" takes any as the latter,
            whose scale changes nothing.

    Raises:
        ValueError: If `log_joint` or its gradient is not finite at the start, or if it has an index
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
    elif count > MOST_NEWTON_PARAMETERS:
        raise ValueError(
            f"params has {count:,} numbers, and Newton steps take at most "
            f"{MOST_NEWTON_PARAMETERS:,}. Pass an optimiser, such as optimiser=optax.adam(0.01)."
        )
    has_errors = optimiser is None or count <= averaging.FEW_PARAMETERS

    dtype = working_dtype(params, [x for x in jax.tree.leaves(start) if is_numeric(x)])

    def maximise(likelihood: LogJoint) -> Evaluated:
        point = first_point(likelihood, has_errors=has_errors)
        if optimiser is None:
            maximum = by_newton(NewtonState.at(point), np.ones(count, bool), tolerance)
        else:
            maximum = averaging.by_optimiser(point, optimiser, tolerance)
        layout = read_start(start, likelihood.rows.count)
        again = partial(source.for_new_rows, key, budget=budget)
        return Evaluated.of(
            maximum, tolerance, Posterior(maximum.point, layout, show_latents, again)
        )

    def run(setting: Setting) -> Fit:
        kind, rows = read_robust(robust, Rows.of(data, weights), count, has_errors)
        source.check_processes_agree(key, rows)
        integrators = source.integrators(key, rows, start, budget, optimiser is not None)
        return assemble(
            _by_the_first_that_suits(maximise, integrators), Settings(kind, dtype, setting)
        )

    with jax.enable_x64(True), warnings.catch_warnings(action="ignore"):
        is_small = not devices.is_cpu() and source.is_small(Rows.of(data, weights), start)
    reuse_freed_memory()
    # On small matrices, NumPy's idle threads only take the cores from XLA's.
    size = sum(map(np.size, jax.tree.leaves(start)))
    with one_blas_thread() if size < _LARGE_MATRIX else contextlib.nullcontext():
        return in_widest_floats(run, is_small)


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
    if count > MOST_NEWTON_PARAMETERS:
        raise ValueError(
            f"params has {count:,} numbers, and Newton steps take at most "
            f"{MOST_NEWTON_PARAMETERS:,}. Train with optax on jd.log_likelihood instead."
        )

    dtype = working_dtype(params)

    def run(setting: Setting) -> Fit:
        kind, rows = read_robust(robust, Rows.of(data, weights), count, True)
        source.check_processes_agree(key, rows)
        maximum = by_newton(first_state(source.sampled(key, rows)), np.ones(count, bool), tolerance)
        return assemble(Evaluated.of(maximum, tolerance, None), Settings(kind, dtype, setting))

    return in_widest_floats(run)


def _by_the_first_that_suits(
    maximise: Callable[[LogJoint], Evaluated], integrators: Iterator[LogJoint]
) -> Evaluated:
    """If none suits, the first result, or else the last error, which is the best explained."""
    rough, failure = None, None
    for likelihood in integrators:
        try:
            found = maximise(likelihood)
        except (UnsuitedError, StartError, FloatingPointError) as error:
            failure = error
            continue
        if not found.is_rough:
            return found
        rough = rough or found
        if not likelihood.may_do_better:
            break
    if rough is None:
        assert failure
        raise failure
    return rough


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
