"""`fit_sampler` against exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import binom, norm

import jaxdebias as jd
from jaxdebias._core.jaxprs.derivatives import refuse_derivatives
from jaxdebias.fitting.search import consistency
from latent_support import maximise

KEY = jax.random.key(0)
GENERATOR = np.random.default_rng(0)
SWITCHES = GENERATOR.binomial(4, 0.3, 60) + 0.6 * GENERATOR.normal(size=60)


def switches(params, key, y, scored=1.0):
    """Four on/off latents, drawn from their prior."""
    chance = jax.nn.sigmoid(params["logit"])
    count = jnp.sum(jax.random.uniform(key, (4,)) < chance)
    log_p = binom.logpmf(count, 4, chance)
    score = scored * (log_p - jax.lax.stop_gradient(log_p))
    return norm.logpdf(y, count, jnp.exp(params["log_sd"])) + score


def enumerated(theta):
    counts = np.arange(5)
    terms = norm.logpdf(SWITCHES[:, None], counts, jnp.exp(theta[0]))
    return jax.nn.logsumexp(terms + binom.logpmf(counts, 4, jax.nn.sigmoid(theta[1])), 1).sum()


ZEROS = {"log_sd": 0.0, "logit": 0.0}


def test_discrete_latents_match_enumeration_with_a_profile():
    fit, exact = jd.fit_sampler(KEY, switches, ZEROS, SWITCHES), maximise(enumerated, np.zeros(2))
    exact.assert_matches(fit, 0.1, within=0.2)
    end = float(fit.profile("logit").high)
    top = maximise(lambda theta: enumerated(jnp.append(theta, end)), np.zeros(1)).log_likelihood
    assert exact.log_likelihood - top == pytest.approx(1.92, abs=0.3)
    assert fit.latents is None
    with pytest.raises(ValueError, match="no z to draw"):
        fit.draws(KEY, 1)


def test_a_forgotten_score_term_is_named():
    with pytest.raises(ValueError, match=r"gradient of log_weight in logit disagrees.*score term"):
        jd.fit_sampler(KEY, lambda *inputs: switches(*inputs, scored=0.0), ZEROS, SWITCHES)


@pytest.mark.slow
def test_a_score_term_of_the_wrong_size_is_named_at_the_maximum(monkeypatch):
    """It gives the right estimates, and a standard error that is a fifth too large."""
    monkeypatch.setattr(consistency, "check_roughly", lambda *_: None)
    with pytest.raises(ValueError, match=r"gradient of log_weight in logit disagrees"):
        jd.fit_sampler(KEY, lambda *inputs: switches(*inputs, scored=0.7), ZEROS, SWITCHES)


@pytest.mark.slow
def test_a_rare_species_is_fitted_though_most_of_its_draws_are_zero():
    seen = np.repeat([0, 1, 2, 3], [290, 3, 4, 3])

    def parts(theta, seen):
        return binom.logpmf(seen, 4, jax.nn.sigmoid(theta[1])), jnp.where(seen, -jnp.inf, 0)

    def log_weight(theta, key, seen):
        is_there = jax.random.uniform(key) < jax.nn.sigmoid(theta[0])
        log_p = jax.nn.log_sigmoid(jnp.where(is_there, theta[0], -theta[0]))
        return jnp.where(is_there, *parts(theta, seen)) + log_p - jax.lax.stop_gradient(log_p)

    def exact(theta):
        chance, (there, not_there) = jax.nn.sigmoid(theta[0]), parts(theta, seen)
        return jnp.log(chance * jnp.exp(there) + (1 - chance) * jnp.exp(not_there)).sum()

    fit = jd.fit_sampler(KEY, log_weight, np.zeros(2), seen)
    maximise(exact, np.array([-3.0, 0])).assert_matches(fit, 0.1, within=0.2)


def test_a_sampler_with_no_derivative_is_told_what_to_do():
    simulate = jd.from_host(lambda generator, mean: generator.normal(mean))
    with pytest.raises(
        TypeError, match=r"needs the derivative of log_weight.*simulator outside JAX"
    ):
        jd.fit_sampler(
            KEY, lambda mean, key, y: -((y - simulate(key, mean)) ** 2), 0.0, SWITCHES[:2]
        )


@jax.custom_vjp
def once(x):
    return x


once.defvjp(lambda x: (x, None), lambda _, slope: (refuse_derivatives(slope, "No second."),))


@pytest.mark.parametrize("through", [lambda x: x, once], ids=["a kink", "one derivative"])
@pytest.mark.slow
def test_the_information_comes_from_differences_where_a_second_derivative_fails(through):
    """Automatic differentiation finds no curvature in |y - z|."""

    def log_weight(mean, key, y):
        return -jnp.abs(y - through(mean) - jax.random.normal(key)) - jnp.log(2)

    def exact(mean):
        gaps = np.array([[1], [-1]]) * (SWITCHES - mean)
        return jnp.sum(jax.nn.logsumexp(0.5 - gaps + norm.logcdf(gaps - 1), axis=0) - jnp.log(2))

    maximise(exact, np.zeros(1)).assert_matches(
        jd.fit_sampler(KEY, log_weight, 0.0, SWITCHES), 0.1, within=0.2
    )


@pytest.mark.slow
def test_weights_held_parameters_robust_errors_batches_and_a_mesh():
    def log_weight(theta, key, y):
        return norm.logpdf(y, theta[0] + jnp.exp(theta[1]) * jax.random.normal(key))

    weights, y = np.arange(60) % 3, 1.5 * SWITCHES
    options = {"fixed": [False, True], "batch_size": 16, "mesh": jax.make_mesh((2,), ("rows",))}
    fit = jd.fit_sampler(KEY, log_weight, np.zeros(2), y, weights=weights, robust=True, **options)
    written = y.repeat(weights)
    assert fit.ok
    assert (fit.params[1], fit.stderr[1], fit.rows) == (0, 0, 60)
    assert abs(fit.params[0] - written.mean()) < 0.2 * (2 / 60) ** 0.5
    assert fit.stderr[0] == pytest.approx(written.std(ddof=1) / 60**0.5, rel=0.1)
    assert abs(fit.log_likelihood - norm.logpdf(written, fit.params[0], 2**0.5).sum()) < 0.4


def test_too_many_parameters_are_refused():
    with pytest.raises(ValueError, match=r"at most 1,000\. Train with optax"):
        jd.fit_sampler(KEY, switches, np.zeros(1001), SWITCHES)


@pytest.mark.slow
def test_the_information_comes_from_differences_where_each_gradient_is_mostly_noise():
    """Louis's identity squares that noise. X is off by a factor whose mean is 1 for any θ."""

    def log_weight(theta, key, y):
        shock = jax.random.normal(key)
        step = 12 * (theta - jax.lax.stop_gradient(theta))
        return norm.logpdf(y, theta) + shock * step - step**2 / 2

    fit = jd.fit_sampler(KEY, log_weight, 0.0, SWITCHES)
    assert not fit._live.maximum.point.likelihood.trusts_hessians
    assert fit.ok
    assert abs(fit.params - SWITCHES.mean()) < 0.2 * 60**-0.5
    assert fit.stderr == pytest.approx(60**-0.5, rel=0.05)


@pytest.mark.slow
def test_an_intercept_beside_a_year_needs_no_more_precision_than_the_slope():
    years = 2000 + np.arange(60) % 5

    def log_weight(theta, key, row):
        return norm.logpdf(row["y"], theta[0] + theta[1] * row["year"] + jax.random.normal(key))

    fit = jd.fit_sampler(KEY, log_weight, np.zeros(2), {"y": SWITCHES, "year": years})
    stderr = (2 / 60 / years.var()) ** 0.5
    assert fit.ok
    assert abs(fit.params[1] - np.polyfit(years, SWITCHES, 1)[0]) < 0.2 * stderr
    assert fit.stderr[1] == pytest.approx(stderr, rel=0.1)
