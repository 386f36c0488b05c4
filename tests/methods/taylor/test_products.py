"""The sums Σ γ_k U_k and their gradients Σ k γ_k W_k, against the paper's formulas."""

import itertools
import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdebias.methods.taylor import products
from jaxdebias.methods.taylor.products import Alternating, Runs

pytestmark = pytest.mark.usefixtures("x64")

WIDTH = 7
ORDERS = np.arange(1, WIDTH + 1)
# One draw equals the expansion point, so its Y is exactly zero.
Y = np.array([0.4, -0.9, 0.0, 1.7, -0.3, 0.8, -1.0])
COEFFICIENTS = {
    "log": (Alternating(-1), (-1.0) ** (ORDERS - 1) / ORDERS),
    "reciprocal": (Alternating(0), (-1.0) ** (ORDERS - 1)),
    "general": (np.cos(ORDERS), np.cos(ORDERS)),
}


def summed(terms):
    def total(y, count, coefficients):
        return terms(y, Runs.single(count, len(y)), coefficients).sum()

    total.__name__ = terms.__name__
    return total


simple_sum, cycling_sum, mvue_sum = map(
    summed, (products.simple_terms, products.cycling_terms, products.mvue_terms)
)
INDEX_SETS = {
    simple_sum: lambda r, k: [list(range(k))],
    cycling_sum: lambda r, k: [[(start + j) % r for j in range(k)] for start in range(r)],
    mvue_sum: lambda r, k: [list(c) for c in itertools.combinations(range(r), k)],
}


def brute_u(total, y, k):
    return np.mean([y[indices].prod() for indices in INDEX_SETS[total](len(y), k)])


def brute_w(total, y, k):
    """W_k for a unit change of each draw. A window's last draw bears the gradient; any of a set."""
    index_sets = INDEX_SETS[total](len(y), k)
    weights = np.zeros(WIDTH)
    for indices in index_sets:
        bearers = indices if total is mvue_sum else indices[-1:]
        for bearer in bearers:
            others = [i for i in indices if i != bearer]
            weights[bearer] += y[others].prod() / len(bearers) / len(index_sets)
    return weights


@pytest.mark.parametrize("name", COEFFICIENTS)
@pytest.mark.parametrize("total", INDEX_SETS, ids=lambda fn: fn.__name__)
def test_u_and_w_match_brute_force(total, name):
    given, gamma = COEFFICIENTS[name]
    compiled = jax.jit(jax.value_and_grad(lambda y, count: total(y, count, given)))
    for r in ORDERS:
        value, gradient = compiled(np.where(r >= ORDERS, Y, 0), jnp.int32(r))
        orders = range(1, r + 1)
        expected = sum(k * gamma[k - 1] * brute_w(total, Y[:r], k) for k in orders)
        assert value == pytest.approx(sum(gamma[k - 1] * brute_u(total, Y[:r], k) for k in orders))
        np.testing.assert_allclose(gradient[:r], expected[:r], atol=1e-12)


@pytest.mark.parametrize("name", ["log", "reciprocal"])
@pytest.mark.parametrize("terms", [products.simple_terms, products.cycling_terms])
def test_runs_that_lie_end_to_end_do_not_touch(terms, name):
    """Not even by a NaN, in the value or in the first two derivatives."""
    counts, room = [3, 2, WIDTH, 1, 0], [4, 2, 8, 2, 2]
    parts = [np.pad(Y[:r], (0, size - r)) for r, size in zip(counts, room, strict=True)]
    parts[1][:] = parts[3][0] = np.nan
    runs = Runs(np.concatenate([np.arange(size) for size in room]), np.repeat(counts, room), WIDTH)

    def derivatives(total, y):
        return total(y), jax.grad(total)(y), jax.jacrev(jax.grad(total))(y)

    for own, r in (slice(0, 3), 3), (slice(6, 13), WIDTH):

        def among_others(y, own=own):
            everyone = jnp.concatenate(parts).at[own].set(y)
            return terms(everyone, runs, COEFFICIENTS[name][0])[own].sum()

        alone = partial(summed(terms), count=r, coefficients=COEFFICIENTS[name][0])
        found, expected = (jax.jit(partial(derivatives, f))(Y[:r]) for f in (among_others, alone))
        jax.tree.map(partial(np.testing.assert_allclose, atol=1e-12), found, expected)


def lemma_12(r, k, l, mean, variance):  # noqa: E741 (the paper's letters)
    """E[U_k U_l] for the cycling estimator, k ≤ l ≤ r."""
    rho = 1 + variance / mean**2
    overlap = max(l + k - r, 0)
    ends = (r - l - k + 1) if overlap == 0 else (overlap + 1) * rho**overlap
    middle = 2 * sum(rho**j for j in range(overlap + 1, k)) + (l - k + 1) * rho**k
    return mean ** (l + k) * (rho**k if r == l else (ends + middle) / r)


def test_cycling_has_the_moments_of_lemma_12():
    outcomes = np.array(list(itertools.product([-0.8, 0.5], repeat=WIDTH)))
    chances = np.where(outcomes < 0, 0.6, 0.4).prod(axis=1)
    mean, variance = -0.28, 0.6 * 0.4 * 1.3**2
    each_order = jax.jit(jax.vmap(jax.vmap(cycling_sum, (0, None, None)), (None, None, 0)))
    for r in (4, WIDTH):
        u = each_order(np.where(r >= ORDERS, outcomes, 0), jnp.int32(r), np.eye(WIDTH))
        for k, l in itertools.combinations_with_replacement(range(1, r + 1), 2):  # noqa: E741
            assert chances @ u[k - 1] == pytest.approx(mean**k)
            assert chances @ (u[k - 1] * u[l - 1]) == pytest.approx(
                lemma_12(r, k, l, mean, variance)
            )


def test_mvue_does_not_overflow_where_sums_of_products_would():
    assert math.comb(400, 200) > float(np.finfo(np.float32).max)
    y = jnp.full(400, -0.99, jnp.float32)
    expected = np.sum(-(0.99 ** np.arange(1, 401)))
    assert mvue_sum(y, jnp.int32(400), Alternating(0)) == pytest.approx(expected, rel=1e-4)
