"""Fits against exact answers. The public tables are in the tests of the study `fitting`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy.stats import norm

import jaxdebias as jd
from jaxdebias.latent import averaging
from latent_support import by_quadrature

KEY = jax.random.key(0)
Y = 1 + 2 * np.random.default_rng(0).normal(size=50)


def test_a_model_that_is_not_linear_in_z_matches_quadrature():
    """One dose of a drug in one compartment, with each person's own clearance and volume."""

    def concentration(log_clearance, log_volume, hours):
        return 100 * jnp.exp(-log_volume - jnp.exp(log_clearance - log_volume) * hours)

    def log_joint(params, z, person):
        effects = params["mean"] + jnp.exp(params["log_sd"]) * jnp.stack([z["cl"], z["v"]])
        mean = concentration(*effects, person["hours"])
        terms = norm.logpdf(person["level"], mean, jnp.exp(params["log_sigma"]))
        return jnp.sum(terms, where=person["mask"]) + norm.logpdf(z["cl"]) + norm.logpdf(z["v"])

    generator = np.random.default_rng(0)
    people = np.repeat(np.arange(40), generator.integers(1, 8, 40))
    hours = generator.uniform(0, 12, len(people))
    effects = generator.normal([0.7, 2.3], [0.5, 0.3], (40, 2))[people]
    level = np.asarray(concentration(*effects.T, hours)) + 0.7 * generator.normal(size=len(hours))
    data = jd.group_rows(people, {"hours": hours, "level": level})
    zeros, start = (
        {"mean": np.zeros(2), "log_sd": np.zeros(2), "log_sigma": 0},
        {"cl": 0.0, "v": 0.0},
    )

    fit = jd.fit(KEY, log_joint, zeros, data, start)
    by_quadrature(log_joint, fit.params, data, start, reach=5.0, nodes=81).assert_matches(fit)
    assert fit.latents.mean["v"].shape == (40,)


def test_a_kink_gets_its_curvature():
    """Automatic differentiation finds no curvature in |y - z|, yet it is all the information."""

    def log_joint(params, z, y):
        scale = jnp.exp(params["log_scale"])
        noise = -jnp.abs(y - params["mean"] - jnp.exp(params["log_sd"]) * z) / scale
        return jnp.sum(noise - jnp.log(2 * scale)) + norm.logpdf(z)

    def centred(params, level, y):
        """The same model, whose kinks stay still on the quadrature's grid as parameters move."""
        z = (level - params["mean"]) / jnp.exp(params["log_sd"])
        return log_joint(params, z, y) - params["log_sd"]

    generator = np.random.default_rng(0)
    y = 3 + 2 * generator.normal(size=(30, 1)) + generator.laplace(size=(30, 4))
    fit = jd.fit(KEY, log_joint, {"mean": 0.0, "log_sd": 0.0, "log_scale": 0.0}, y, 0.0)
    # Few draws cross a kink, so the standard errors have Monte Carlo errors of 1.5%.
    by_quadrature(centred, fit.params, y, 3.0, reach=10.0, nodes=4001).assert_matches(fit, 0.06)


def normal(noise):
    def log_joint(params, z, y):
        return (
            norm.logpdf(z, params["mean"], jnp.exp(params["log_sd"]))
            + norm.logpdf(y, z, noise).sum()
        )

    return log_joint


def fit_normal(noise=np.ones(1), data=Y, **options):  # noqa: B008
    return jd.fit(KEY, normal(noise), {"mean": 0.0, "log_sd": 0.0}, data, 0.0, **options)


def assert_is_normal_maximum(fit, y, noise=1):
    assert fit.ok
    assert fit.params["mean"] == pytest.approx(y.mean(), abs=1e-3)
    assert np.exp(2 * fit.params["log_sd"]) == pytest.approx(y.var() - noise**2, rel=2e-3)
    assert fit.stderr["mean"] == pytest.approx(y.std() / len(y) ** 0.5, rel=2e-3)
    exact = float(norm.logpdf(y, y.mean(), y.std()).sum())
    assert fit.log_likelihood == pytest.approx(exact, abs=4 * fit.log_likelihood_stderr)


