"""Derivatives for ratio estimators that accept, reject or stop according to their draws.

Such an estimate of ρ = E[A] / E[B] is Σ c_i A_i, where the c_i depend on the B_i alone. Autodiff
would miss the change in the decisions behind the c_i. But dρ = E[dA - ρ dB] / E[B] is a ratio
with the same denominator, so the same c_i estimate it: Σ c_i (dA_i - ρ dB_i). The ρ in it must be
independent of the c_i, so it comes from a second run, made only when a derivative is asked for.
Each run serves the other, so that a slope which all the log B_i share cancels exactly.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from ..estimate import Estimate
from ..status import Status
from .draws import Sampler
from .sums import scaled
from .tracing import PyTree

# Methods number their own random choices from zero, so they never reach this one.
_SECOND_RUN = 2**32 - 1


class Run(NamedTuple):
    """An estimate with no derivative, and what it takes to find the c_i again."""

    estimate: Any
    record: PyTree


class _Runs(NamedTuple):
    """The estimate, and how many of its draws the second run made."""

    estimate: Estimate
    second_draws: jax.Array


def with_second_run(
    method: str,
    sampler: Sampler,
    run: Callable[[Sampler, PyTree], Run],
    replay: Callable[[Sampler, PyTree], tuple[PyTree, jax.Array]],
    settings: PyTree = None,
) -> Estimate:
    """Runs an estimator, and gives it a first derivative that is as unbiased as its value.

    Args:
        method: The method's name, for the error that a second derivative raises.
        sampler: The draws of a weighted mean or a ratio.
        run: `run(sampler, settings)` estimates it.
        replay: `replay(sampler, record)` returns Σ c_i (A_i, B_i), with the c_i held constant and
            Σ c_i B_i = 1.
        settings: Whatever `run` needs that may be traced. Neither function may close over it.
    """
    traced = sampler.traced

    def run_on(closure: list[jax.Array], stream: jax.Array, settings: PyTree) -> Run:
        return run(Sampler(traced, closure, stream).detached(), settings)

    @jax.custom_jvp
    def estimate(closure: list[jax.Array], stream: jax.Array, settings: PyTree) -> _Runs:
        first = run_on(closure, stream, settings).estimate
        return _Runs(first, jnp.zeros_like(first.draws))

    def estimate_jvp(primals: PyTree, tangents: PyTree) -> tuple[_Runs, _Runs]:
        closure, stream, settings = primals
        sampler = Sampler(traced, closure, stream)
        streams = jnp.stack([stream, _second_stream(sampler)])
        # One batched loop serves both runs, so the sampler is compiled once for the two.
        runs = jax.vmap(run_on, (None, 0, None))(closure, streams, settings)
        first, second = (jax.tree.map(lambda x, i=i: x[i], runs) for i in range(2))
        moved = {i: t for i, t in enumerate(tangents[0]) if not isinstance(t, SymbolicZero)}

        def residual(changed: dict[int, jax.Array]) -> PyTree:
            arrays = [changed.get(i, x) for i, x in enumerate(closure)]

            values, weights = jax.vmap(
                lambda stream, record: replay(Sampler(traced, arrays, stream), record)
            )(streams, runs.record)

            def of_leaf(totals: jax.Array, estimates: jax.Array) -> jax.Array:
                both = totals - scaled(jax.lax.stop_gradient(totals[::-1]), weights)
                return _spoiled_like(jnp.mean(estimates, axis=0), jnp.mean(both, axis=0))

            return jax.tree.map(of_leaf, values, runs.estimate.value)

        _, tangent = jax.jvp(residual, ({i: closure[i] for i in moved},), (moved,))
        result = _Runs(_charged_with(second.estimate, first.estimate), second.estimate.draws)
        zeros = jax.tree.map(lambda x: SymbolicZero(jax.typeof(x).to_tangent_aval()), result)
        return result, zeros._replace(estimate=zeros.estimate._replace(value=tangent))

    estimate.defjvp(estimate_jvp, symbolic_zeros=True)
    sampler = sampler.first_order_only(method)
    runs = estimate(sampler.closure, sampler.stream, jax.lax.stop_gradient(settings))
    if sampler.with_checks is not None:
        sampler.check(runs.estimate.draws - runs.second_draws)
        second = jnp.where(runs.second_draws > 0, _second_stream(sampler), sampler.stream)
        replace(sampler, stream=second).check(runs.second_draws)
    return runs.estimate


def _second_stream(sampler: Sampler) -> jax.Array:
    return jax.random.fold_in(sampler.method_key, jnp.uint32(_SECOND_RUN))


def _spoiled_like(value: jax.Array, array: jax.Array) -> jax.Array:
    """`array` in the dtype of `value`, with a NaN derivative where `value` is NaN."""
    return array.astype(value.dtype) * jnp.where(jnp.isnan(value), value, 1)


def _charged_with(second: Estimate, first: Estimate) -> Estimate:
    """The first run, with the second's draws and those of its flags that touch the derivative."""
    status = first.status | (second.status & ~Status.HIGH_VARIANCE.value)
    return first._replace(draws=first.draws + second.draws, status=status)
