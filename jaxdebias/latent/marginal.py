"""The log-likelihood of a model that is given by its log joint, as a pure function."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from .._core.arguments import as_key, check_count, explain_tracing
from .._core.columns import as_columns, as_weighted_columns
from .._core.jaxprs.closures import Closure
from .._core.jaxprs.purity import trace_stateless
from .._core.jaxprs.reuse import compiled_once
from .._core.keys import new_streams
from .._core.layout import Layout
from .._core.rows import Rows, count_rows, map_batches, sum_rows
from .._core.sharding import gathered, vary_over, varying_axes
from .._core.tracing import PyTree
from ..estimate import Estimate
from ..means import log_mean_by_row
from ..methods.clipped import ClippedCycling
from ..methods.plug_in import PlugIn
from ..status import Status, flag_if
from ..targets import Method
from .density import Densities, read_log_joint
from .gaussian import Gaussian, Normal, as_normal, read_start, where_rows, working_dtype
from .lattice import MOST_FOR_A_LATTICE
from .refine import settle, settle_roughly, touch_up
from .weights import Proposal, following, log_weight

_CLIPPED = ClippedCycling()
_NEAR_TO_LAPLACE = 1.0
# A lattice with fewer points is no better than as many in pairs, and one with more gains nothing.
_LEAST_POINTS, _MOST_POINTS = 4, 32


class _Start(NamedTuple):
    """The rows' data and first Gaussians, and whether the user's guess was sound."""

    data: PyTree
    normal: Normal
    is_sound: jax.Array


def marginal_log_likelihood(
    key: jax.Array,
    log_joint: Callable[[PyTree, PyTree], Any],
    data: PyTree,
    start: PyTree,
    *,
    budget: int = 16,
    method: Method = _CLIPPED,
    weights: ArrayLike | None = None,
    by_row: bool = False,
    gradient_draws: int | None = None,
    rounds: int | None = None,
    batch_size: int | None = None,
) -> Estimate:
    """Estimates Σ log ∫ p(row, z) dz over the rows of `data` without bias, with no proposal.

    It moves a Gaussian onto each row's posterior, and draws from that. A poor Gaussian costs
    variance, and not bias, short of the limit that `ClippedCycling` states. The gradient is
    unbiased too, provided that `log_joint` has no jump in z, other than to `-inf` at an edge that
    does not move with the parameters. `log_joint` needs first derivatives only.

    Args:
        key: A PRNG key, typed or legacy.
        log_joint: Maps z and one row to log p(row, z). It closes over the parameters.
        data: An array or a pytree of arrays, with rows on the first axis. See `group_rows`.
        start: A `Gaussian`, such as an encoder's. Or a pytree of floats, shaped like one row's z,
            at which the density is positive.
        budget: The evaluations of `log_joint` in each row's draws when its weights are even, at
            least 4. A draw is a pair of them, or for one or two latents a lattice of up to 32.
        method: How to estimate each row.
        weights: As for `log_likelihood`.
        by_row: As for `log_likelihood`.
        gradient_draws: As for `log_likelihood`, in evaluations, rounded up to whole draws.
        rounds: As for `approximate_posterior`. With None the draws also follow the parameters,
            which makes the gradient exact if the posterior is normal.
        batch_size: As for `log_likelihood`.

    Returns:
        What `log_likelihood` does. `draws` counts evaluations, and `ess` counts pairs of them.
        A row within a nat of its Laplace approximation is not flagged `HIGH_VARIANCE`. A row
        whose guess is not finite, or has a scale that is not positive, is flagged `NOT_FINITE`.

    Examples:
        With z ~ N(θ, 1) and y ~ N(z, 1), the gradient is Σ(y - θ)/2.

        >>> from jax.scipy.stats import norm
        >>> def value(theta):
        ...     log_joint = lambda z, y: norm.logpdf(z, theta) + norm.logpdf(y, z)
        ...     data = jnp.array([0.5, 1.5])
        ...     return jd.marginal_log_likelihood(jax.random.key(0), log_joint, data, 0.0).value
        >>> print(f"{jax.jit(jax.grad(value))(0.0):.3f}")
        1.000
    """
    key, budget = as_key(key), check_count("budget", budget, least=4)
    if batch_size is not None:
        batch_size = check_count("batch_size", batch_size, least=1)
    data, weights, start = gathered((*as_weighted_columns(data, weights), start))
    closure, first, layout = _read_model(key, log_joint, data, start)
    points = _points_in_a_draw(layout.size, budget, method)
    if gradient_draws is not None:
        gradient_draws = math.ceil(check_count("gradient_draws", gradient_draws, least=1) / points)
    rounds_key, draws_key = new_streams(key, (2,))
    estimates = _estimate(
        rounds_key,
        closure,
        Rows.of(draws_key, first, weights),
        rounds=_read_rounds(rounds),
        is_guess=isinstance(start, Gaussian),
        batch_size=batch_size,
        points=points,
        budget=budget // points,
        method=method,
        gradient_draws=gradient_draws,
    )
    return estimates if by_row else sum_rows(estimates)


def approximate_posterior(
    key: jax.Array,
    log_joint: Callable[[PyTree, PyTree], Any],
    data: PyTree,
    start: PyTree,
    *,
    rounds: int | None = None,
) -> Gaussian:
    """Fits a Gaussian to each row's posterior: the proposal of `marginal_log_likelihood`.

    Use it as a later call's `start`, or as a target for an encoder. It carries no derivative.

    Args:
        key: A PRNG key, typed or legacy.
        log_joint: As for `marginal_log_likelihood`.
        data: As for `marginal_log_likelihood`.
        start: As for `marginal_log_likelihood`.
        rounds: How many times to refine the start. A round takes about 2.5d gradients in z, where
            d is its size, and at least 10. None goes on until the Gaussian has the highest ELBO,
            and 0 takes a `Gaussian` as it is. One suits a trained encoder.

    Returns:
        A `Gaussian` whose `scale` is a root. A row whose guess was not sound has NaN.

    Examples:
        >>> from jax.scipy.stats import norm
        >>> log_joint = lambda z, y: norm.logpdf(z) + norm.logpdf(y, z)
        >>> found = jd.approximate_posterior(jax.random.key(0), log_joint, jnp.array([3.0]), 0.0)
        >>> print(f"{found.mean[0]:.2f} {found.scale[0, 0, 0] ** 2:.2f}")
        1.50 0.50
    """
    key = as_key(key)
    closure, first, layout = _read_model(key, log_joint, *gathered((as_columns(data), start)))
    found = compiled_once(_refine, derivatives=1)(
        new_streams(key, (2,))[0],
        closure,
        first,
        rounds=_read_rounds(rounds),
        is_guess=isinstance(start, Gaussian),
    )
    centre, root = where_rows(first.is_sound, found, jax.tree.map(lambda x: x * jnp.nan, found))
    return Gaussian(layout.unflatten(centre), root)


def _points_in_a_draw(size: int, budget: int, method: Method) -> int:
    """A lattice leaves few draws, and other methods need more for their pilots and their series."""
    points = budget // max(math.ceil(budget / _MOST_POINTS), 2)
    has_lattice = size <= MOST_FOR_A_LATTICE and isinstance(method, ClippedCycling | PlugIn)
    return points if has_lattice and points >= _LEAST_POINTS else 2


def _read_rounds(rounds: int | None) -> int | None:
    return None if rounds is None else check_count("rounds", rounds, least=0)


def _read_model(
    key: jax.Array, log_joint: Callable[..., Any], data: PyTree, start: PyTree
) -> tuple[Closure, _Start, Layout]:
    log_joint, count = explain_tracing("log_joint", log_joint), count_rows(data)
    layout, dtype = read_start(start, count), working_dtype(start)
    first = _Start(data, *as_normal(lax.stop_gradient(start), count, dtype))
    z, row = jax.tree.map(lambda x: np.zeros(x.shape[1:], x.dtype), (first.normal.centre, data))

    def flat_log_joint(z: jax.Array, row: PyTree) -> jax.Array:
        return read_log_joint(log_joint(layout.unflatten(z), row), dtype)

    closure = trace_stateless("log_joint", flat_log_joint, z, row)
    # Inside `shard_map`, z differs between devices wherever anything else does.
    if axes := varying_axes((key, closure, first)):
        z, row, first = vary_over(axes, (z, row, first))
        closure = trace_stateless("log_joint", flat_log_joint, z, row)
    return closure, first, layout


def _refine(
    key: jax.Array, log_joint: Closure, first: _Start, *, rounds: int | None, is_guess: bool
) -> Normal:
    densities = Densities(log_joint, first.data).detached()
    if rounds == 0:
        return first.normal
    if is_guess and rounds:
        return touch_up(key, densities, first.normal, rounds)
    return settle(densities, first.normal, rounds)


@partial(compiled_once, derivatives=1)
def _estimate(
    key: jax.Array,
    log_joint: Closure,
    rows: Rows,
    *,
    rounds: int | None,
    is_guess: bool,
    batch_size: int | None,
    points: int,
    **options: Any,
) -> Estimate:
    def estimate_batch(rows: Rows) -> Estimate:
        first: _Start = rows.data
        densities = Densities(log_joint, first.data)
        if rounds is None and points > 2:
            normal = settle_roughly(densities.detached(), first.normal)
        else:
            normal = _refine(key, log_joint, first, rounds=rounds, is_guess=is_guess)
        proposals = Proposal.of(densities, normal)
        if rounds is None:
            proposals = following(densities, proposals)
        draw = partial(log_weight, log_joint, points=points, is_settled=rounds is None)
        found = log_mean_by_row(draw, rows._replace(data=(first.data, proposals)), **options)
        return _flagged(found, proposals.laplace, first.is_sound, rows.weights, points)

    return map_batches(estimate_batch, rows, batch_size)


def _flagged(
    rows: Estimate, laplace: jax.Array, is_sound: jax.Array, weights: jax.Array | None, points: int
) -> Estimate:
    """Counts the draws in evaluations, and puts the flags in the terms of a proposal."""
    weights = jnp.ones_like(rows.value) if weights is None else weights.astype(rows.value.dtype)
    # The draws from the proposal's heavy tails weigh nothing by design. At a small budget they
    # alone can lower the effective sample size, though the posterior is as good as normal.
    is_normal = jnp.abs(rows.value / weights - laplace) < _NEAR_TO_LAPLACE
    is_void = ~is_sound & (weights != 0)
    status = rows.status & ~flag_if(is_normal, Status.HIGH_VARIANCE)
    return rows._replace(
        value=rows.value + jnp.where(is_void, jnp.nan, 0),
        draws=points * rows.draws,
        ess=points / 2 * rows.ess,
        status=jnp.where(is_void, flag_if(True, Status.NOT_FINITE), status),
    )
