import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxdebias as jd
from families import TARGETS, THETA, keys, over_keys
from jaxdebias._core.limits import group_count
from support import assert_bias_would_show, assert_unbiased

ADAPTIVE = jd.AdaptiveCycling()
both_cyclings = pytest.mark.parametrize("method", [ADAPTIVE, jd.ClippedCycling()], ids=str)


def log_exponential(key):
    return jnp.log(jax.random.exponential(key))


def test_any_budget_uses_nine_tenths_of_itself():
    for budget in range(2, 3000):
        count = group_count(budget, 16, range(10, 21))
        assert 0.9 * budget <= count * (budget // count) <= budget


@pytest.mark.parametrize("budget", [2, 3, 25])
def test_small_and_odd_budgets_are_unbiased(budget):
    def estimates(method):
        def log_draw(key):
            return jnp.log(jax.random.uniform(key, minval=0.2, maxval=1.8))

        return over_keys(lambda k: jd.log_mean(k, log_draw, budget=budget, method=method), 30_000)

    ours = estimates(jd.AdaptiveCycling())
    assert_unbiased(ours.value, 0.0)
    assert_bias_would_show(estimates(jd.PlugIn()).value, ours.value, 0.0)
    assert ours.draws.min() >= 0.9 * budget


@pytest.mark.parametrize("target", ["log", "reciprocal", "weighted"])
def test_a_simulator_that_rarely_matches(target):
    """Half the heads are all zero, and a zero's own derivative is NaN."""

    def value(theta, key):
        def draw(key):
            u = jax.random.uniform(key)
            return jnp.log((u < 0.01) * (1 + 100 * theta * u)), 100 * u

        if target == "weighted":
            return jd.weighted_mean(key, draw, method=ADAPTIVE).value
        estimator = jd.log_mean if target == "log" else jd.reciprocal_mean
        return estimator(key, lambda key: draw(key)[0], method=ADAPTIVE).value

    truth = {
        "log": lambda t: jnp.log(0.01 * (1 + t / 2)),
        "reciprocal": lambda t: 100 / (1 + t / 2),
        "weighted": lambda t: (1 / 2 + t / 3) / (1 + t / 2),
    }[target]
    values, gradients = over_keys(partial(jax.value_and_grad(value), 1.0), 10_000)
    assert_unbiased(values, float(truth(1.0)))
    assert_unbiased(gradients, float(jax.grad(truth)(1.0)))


def test_a_draw_equal_to_the_expansion_point_biases_no_derivative():
    """After a pilot of 1 the point is 3, so a 3 makes the product zero but not its derivative."""

    def gradients(method):
        def value(theta, key):
            def draw(key):
                return 1.0, jnp.where(jax.random.bernoulli(key), 3.0 + theta, 1.0)

            return jd.ratio_of_means(key, draw, budget=2, method=method).value

        return over_keys(partial(jax.grad(value), 0.0), 100_000)

    ours = gradients(jd.AdaptiveCycling())
    assert_unbiased(ours, -1 / 8)
    assert_bias_would_show(gradients(jd.PlugIn()), ours, -1 / 8)


def test_constant_weights_give_the_exact_log_and_gradient():
    def value(theta, key):
        return jd.log_mean(key, lambda key: theta**2, budget=4, method=ADAPTIVE).value

    values, gradients = over_keys(partial(jax.value_and_grad(value), 3.0), 200)
    np.testing.assert_array_equal(values, 9.0)
    np.testing.assert_allclose(gradients, 6.0, rtol=1e-5)


def test_a_term_added_to_every_log_weight_adds_exactly_its_gradient():
    def gradient(key):
        def value(theta):
            return jd.log_mean(
                key, lambda k: log_exponential(k) + 5 * theta, budget=12, method=ADAPTIVE
            ).value

        return jax.grad(value)(1.0)

    np.testing.assert_allclose(over_keys(gradient, 500), 5.0, rtol=1e-4)


@both_cyclings
def test_values_may_be_a_pytree(method, x64):
    def draw(key):
        z = jax.random.normal(key)
        return z / 2, {"powers": z ** jnp.arange(3), "positive": z > 0}

    value = over_keys(
        lambda key: jd.weighted_mean(key, draw, budget=16, method=method).value, 10_000
    )
    # In float32, the large weights of a long tail magnify rounding to 1e-5.
    np.testing.assert_allclose(value["powers"][:, 0], 1, rtol=1e-11)
    assert_unbiased(value["powers"][:, 1:], [0.5, 1.25])
    assert_unbiased(value["positive"], float(jax.scipy.stats.norm.cdf(0.5)))


def test_a_numerator_counts_where_its_denominator_is_zero():
    def draw(key):
        hit = jax.random.bernoulli(key, 0.2)
        return 2 - hit, hit

    assert_unbiased(over_keys(lambda k: jd.ratio_of_means(k, draw, budget=8).value, 20_000), 9.0)


def _scanned(fn):
    return lambda x: jax.lax.scan(lambda total, _: (total + fn(x), None), 0.0, length=2)[0]


@pytest.mark.parametrize("method", [jd.AdaptiveCycling(), jd.Multilevel()], ids=str)
@pytest.mark.parametrize("target", ["log", "weighted"])
@pytest.mark.parametrize("wrap", [lambda fn: fn, jax.jit, _scanned, jax.checkpoint])
def test_a_second_derivative_raises_and_points_to_cycling(method, target, wrap):
    value = wrap(lambda t: TARGETS[target][0](jax.random.key(0), t, budget=4, method=method).value)
    for second in jax.hessian(value), jax.grad(jax.grad(value)):
        with pytest.raises(NotImplementedError, match=r"jd\.Cycling"):
            jax.eval_shape(second, THETA)


def test_the_cap_is_flagged_on_the_lanes_that_hit_it():
    def estimates(max_draws):
        method = jd.AdaptiveCycling(max_draws)
        return over_keys(lambda k: jd.log_mean(k, log_exponential, budget=8, method=method), 500)

    capped, free = estimates(10), estimates(None)
    is_cut = free.draws > 10
    assert 0 < is_cut.sum() < 500
    np.testing.assert_array_equal(capped.status & jd.Status.TRUNCATED != 0, is_cut)
    np.testing.assert_allclose(capped.value[~is_cut], free.value[~is_cut], atol=1e-6)


@pytest.mark.parametrize(
    ("log_draw", "variance"),
    [
        (lambda key: jnp.log(jax.random.bernoulli(key, 0.1)), 9),
        (lambda key: 1.5 * jax.random.normal(key), np.expm1(1.5**2)),
    ],
)
def test_high_variance_is_rare_at_a_large_budget_and_usual_at_a_small_one(log_draw, variance):
    def share_flagged(budget):
        status = over_keys(
            lambda key: jd.log_mean(key, log_draw, budget=budget, method=ADAPTIVE).status, 2000
        )
        return np.mean(status & jd.Status.HIGH_VARIANCE != 0)

    assert share_flagged(int(np.ceil(50 * (1 + variance)))) < 0.01
    assert share_flagged(int(2 * variance) - 1) > 0.5


def test_training_on_exponential_weights_stays_stable():
    """The weights are Exp(1) draws times a Gaussian in θ, tilted so that the gradient is noisy."""

    def loss(theta, key):
        def log_draw(key):
            return (1 + jnp.tanh(theta) / 10) * log_exponential(key) - theta**2 / 2

        return -jd.log_mean(key, log_draw, budget=20, method=ADAPTIVE).value

    optimiser = optax.sgd(0.05)

    def step(carry, key):
        value, gradient = jax.value_and_grad(loss)(carry[0], key)
        updates, state = optimiser.update(gradient, carry[1])
        return (optax.apply_updates(carry[0], updates), state), (value, carry[0])

    _, (losses, path) = jax.lax.scan(step, (2.0, optimiser.init(2.0)), keys(10_000))
    # log Γ(2 + tanh(θ)/10) - θ²/2 is greatest at θ = 0.0425.
    assert np.abs(path[200:] - 0.0425).max() < 0.1
    assert np.abs(losses[200:]).max() < 3


@both_cyclings
def test_no_lane_or_draw_has_its_own_copy_of_the_gradient(method):
    weights = jnp.zeros((31, 37))

    def value(weights):
        def log_weight(key, row):
            return jnp.tanh(jax.random.normal(key, (31,)) @ weights) @ row

        return jd.log_likelihood(
            jax.random.key(0), log_weight, jnp.ones((11, 37)), method=method
        ).value

    text = jax.jit(jax.grad(value)).lower(weights).as_text()
    assert "<31x37xf32>" in text
    assert not re.search(r"([2-9]|\d\d)x(1x)*(31x37|37x31)x", text)
