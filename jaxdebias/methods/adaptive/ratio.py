"""Ratios by adaptive cycling: E[A]/E[B], with A = 1 for a reciprocal and Xh for a weighted mean.

The head is differentiated as it stands: its points may move with the parameters, since they
still depend only on earlier draws. The tail's products are not differentiated, because reverse
mode would have to store the whole tail. They owe the derivative -E[A] E[dB] / E[B]². That is
symmetric in A and dB, so the tail may as well move B along A, which it can do as it goes, and
use dB as the numerator: with V_k = V_{k-1} (1 - B_k/x_k) - W_{k-1} A_k / x_k, the missing part
is Σ V_{k-1} dB_k / x_k.
"""

import jax
import jax.numpy as jnp
from jax import lax

from ..._core.sums import Sums, scaled
from ..._core.tracing import PyTree
from ...targets import Kind, Result, Target
from .head import Head, cycle
from .tail import baseline, finish, run_tail


def estimate_ratio(target: Target, head: Head, max_draws: int) -> Result:
    def pair_of(values: PyTree, weight: jax.Array) -> tuple[PyTree, jax.Array]:
        return (jnp.ones_like(weight) if target.kind is Kind.RECIPROCAL else values), weight

    def mean_pair(sums: Sums) -> tuple[PyTree, jax.Array]:
        return pair_of(*jax.tree.map(lambda x: x / head.group_size, (sums.values, sums.weight)))

    # Equal to 1. Dividing the tail's pairs by it centres their derivatives on the head's.
    head_mean = jnp.mean(head.means)
    drift = jnp.where(head_mean == 0, 1, head_mean)

    def recursion(products: PyTree, group: Sums, inverse: jax.Array) -> tuple[PyTree, PyTree]:
        product, swapped = products
        pair = scaled(mean_pair(group), inverse / drift)
        factor = 1 - pair[1]
        change = pair[1] - lax.stop_gradient(pair[1])
        term = jax.tree.map(lambda z, v: product * z + v * change, pair, swapped)
        swapped = jax.tree.map(lambda z, v: v * factor - product * z, pair, swapped)
        return (product * factor, swapped), term

    numerators, means = mean_pair(head.groups)
    cycled, _ = cycle(means, lambda nothing, turn: nothing, None)
    no_pair = jax.tree.map(lambda x: jnp.zeros_like(x[0]), (numerators, means))
    tail = run_tail(
        target,
        head,
        recursion,
        (jnp.ones_like(head_mean), no_pair),
        bound=cycled.bound,
        ticket=target.sampler.uniform(),
        max_draws=max_draws,
    )
    base_numerators, base_weight = pair_of(*baseline(head, tail))

    def correct(base: jax.Array, head_values: jax.Array, tail_sum: jax.Array) -> jax.Array:
        plug_in = base / base_weight
        residuals = head_values - scaled(plug_in[None], means)
        in_head = jnp.sum(scaled(residuals, cycled.weights), axis=0)
        return plug_in + in_head + cycled.remainder * (tail_sum - plug_in * tail.terms[1])

    value = jax.tree.map(correct, base_numerators, numerators, tail.terms[0])
    return finish(target, head, cycled, tail.walk, value)
