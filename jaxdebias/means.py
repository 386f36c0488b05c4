"""The targets: each checks its arguments, and hands over to a method.

A sampler is a function of one key that returns one draw. Parameters come in by closure, so plain
`jax.grad`, `jax.jvp`, `jax.vmap` and `jax.jit` apply. `budget` is about the number of draws that
even weights take, and every method derives its settings from it. Uneven weights can take many times
more, which `draws` reports.

"Without bias" is up to each method's cap on draws. With the defaults, a log's bias is under 0.001
nats until a normal log X has a standard deviation of 3, and 0.04 at 4: see `ClippedCycling`.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, cast

import jax
from jax.typing import ArrayLike

from ._core import outputs
from ._core.arguments import as_key, check_count, describe, explain_tracing
from ._core.columns import as_weighted_columns
from ._core.draws import Draw, Sampler
from ._core.jaxprs.closures import Closure
from ._core.jaxprs.purity import as_pure_function, as_pure_sampler, trace_stateless
from ._core.jaxprs.reuse import compiled_once
from ._core.keys import new_streams
from ._core.limits import no_draws
from ._core.rows import Rows, map_batches, map_rows, sum_rows, weighted
from ._core.sharding import shard_rows
from ._core.tracing import PyTree
from .estimate import Estimate, ReciprocalEstimate
from .methods.adaptive import AdaptiveCycling
from .methods.clipped import ClippedCycling
from .methods.coupled_imh import CoupledIMH
from .methods.multilevel import Multilevel
from .methods.plug_in import PlugIn
from .methods.regenerative import Regenerative
from .methods.single_term import SingleTerm
from .methods.sumo import SUMO
from .methods.taylor import MVUE, Cycling, Simple
from .targets import Kind, Method, Result, Target

_METHODS: tuple[type[Method], ...] = (
    ClippedCycling,
    AdaptiveCycling,
    Cycling,
    Simple,
    MVUE,
    Multilevel,
    SingleTerm,
    CoupledIMH,
    SUMO,
    Regenerative,
    PlugIn,
)
_CLIPPED = ClippedCycling()
_ADAPTIVE = AdaptiveCycling()
_MULTILEVEL = Multilevel()

_READERS: dict[Kind, Callable[[str, Any], Draw]] = {
    Kind.LOG: outputs.read_log_weight,
    Kind.RECIPROCAL: outputs.read_log_weight,
    Kind.WEIGHTED_MEAN: outputs.read_weighted,
    Kind.RATIO: outputs.read_ratio,
    Kind.FUNCTION: outputs.read_values,
}


def log_mean(
    key: jax.Array,
    log_draw: Callable[[jax.Array], Any],
    *,
    budget: int = 64,
    method: Method = _CLIPPED,
    gradient_draws: int | None = None,
) -> Estimate:
    """Estimates log E[X] without bias, for X ≥ 0.

    Its gradient is unbiased too, provided that E[∇X] = ∇E[X]. With extremely uneven draws, the cap
    on their number leaves a bias, which `ClippedCycling` gives.

    Args:
        key: A PRNG key, typed or legacy.
        log_draw: Maps a key to one scalar draw of log X, `-inf` for X = 0.
        budget: About how many draws even weights take, at least 2. Uneven ones take more.
        method: How to estimate.
        gradient_draws: Differentiate only this many draws, chosen by weight. The gradient stays
            unbiased, and takes less time and memory. Its variance grows unless this is well above
            the effective sample size. `ClippedCycling` and `PlugIn` take it.

    Examples:
        A standard log-normal has log E[X] = 1/2.

        >>> estimate = jd.log_mean(jax.random.key(0), jax.random.normal, budget=10_000)
        >>> print(f"{estimate.value:.1f}", estimate.ok)
        0.5 True
    """
    target = replace(_target(Kind.LOG, key, "log_draw", log_draw), gradient_draws=gradient_draws)
    return cast(Estimate, _estimate(target, budget, method))


def log_likelihood(
    key: jax.Array,
    log_weight: Callable[[jax.Array, PyTree], Any],
    data: PyTree,
    *,
    budget: int = 64,
    method: Method = _CLIPPED,
    weights: ArrayLike | None = None,
    by_row: bool = False,
    gradient_draws: int | None = None,
    batch_size: int | None = None,
) -> Estimate:
    """Estimates Σ log E[X | row] over the rows of `data` without bias, each on its own keys.

    With X = p(row, z) / q(z) and z drawn from q, that is the log-likelihood of a latent-variable
    model, of which IWAE gives a lower bound. With extremely uneven weights, the cap on draws leaves
    a bias in each row, which `ClippedCycling` gives.

    Args:
        key: A PRNG key, typed or legacy.
        log_weight: Maps a key and one row to one scalar draw of log X.
        data: An array or a pytree of arrays, with rows on the first axis. It may be sharded.
        budget: About how many draws a row of even weights takes, at least 2. Others take more.
        method: How to estimate each row.
        weights: A count or a survey weight for each row, which multiplies its value. A row of
            weight 0 is padding: it adds nothing to any field, whatever it holds.
        by_row: Whether to give every field one entry for each row, so as to find the hard ones.
            The values are weighted, and the effective sample size of padding is infinite.
        gradient_draws: As for `log_mean`, for each row.
        batch_size: The most rows to hold at once, which bounds the memory of the value and of the
            gradient. It changes no estimate, apart from rounding.

    Returns:
        The summed value and draws, the least effective sample size, and the union of the flags.

    Examples:
        With z ~ N(θ, 1) and y ~ N(z, 1), the gradient is Σ(y - θ)/2.

        >>> def log_likelihood(theta):
        ...     def log_weight(key, y):
        ...         return jax.scipy.stats.norm.logpdf(y, theta + jax.random.normal(key))
        ...     data = jnp.array([0.5, 1.5])
        ...     return jd.log_likelihood(jax.random.key(0), log_weight, data, budget=10_000).value
        >>> print(f"{jax.jit(jax.grad(log_likelihood))(0.0):.1f}")
        1.0
    """
    log_weight = explain_tracing("log_weight", log_weight)
    rows = Rows.of(as_key(key), *as_weighted_columns(data, weights))
    options: dict[str, Any] = {"budget": budget, "method": method, "gradient_draws": gradient_draws}
    if batch_size is None:
        estimates = log_mean_by_row(log_weight, rows, **options)
    else:
        batch_size = check_count("batch_size", batch_size, least=1)
        traced = _traced_for_a_row(log_weight, rows)
        estimates = _run_batches(traced, rows, batch_size=batch_size, **options)
    return estimates if by_row else sum_rows(estimates)


def log_mean_by_row(
    log_weight: Callable[[jax.Array, PyTree], Any],
    rows: Rows,
    *,
    budget: int,
    method: Method = _CLIPPED,
    gradient_draws: int | None = None,
) -> Estimate:
    """`log_likelihood` by row, for rows that have their streams: all of them, or one batch."""

    def sampler_of(stream: jax.Array, row: PyTree) -> Sampler:
        return checked_sampler(Kind.LOG, stream, "log_weight", lambda key: log_weight(key, row))

    def estimate(sampler: Sampler, row: PyTree) -> Estimate:
        target = Target(Kind.LOG, sampler, gradient_draws=gradient_draws)
        return cast(Estimate, _estimate(target, budget, method))

    return weighted(map_rows(sampler_of, estimate, rows), rows.weights)


def _traced_for_a_row(log_weight: Callable[[jax.Array, PyTree], Any], rows: Rows) -> Closure:
    def checked(key: jax.Array, row: PyTree) -> jax.Array:
        return outputs.read_log_weight("log_weight", log_weight(key, row)).log_weight

    first = jax.tree.map(lambda leaf: shard_rows(leaf, None)[0], (rows.streams, rows.data))
    return trace_stateless("log_weight", checked, *first)


@compiled_once
def _run_batches(log_weight: Closure, rows: Rows, *, batch_size: int, **options: Any) -> Estimate:
    return map_batches(partial(log_mean_by_row, log_weight, **options), rows, batch_size)


def reciprocal_mean(
    key: jax.Array,
    log_draw: Callable[[jax.Array], Any],
    *,
    budget: int = 64,
    method: Method = _ADAPTIVE,
) -> ReciprocalEstimate:
    """Estimates 1 / E[X] without bias, for X ≥ 0.

    It is `value` that is unbiased, not `log_abs`: for -log E[X], use `log_mean`.

    Args:
        key: A PRNG key, typed or legacy.
        log_draw: Maps a key to one scalar draw of log X, `-inf` for X = 0.
        budget: About how many draws even weights take, at least 2. Uneven ones take more.
        method: How to estimate.

    Examples:
        >>> log_draw = lambda key: 600 + jnp.log(jax.random.exponential(key))
        >>> estimate = jd.reciprocal_mean(jax.random.key(0), log_draw, budget=1000)
        >>> print(f"{estimate.sign:+.0f} {estimate.log_abs:.0f}")
        +1 -600
    """
    target = _target(Kind.RECIPROCAL, key, "log_draw", log_draw)
    return cast(ReciprocalEstimate, _estimate(target, budget, method))


def weighted_mean(
    key: jax.Array,
    draw: Callable[[jax.Array], tuple[Any, PyTree]],
    *,
    budget: int = 64,
    method: Method = _CLIPPED,
) -> Estimate:
    """Estimates E[X h] / E[X]: self-normalised importance sampling, without its bias.

    With extremely uneven weights, the cap on draws leaves a bias, as it does for `log_mean`.

    Args:
        key: A PRNG key, typed or legacy.
        draw: Maps a key to `(log X, h)`, a scalar and a pytree. Where X = 0, h is ignored.
        budget: About how many draws even weights take, at least 2. Uneven ones take more.
        method: How to estimate.

    Examples:
        Weighting N(0, 1) by e^z moves its mean to 1.

        >>> def draw(key):
        ...     z = jax.random.normal(key)
        ...     return z, {"mean": z}
        >>> estimate = jd.weighted_mean(jax.random.key(0), draw, budget=100_000)
        >>> print(f"{estimate.value['mean']:.1f}")
        1.0
    """
    target = _target(Kind.WEIGHTED_MEAN, key, "draw", draw)
    return cast(Estimate, _estimate(target, budget, method))


def ratio_of_means(
    key: jax.Array,
    draw: Callable[[jax.Array], tuple[PyTree, Any]],
    *,
    budget: int = 64,
    method: Method = _ADAPTIVE,
) -> Estimate:
    """Estimates E[A] / E[B] without bias, for B ≥ 0.

    Args:
        key: A PRNG key, typed or legacy.
        draw: Maps a key to `(A, B)`, a pytree and a scalar. They may be dependent.
        budget: About how many draws even weights take, at least 2. Uneven ones take more.
        method: How to estimate.

    Examples:
        >>> def draw(key):
        ...     u = jax.random.uniform(key)
        ...     return 3 * u**2, u
        >>> print(f"{jd.ratio_of_means(jax.random.key(0), draw, budget=10_000).value:.1f}")
        2.0
    """
    return cast(Estimate, _estimate(_target(Kind.RATIO, key, "draw", draw), budget, method))


def function_of_mean(
    key: jax.Array,
    f: Callable[[PyTree], PyTree],
    draw: Callable[[jax.Array], PyTree],
    *,
    budget: int = 64,
    method: Method = _MULTILEVEL,
) -> Estimate:
    """Estimates f(E[X]) without bias, for a smooth f.

    Args:
        key: A PRNG key, typed or legacy.
        f: Maps a mean, shaped like X, to an array or a pytree. It may close over parameters.
        draw: Maps a key to one draw of X: a pytree, or a scalar for the Taylor methods.
        budget: About how many draws even weights take, at least 2. Uneven ones take more.
        method: How to estimate.

    Examples:
        A standard deviation is a function of two means.

        >>> def draw(key):
        ...     x = 2 * jax.random.normal(key)
        ...     return x, x**2
        >>> deviation = lambda mean: jnp.sqrt(mean[1] - mean[0] ** 2)
        >>> estimate = jd.function_of_mean(jax.random.key(0), deviation, draw, budget=100_000)
        >>> print(f"{estimate.value:.1f}")
        2.0
    """
    f = explain_tracing("f", f)
    target = replace(_target(Kind.FUNCTION, key, "draw", draw), f=f)
    return cast(Estimate, _estimate(target, budget, method))


def _target(kind: Kind, key: jax.Array, name: str, fn: Callable[[jax.Array], Any]) -> Target:
    stream = new_streams(as_key(key))
    fn = explain_tracing(name, fn)
    return Target(kind, checked_sampler(kind, stream, name, fn))


def checked_sampler(
    kind: Kind, stream: jax.Array, name: str, fn: Callable[[jax.Array], Any]
) -> Sampler:
    """Traces the function that the user knows by `name`, or says what is wrong with it."""
    draw, stream = as_pure_sampler(name, lambda key: _READERS[kind](name, fn(key)), stream)
    return Sampler(draw.traced, draw.arrays, stream)


def _estimate(target: Target, budget: int, method: Method) -> Result:
    suitable = ", ".join(known.__name__ for known in _METHODS if target.kind in known.kinds)
    if isinstance(method, type):
        raise TypeError(f"method must be an instance: write {method.__name__}(), with brackets.")
    if not isinstance(method, Method):
        raise TypeError(f"method must be one of {suitable}, but got {describe(method)}.")
    if target.kind not in method.kinds:
        raise TypeError(
            f"{type(method).__name__} cannot estimate {target.kind.value}. Use one of {suitable}."
        )
    budget = check_count("budget", budget, least=2)
    sampler = target.sampler
    draw = Closure(sampler.traced, sampler.closure)
    f = None
    if target.kind is Kind.FUNCTION:
        f = as_pure_function("f", target.f, no_draws(sampler).values)
    return _run(
        draw,
        sampler.stream,
        f,
        kind=target.kind,
        budget=budget,
        method=method,
        gradient_draws=_checked_gradient_draws(target.gradient_draws, method),
    )


def _checked_gradient_draws(count: int | None, method: Method) -> int | None:
    if count is None:
        return None
    able = [known.__name__ for known in _METHODS if getattr(known, "takes_gradient_draws", False)]
    if not getattr(method, "takes_gradient_draws", False):
        raise TypeError(
            f"{type(method).__name__} differentiates every draw, so it cannot take "
            f"gradient_draws. Leave that out, or use one of {', '.join(able)}."
        )
    return check_count("gradient_draws", count, least=1)


@compiled_once
def _run(
    draw: Closure,
    stream: jax.Array,
    f: Closure | None,
    *,
    kind: Kind,
    budget: int,
    method: Method,
    gradient_draws: int | None,
) -> Result:
    target = Target(kind, Sampler.of(draw, stream), gradient_draws=gradient_draws)
    return method.estimate(target if f is None else replace(target, f=f), budget)
