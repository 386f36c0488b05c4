"""Training that keeps one draw of each row from visit to visit.

At each visit a row makes its kept draw again, at today's parameters, beside `budget - 1` fresh
ones. The gradient is IWAE's on those draws, and one of them is kept, with a chance in proportion to
its weight X. That step leaves unchanged the law of keys tilted by X, under which the gradient's
mean is exactly E[∇X] / E[X].

So no single step is unbiased. A first visit gives IWAE's gradient, and the bias fades as the row is
visited again and the parameters settle. In return there is no loop, and no draw counts more than
once. It is the key that is kept, and not a latent variable, so any sampler will do.

This is iterated sampling and resampling. As a way to climb a likelihood it is in Naesseth, Lindsten
and Blei, *Markovian score climbing: variational inference with KL(p||q)*, and in Ou and Song,
*Joint stochastic approximation and its application to learning discrete latent variable models*.
"""

from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from ._core.arguments import as_key, check_count, describe, explain_tracing
from ._core.columns import as_weighted_columns
from ._core.combination import systematic
from ._core.draws import Sampler
from ._core.jaxprs.closures import Closure
from ._core.jaxprs.reuse import compiled_once
from ._core.keys import keys_from_words, new_streams, numbered_keys
from ._core.rows import Rows, count_rows, map_rows, sum_rows, weighted
from ._core.sharding import row_sharding, shard_rows, vary_over, varying_axes
from ._core.tracing import PyTree
from .estimate import Estimate
from .means import checked_sampler
from .targets import Kind, Target


def persistent_log_likelihood(
    key: jax.Array,
    log_weight: Callable[[jax.Array, PyTree], Any],
    data: PyTree,
    kept: jax.Array,
    *,
    budget: int = 8,
    weights: ArrayLike | None = None,
    by_row: bool = False,
) -> tuple[Estimate, jax.Array]:
    """A training objective whose gradient tends to that of Σ log E[X | row] as rows are revisited.

    **It is not unbiased at each step.** It is IWAE in which one draw of each row comes from the
    row's last visit. It is no better than IWAE for rows that are seen once, or that change between
    visits. The value is no estimate of the log-likelihood: it starts too low on average and ends
    too high, when exp(-value) of a row is unbiased for 1 / E[X]. Judge a model by `log_likelihood`.

    A row's bias fades as its kept key changes, so count how often that happens: a row that stays on
    one draw needs a larger budget or a better proposal. `HIGH_VARIANCE` is never set.

    Args:
        key: A PRNG key, typed or legacy, that is new at every step.
        log_weight: As for `log_likelihood`.
        data: An array or a pytree of arrays, with rows on the first axis.
        kept: One key for each of these rows, typed or legacy. Start with `jax.random.split`.
        budget: The draws of each row, the kept one included. It is at least 2.
        weights: As for `log_likelihood`. A row of weight 0 keeps its key.
        by_row: Whether to give every field of the estimate one entry for each row.

    Returns:
        The estimate, and the next `kept`, of the same type. A row that is flagged `ALL_ZERO` or
        `NOT_FINITE` keeps its key, unless that key's own draw is not finite and another is.

    Examples:
        With z ~ N(θ, 1) and y ~ N(z, 1), the gradient at θ = 0 is y/2. IWAE's on two draws is far
        from it, and so is the first visit's.

        >>> import functools
        >>> visit_rows = functools.partial(jd.persistent_log_likelihood, budget=2)
        >>> def visit(kept, key):
        ...     def objective(theta):
        ...         def log_weight(key, y):
        ...             return jax.scipy.stats.norm.logpdf(y, theta + jax.random.normal(key))
        ...         rows = jnp.full(len(kept), 2.0)
        ...         estimate, new = visit_rows(key, log_weight, rows, kept)
        ...         return estimate.value / len(kept), new
        ...     return jax.grad(objective, has_aux=True)(0.0)[::-1]
        >>> kept = jax.random.split(jax.random.key(0), 10_000)
        >>> _, gradients = jax.lax.scan(visit, kept, jax.random.split(jax.random.key(1), 100))
        >>> print(f"{gradients[0]:.1f} {gradients[-1]:.1f}")
        1.5 1.0
    """
    log_weight = explain_tracing("log_weight", log_weight)
    data, weights = as_weighted_columns(data, weights)
    words = _words_of(kept, (count_rows(data),))
    rows = Rows.of(vary_over(varying_axes(words), as_key(key)), (data, words), weights)

    def sampler_of(stream: jax.Array, row: PyTree) -> Sampler:
        return checked_sampler(Kind.LOG, stream, "log_weight", lambda key: log_weight(key, row[0]))

    estimates, new = map_rows(
        sampler_of, lambda sampler, row: _visit(sampler, row[1], budget), rows
    )
    if rows.weights is not None:
        new = jnp.where(rows.weights[:, None] == 0, shard_rows(words, row_sharding(new)), new)
    estimates = weighted(estimates, rows.weights)
    return estimates if by_row else sum_rows(estimates), _like(kept, new)


