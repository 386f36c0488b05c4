"""`maximise` against quadrature: each lane is right, or is flagged.

`RANDOM_MODELS=300 pytest -s` on this file tries that many random models.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from jax.scipy.stats import norm

import jaxdebias as jd
import random_models
from latent_support import by_quadrature

KEY = jax.random.key(0)
GROUPS, SIZE = 40, 6
ZEROS = {"beta": np.zeros(2, "float32"), "log_sd": 0.0}


def log_joint(params, z, row):
    logit = params["beta"][0] + params["beta"][1] * row["x"] + jnp.exp(params["log_sd"]) * z
    return jax.nn.log_sigmoid((2 * row["y"] - 1) * logit).sum() + norm.logpdf(z)


def lanes():
    generator = np.random.default_rng(0)
    x = generator.normal(size=(GROUPS, SIZE))
    y = 1.0 * (generator.logistic(size=x.shape) < x + 1.2 * generator.normal(size=(GROUPS, 1)))
    alike = generator.permuted(np.tile([0.0, 0, 1], (GROUPS, 2)), axis=1)
    return {
        "sound": (x, y, 0),
        "in other units": (300 * x + 2000, y, 0),
        "no variance": (x, alike, jd.Status.BOUNDARY),
        "separated": (y * (x > 1), y, jd.Status.BOUNDARY),
        "unused": (0 * x, y, jd.Status.UNIDENTIFIED),
        "missing": (np.where(x == x[3, 2], np.nan, x), y, jd.Status.NOT_FINITE),
    }


@pytest.fixture(scope="module")
def found():
    x, y, _ = map(np.array, zip(*lanes().values(), strict=True))
    fit = lambda x, y: jd.maximise(KEY, log_joint, ZEROS, {"x": x, "y": y}, 0.0)  # noqa: E731
    whole = jax.jit(jax.vmap(fit))(x, y)
    return {name: jax.tree.map(lambda a, i=i: a[i], whole) for i, name in enumerate(lanes())}


@pytest.mark.parametrize("name", lanes())
def test_each_lane_has_its_own_flag(found, name):
    assert found[name].status == lanes()[name][2]
    assert found[name].steps < 25


def test_a_sound_lane_is_the_maximum_in_any_units(found):
    x, y, _ = lanes()["sound"]
    exact = by_quadrature(log_joint, ZEROS, {"x": x, "y": y}, 0.0)
    exact.assert_matches(found["sound"])
    other = found["in other units"]
    assert 300 * other.params["beta"][1] == pytest.approx(
        exact.params[1], abs=0.1 * exact.stderr[1]
    )
    assert 300 * other.stderr["beta"][1] == pytest.approx(exact.stderr[1], rel=0.03)


def test_a_variance_of_zero_leaves_the_other_estimates_sound(found):
    fit = found["no variance"]
    assert np.isnan(fit.stderr["log_sd"])
    assert fit.stderr["beta"][0] == pytest.approx((GROUPS * SIZE * 2 / 9) ** -0.5, rel=0.03)
    assert fit.params["beta"][0] == pytest.approx(-np.log(2), abs=0.02)
    with pytest.warns(RuntimeWarning, match="BOUNDARY.*variance of zero"):
        jd.check(fit)


def test_the_limit_on_steps_and_a_small_budget_are_flagged():
    x, y, _ = lanes()["sound"]
    fit = partial(jd.maximise, KEY, log_joint, data={"x": x, "y": y}, start=0.0, budget=4)
    steep = {"beta": np.zeros(2), "log_sd": 2.5}
    with pytest.raises(ValueError, match=r"NOT_CONVERGED.*max_steps"):
        jd.check(fit(ZEROS, max_steps=2))
    assert fit(steep, fixed={"log_sd": True}).status & jd.Status.HIGH_VARIANCE


Y = np.random.default_rng(0).normal(1, 2, 12)


def summed(theta, z, y):
    return (
        norm.logpdf(y, theta[0] + jnp.exp(theta[1]) * z.sum() / len(z) ** 0.5)
        + norm.logpdf(z).sum()
    )


def test_weights_held_parameters_and_starts_that_differ_with_four_latents(x64):
    weights = np.array([np.arange(12) % 3, np.ones(12)])
    y = np.where(weights, Y, np.nan)

    def fit(first, y, weights):
        return jd.maximise(KEY, summed, first, y, np.zeros(4), weights=weights, fixed=[False, True])

    found = jax.vmap(fit)(np.array([[9, 0], [-3, 0.5]]), y, weights)
    stderr = ((1 + np.exp([0, 1])) / 12) ** 0.5
    assert found.ok.all()
    np.testing.assert_allclose(found.params[:, 0], weights @ Y / 12, atol=0.1 * stderr.min())
    np.testing.assert_allclose(found.stderr, np.c_[stderr, [0, 0]], rtol=0.03)
    assert found.params[:, 1].tolist() == [0, 0.5]


def test_it_runs_through_replicate_on_a_mesh(strict_promotion):
    def refit(key):
        y = 1 + 2 * jax.random.normal(key, (30,))
        found = jd.maximise(key, summed, jnp.zeros(2), y, jnp.zeros(1))
        return found.params, found.ok, jnp.stack([y.mean(), jnp.log(y.var() - 1) / 2])

    params, ok, exact = jd.replicate(refit, KEY, 8, mesh=jax.make_mesh((2,), ("replicates",)))
    assert ok.all()
    np.testing.assert_allclose(params, exact, atol=5e-3)


@pytest.mark.slow
def test_it_needs_only_a_first_derivative():
    def through_a_solver(theta, z, y):
        level = odeint(lambda x, t, rate: rate, theta, jnp.array([0.0, 1.0]), z)[1]
        return norm.logpdf(y, level) + norm.logpdf(z)

    found = jd.maximise(KEY, through_a_solver, 0.0, Y[:2], 0.0)
    assert (found.params, found.stderr) == pytest.approx((Y[:2].mean(), 1), abs=0.02)


def test_a_large_z_is_sent_to_fit():
    with pytest.raises(ValueError, match=r"z has 11 numbers.*Use jd\.fit"):
        jd.maximise(KEY, summed, np.zeros(2), Y, np.zeros(11))


# A seed whose last step leaves the ridge.
CURVED_RIDGE = 1005


@pytest.mark.slow
@pytest.mark.parametrize("seed", sorted({*random_models.seeds(1), CURVED_RIDGE}))
@pytest.mark.parametrize("is_wide", [True, False], ids=["float64", "float32"])
def test_no_unflagged_fit_of_a_random_model_is_off(seed, is_wide):
    model = random_models.grouped(seed)
    with jax.enable_x64(is_wide):
        found = jd.maximise(
            jax.random.key(seed), model.log_joint, model.zeros, model.rows, model.start
        )
    print(f"\n{seed} {model.name} {is_wide} {jd.Status(int(found.status)).name}")
    if found.ok:
        with jax.enable_x64(True):
            value, gradient, information, _ = model.exact(np.asarray(found.params, float))
        covariance = np.linalg.inv(information)
        assert np.abs(covariance @ gradient / np.diag(covariance) ** 0.5).max() < 0.25
        assert abs(found.log_likelihood - value) < 5 * found.log_likelihood_stderr + 0.005