def test_a_fit_gives_the_posteriors_a_summary_and_intervals(capsys):
    fit = fit_normal(progress=True)
    assert "Step 1" in capsys.readouterr().err
    assert_is_normal_maximum(fit, Y)
    jd.check(fit)

    shrinkage = 1 - 1 / Y.var()
    np.testing.assert_allclose(fit.latents.mean, Y.mean() + shrinkage * (Y - Y.mean()), atol=2e-3)
    np.testing.assert_allclose(fit.latents.sd, shrinkage**0.5, rtol=2e-3)

    lines = fit.summary().splitlines()
    assert lines[0] == "Maximum likelihood: 50 rows, 2 parameters"
    assert lines[1].endswith(f"AIC {4 - 2 * fit.log_likelihood:.1f}")
    stderr = Y.std() / 50**0.5
    assert lines[-1].split()[:4] == [
        "mean",
        *(f"{x:.3f}" for x in (Y.mean(), stderr)),
        f"{Y.mean() / stderr:.2f}",
    ]

    total = fit.interval(lambda params: 1 + jnp.exp(2 * params["log_sd"]), level=0.9)
    assert total.stderr == pytest.approx(Y.var() * (2 / 50) ** 0.5, rel=0.02)
    assert total.high == pytest.approx(Y.var() + 1.645 * float(total.stderr), rel=2e-3)


def test_a_second_fit_compiles_nothing_and_sees_that_the_closure_has_changed(caplog):
    noise = np.ones(1)
    fit_normal(noise)
    noise[0] = 0.5
    with jax.log_compiles():
        fit = fit_normal(noise, Y[::-1] * 2)
    assert "jit(fit)" not in caplog.text
    assert_is_normal_maximum(fit, Y * 2, noise=0.5)


def test_weights_batches_and_a_mesh_give_the_fit_of_the_rows_written_out():
    weights = np.arange(50) % 4
    mesh = jax.make_mesh((2, 2), ("a", "b"))
    fit = fit_normal(data=np.where(weights, Y, np.nan), weights=weights, batch_size=30, mesh=mesh)
    assert_is_normal_maximum(fit, np.repeat(Y, weights))
    assert np.isnan(fit.latents.mean).tolist() == (weights == 0).tolist()
    assert np.corrcoef(Y[weights > 0], np.asarray(fit.latents.mean)[weights > 0])[0, 1] > 0.9999


TABLE = np.random.default_rng(0).normal(np.linspace(-2, 2, 150), size=(20, 150))


def fit_many(optimiser):
    """The maximum is the mean of each column, whatever the rows share."""

    def log_joint(means, z, y):
        return norm.logpdf(y, means + z / 10).sum() + norm.logpdf(z)

    options = {"optimiser": optimiser, "batch_size": 10, "budget": 8, "tolerance": 0.1}
    return jd.fit(KEY, log_joint, np.zeros(150), TABLE, 0.0, **options)


def test_an_optimiser_fits_many_parameters_in_batches():
    fit = fit_many(optax.adam(0.05))
    assert fit.ok
    assert np.sqrt(np.mean((fit.params - TABLE.mean(axis=0)) ** 2) * 20) < 0.1
    assert fit.covariance is None
    assert np.isnan(fit.stderr).all()
    with pytest.raises(ValueError, match="too many parameters"):
        fit.interval(jnp.sum)


def test_an_optimiser_that_stalls_is_not_taken_to_have_converged(monkeypatch):
    monkeypatch.setattr(averaging, "WINDOWS", [16, 32])
    with pytest.warns(RuntimeWarning, match="NOT_CONVERGED.*another learning rate"):
        fit_many(optax.sgd(1e-9))


def test_an_optimiser_that_diverges_is_an_error():
    with pytest.raises(FloatingPointError, match="Lower its learning rate"):
        fit_many(optax.sgd(1e12))