def persistent_log_mean(
    key: jax.Array, log_draw: Callable[[jax.Array], Any], kept: jax.Array, *, budget: int = 8
) -> tuple[Estimate, jax.Array]:
    """The same as `persistent_log_likelihood`, for log E[X] of one sampler and one kept key.

    Args:
        key: A PRNG key, typed or legacy, that is new at every step.
        log_draw: Maps a key to one scalar draw of log X, `-inf` for X = 0.
        kept: The key that the last step returned, or any key at the first.
        budget: The number of draws, the kept one included. It is at least 2.

    Examples:
        >>> first, kept = jax.random.split(jax.random.key(0))
        >>> estimate, kept = jd.persistent_log_mean(first, jax.random.normal, kept)
        >>> print(estimate.draws, kept.shape)
        8 ()
    """
    words = _words_of(kept, ())
    stream = new_streams(vary_over(varying_axes(words), as_key(key)))
    sampler = checked_sampler(Kind.LOG, stream, "log_draw", explain_tracing("log_draw", log_draw))
    estimate, new = _visit(sampler, words, budget)
    return estimate, _like(kept, new)


def _visit(sampler: Sampler, words: jax.Array, budget: int) -> tuple[Estimate, jax.Array]:
    draw = Closure(sampler.traced, sampler.closure)
    return _run(draw, sampler.stream, words, budget=check_count("budget", budget, least=2))


@compiled_once
def _run(
    draw: Closure, stream: jax.Array, words: jax.Array, *, budget: int
) -> tuple[Estimate, jax.Array]:
    """One row's estimate, and the words of its next key. Draws use the first two, as Threefry's."""

    def with_kept_first(key: jax.Array) -> jax.Array:
        """Only the last word of a stream's keys counts up."""
        own = jax.random.key_data(key)
        return keys_from_words(jnp.where(own[1] == jax.random.key_data(stream)[1], words[:2], own))

    sampler = Sampler.of(Closure.of(lambda key: draw(with_kept_first(key)), stream), stream)
    target, draws = Target(Kind.LOG, sampler), sampler.block(0, budget)
    sums = draws.sums()
    estimate = target.result(
        target.plug_in(sums, sums.log_scale),
        log_unit=sums.log_scale,
        draws=budget,
        ess=sums.ess,
        all_zero=sums.all_zero,
    )

    logs = lax.stop_gradient(draws.log_weight)
    finite = jnp.where(jnp.isnan(logs), -jnp.inf, logs)
    peak = jnp.max(finite)
    pick = systematic(jnp.exp(finite - peak), 1, sampler.free_uniforms()[0])[0]
    # A step that fails changes nothing, but a key that fails would do so at every visit.
    moves = (peak > -jnp.inf) & (jnp.isnan(logs[0]) | ~jnp.isnan(sums.weight))
    new = with_kept_first(numbered_keys(stream, jnp.where(moves, pick, 0)))
    return cast(Estimate, estimate), jnp.concatenate([jax.random.key_data(new), words[2:]])


def _is_typed(keys: Any) -> bool:
    return jnp.issubdtype(keys.dtype, jax.dtypes.prng_key)


def _words_of(kept: Any, shape: tuple[int, ...]) -> jax.Array:
    """The keys' uint32 words, on a last axis."""
    words = kept if isinstance(kept, jax.Array | np.ndarray) else np.empty(())
    words = jax.random.key_data(words) if _is_typed(words) else words
    if words.dtype != jnp.uint32 or words.shape[-1:] not in ((2,), (4,)):
        example = f"jax.random.split(key, {shape[0]})" if shape else "jax.random.key(1)"
        raise TypeError(f"kept must hold PRNG keys, such as {example}, but got {describe(kept)}.")
    if (found := words.shape[:-1]) != shape:
        wanted = "a single key"
        if shape:
            wanted = (
                f"one key for each of the {shape[0]} rows of data, as kept[rows] is for data[rows]"
            )
        raise ValueError(f"kept must be {wanted}, but its keys have the shape {found}.")
    return jnp.asarray(words)


def _like(kept: jax.Array, words: jax.Array) -> jax.Array:
    return (
        jax.random.wrap_key_data(words, impl=jax.random.key_impl(kept))
        if _is_typed(kept)
        else words
    )
