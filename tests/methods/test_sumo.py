from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdebias as jd
from families import THETA, exact, log_normal, over_keys
from jaxdebias._core.draws import Sampler
from support import assert_bias_would_show, assert_unbiased

ORDERS = np.arange(1, 172)
SURVIVAL = np.where(ORDERS < 80, 1 / ORDERS, 0.9 ** (ORDERS - 80.0) / 80)


def value_and_gradient(key, method, budget):
    def value(theta):
        return jd.log_mean(key, lambda k: log_normal(theta, k), budget=budget, method=method).value

    return jnp.stack(jax.value_and_grad(value)(THETA))


@pytest.mark.usefixtures("x64")
def test_summed_over_every_length_it_is_the_plug_in_on_all_the_draws():
    """SUMO's variance is infinite, so its expectation is taken exactly, not by simulation."""
    key = jax.random.key(1)

    def at_uniform(uniform):
        with mock.patch.object(Sampler, "uniform", return_value=uniform):
            return value_and_gradient(key, jd.SUMO(), 8)

    edges = np.append(SURVIVAL, 0)
    outcomes = jax.jit(jax.vmap(at_uniform))((edges[:-1] + edges[1:]) / 2)
    expectation = -np.diff(edges) @ outcomes
    limit = jax.jit(lambda: value_and_gradient(key, jd.PlugIn(), 3 + 170))()
    np.testing.assert_allclose(expectation, limit, 1e-9)


def test_that_mean_removes_the_bias_that_shows_at_its_budget():
    truth = [exact("log"), exact("log", 1)]
    limit = over_keys(lambda key: value_and_gradient(key, jd.PlugIn(), 173), 1000)
    biased = over_keys(lambda key: value_and_gradient(key, jd.PlugIn(), 8), 1000)
    assert_unbiased(limit, truth)
    assert_bias_would_show(biased, limit, truth)


def test_spends_its_budget():
    estimates = over_keys(lambda k: jd.log_mean(k, jax.random.normal, method=jd.SUMO()), 4000)
    assert_unbiased(estimates.draws, 59 + SURVIVAL[:-1].sum())
