"""Rows with many latents, and many rows with few draws each."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import multivariate_normal, norm, poisson

import jaxdebias as jd
from jaxdebias.fitting import sources
from jaxdebias.fitting.likelihood import precision
from jaxdebias.fitting.model.parameters import Parameters
from jaxdebias.fitting.model.rows import Rows
from jaxdebias.fitting.setting import Setting
from latent_support import maximise
from support import LIMIT

KEY = jax.random.key(0)
GRID, SPACING = np.linspace(-7, 7, 141, retstep=True)


def binary(y, logit):
    return jax.nn.log_sigmoid((2 * y - 1) * logit)


def test_nested_binary_outcomes_match_nested_quadrature():
    def log_joint(params, z, school):
        logit = (
            params[0]
            + jnp.exp(params[1]) * z["school"]
            + jnp.exp(params[2]) * z["class"][school["class"]]
        )
        return (
            jnp.sum(binary(school["y"], logit), where=school["mask"])
            + norm.logpdf(z["school"])
            + norm.logpdf(z["class"]).sum()
        )

    generator = np.random.default_rng(0)
    effects = generator.normal(size=(8, 1, 1)) + 1.5 * generator.normal(size=(8, 32, 1))
    y = 1.0 * (effects + generator.logistic(size=(8, 32, 3)) > 0)
    school, room, _ = np.indices(y.shape).reshape(3, -1)
    rows = jd.group_rows(school, {"y": y.ravel()}, levels={"class": room})
    fit = jd.fit(KEY, log_joint, np.zeros(3), rows, {"school": 0.0, "class": np.zeros(32)})

    def exact(params):
        logit = params[0] + jnp.exp(params[1]) * GRID[:, None] + jnp.exp(params[2]) * GRID
        ones, log_weights = np.arange(4)[:, None, None], norm.logpdf(GRID) + np.log(SPACING)
        terms = ones * binary(1, logit) + (3 - ones) * binary(0, logit)
        classes = jax.nn.logsumexp(terms + log_weights, axis=2)[y.sum(axis=2).astype(int)]
        return jax.nn.logsumexp(classes.sum(axis=1) + log_weights, axis=1).sum()

    maximise(exact, np.zeros(3)).assert_matches(fit, 0.05)


def test_counts_round_an_autoregression_match_a_filter_on_a_grid():
    def spreads(params):
        return jnp.tanh(params[1]), jnp.exp(params[2]), jnp.exp(params[2]) * jnp.cosh(params[1])

    def log_joint(params, z, y):
        rho, sd, first = spreads(params)
        prior = norm.logpdf(z[0], 0, first) + norm.logpdf(z[1:], rho * z[:-1], sd).sum()
        return prior + poisson.logpmf(y, jnp.exp(params[0] + z)).sum()

    generator, z = np.random.default_rng(0), [0.0]
    for shock in generator.normal(0, 0.6, 79):
        z.append(0.7 * z[-1] + shock)
    y = generator.poisson(np.exp(0.5 + np.array(z)))
    fit = jd.fit(KEY, log_joint, np.zeros(3), y[None], np.zeros(80))

    def exact(params):
        rho, sd, first = spreads(params)
        moves = SPACING * norm.pdf(GRID, rho * GRID[:, None], sd)

        def step(law, count):
            law *= poisson.pmf(count, jnp.exp(params[0] + GRID))
            return law / law.sum() @ moves, jnp.log(law.sum())

        return jax.lax.scan(step, SPACING * norm.pdf(GRID, 0, first), y)[1].sum()

    maximise(exact, np.zeros(3)).assert_matches(fit, 0.05)


def test_crossed_normal_effects_match_the_closed_form():
    def log_joint(params, z, row):
        mean = params[0] + jnp.exp(params[1]) * z[0][row["i"]] + jnp.exp(params[2]) * z[1][row["j"]]
        return norm.logpdf(row["y"], mean).sum() + norm.logpdf(z[0]).sum() + norm.logpdf(z[1]).sum()

    generator, (i, j) = np.random.default_rng(0), np.indices((40, 5)).reshape(2, -1)
    y = generator.normal(size=40)[i] + generator.normal(size=5)[j] + generator.normal(size=200)
    rows = jd.group_rows(None, {"y": y}, levels={"i": i, "j": j})
    fit = jd.fit(KEY, log_joint, np.zeros(3), rows, (np.zeros(40), np.zeros(5)))

    def exact(params):
        variances = jnp.exp(2 * params)
        covariance = variances[1] * (i[:, None] == i) + variances[2] * (j[:, None] == j)
        return multivariate_normal.logpdf(y, jnp.full(200, params[0]), covariance + np.eye(200))

    maximise(exact, np.zeros(3)).assert_matches(fit)


@pytest.mark.slow
def test_with_many_rows_and_few_draws_the_unbiased_estimator_takes_over(monkeypatch):
    """The rows are all alike, so the exact answer needs only one integral."""

    def log_joint(mean, z, y):
        return y * z - jnp.exp(z) + norm.logpdf(z, mean, 3)

    def errors(found, totals):
        return (totals - 40_000 * exact) / np.linalg.norm(found.noise, axis=(0, 1))

    monkeypatch.setattr(precision, "WORTH_COMPILING", 0)
    monkeypatch.setattr(precision, "UNEVEN", 10.0)
    with Setting(False, True).entered():
        grid = np.linspace(-30, 6, 3601)
        exact = np.array(
            jax.value_and_grad(lambda m: jax.nn.logsumexp(log_joint(m, grid, 0) - np.log(100)))(0.0)
        )
        source = sources.Source(log_joint, Parameters(0.0, None, None), None, None, False)
        [likelihood] = source.integrators(KEY, Rows.of(np.zeros(40_000), None), 0.0, 4, True)
        likelihood.size = 2  # A lattice of its usual size would leave no bias to show.
        point, draws = likelihood.ready(likelihood.place(np.zeros(1))), likelihood.fresh()
        plain = likelihood.estimate(point, draws)
        goal = precision.Goal(np.diag(0.5 / np.linalg.norm(plain.noise, axis=(0, 1))))
        found = precision.estimate_within(likelihood, point, draws.sets, goal, "scores")
    assert not found.bias.any()
    assert (np.abs(errors(found, found.rows.sum(axis=0))) < LIMIT).all()
    assert (np.abs(errors(found, plain.rows.sum(axis=0) + plain.bias)) > LIMIT).all()


@pytest.mark.parametrize("latents", [1, 2])
def test_a_second_mode_far_from_the_first_is_counted(latents):
    """It holds 3% of the mass, 23 widths away, and moves the estimate by a standard error."""

    def first_part(mean, z, y):
        return norm.logpdf(y, z**2, 0.5) + norm.logpdf(z, mean)

    def log_joint(mean, z, y):
        return first_part(mean, z[0], y) + norm.logpdf(z[1:], z[0]).sum()

    def exact(mean):
        heights = first_part(mean[0], np.linspace(-9, 9, 1801), np.array([[0.5], [3]]))
        return 100 * jnp.sum(jax.nn.logsumexp(heights, axis=1) - np.log(100))

    fit = jd.fit(KEY, log_joint, 0.5, np.repeat([0.5, 3.0], 100), np.full(latents, 0.1))
    maximise(exact, np.ones(1)).assert_matches(fit, 0.05, within=0.2)
