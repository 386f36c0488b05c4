"""Fits against exact answers. The public tables are in the tests of the study `fitting`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy.stats import norm, poisson
from scipy import optimize, stats

import jaxdebias as jd
from jaxdebias.fitting.search import averaging
from latent_support import by_quadrature
from support import LIMIT

KEY = jax.random.key(0)
Y = 1 + 2 * np.random.default_rng(0).normal(size=50)


@pytest.mark.slow
@pytest.mark.optimised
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


def test_a_second_fit_compiles_nothing_and_sees_that_the_closure_has_changed():
    def compilations(*arguments):
        events = []

        def listen(event, seconds, **_):
            events.append("backend_compile" in event)

        jax.monitoring.register_event_duration_secs_listener(listen)
        try:
            return fit_normal(*arguments), sum(events)
        finally:
            jax.monitoring.unregister_event_duration_listener(listen)

    noise = np.ones(1)
    assert compilations(noise, Y[:47])[1] > 0
    noise[0] = 0.5
    fit, count = compilations(noise, Y[3:] * 2)
    assert count == 0
    assert_is_normal_maximum(fit, Y[3:] * 2, noise=0.5)


@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_a_response_may_be_in_any_unit(unit):
    def log_joint(params, z, y):
        mean = params[0] + jnp.exp(params[1]) * z
        return norm.logpdf(y, mean, jnp.exp(params[2])).sum() + norm.logpdf(z)

    y = unit * (5 + Y[:, None] + np.random.default_rng(1).normal(size=(50, 4)))
    fit = jd.fit(KEY, log_joint, np.zeros(3), y, 0.0)
    within, between = y.var(axis=1, ddof=1).mean(), y.mean(axis=1).var()
    exact = y.mean(), np.log(between - within / 4) / 2, np.log(within) / 2
    assert fit.ok
    np.testing.assert_allclose((fit.params - np.array(exact)) / fit.stderr, 0, atol=0.05)
    assert fit.stderr[0] == pytest.approx((between / 50) ** 0.5, rel=0.01)


def test_counts_of_millions_are_fitted_from_zeros():
    def log_joint(params, z, y):
        return poisson.logpmf(y, jnp.exp(params[0] + jnp.exp(params[1]) * z)).sum() + norm.logpdf(z)

    y = np.random.default_rng(0).poisson(np.exp(15 + Y[:, None] / 4), (50, 3))
    fit, logs = jd.fit(KEY, log_joint, np.zeros(2), y, 0.0), np.log(y.mean(axis=1))
    # So many counts fix each row's rate, and Laplace's approximation is exact to a millionth.
    exact = stats.poisson.logpmf(y, np.exp(logs)[:, None]).sum() + np.sum(
        stats.norm.logpdf(logs, logs.mean(), logs.std()) + np.log(2 * np.pi / y.sum(axis=1)) / 2
    )
    assert fit.ok
    np.testing.assert_allclose(fit.params, [logs.mean(), np.log(logs.std())], atol=2e-3)
    assert abs(fit.log_likelihood - exact) < LIMIT * fit.log_likelihood_stderr


def test_float64_stays_inside_and_a_model_that_cannot_have_it_says_so():
    def log_joint(params, z, y):
        def add(total, term):
            return total + term, None

        terms = jnp.stack(
            [norm.logpdf(z, params["mean"], jnp.exp(params["log_sd"])), norm.logpdf(y, z)]
        )
        return jax.lax.scan(add, jnp.float32(0), terms)[0]

    def narrowed(params, z, y):
        return normal(1)(params, z.astype(jnp.float32), y)

    assert fit_normal().params["mean"].dtype == jnp.zeros(1).dtype == jnp.float32
    for model, reason in (log_joint, "the model fails in it"), (narrowed, "casts its numbers"):
        with pytest.warns(RuntimeWarning, match=f"runs in float32.*{reason}"):
            fit = jd.fit(KEY, model, {"mean": 0.0, "log_sd": 0.0}, Y, 0.0)
        assert fit.params["mean"] == pytest.approx(Y.mean(), abs=0.01)
        assert fit.stderr["mean"] == pytest.approx(Y.std() / 50**0.5, rel=0.02)


def test_a_gaussian_serves_as_the_start():
    start = jd.Gaussian(Y, np.ones(50))
    assert_is_normal_maximum(jd.fit(KEY, normal(1), {"mean": 0.0, "log_sd": 0.0}, Y, start), Y)
    with pytest.raises(ValueError, match="positive scale, but is not in row 3"):
        jd.fit(
            KEY,
            normal(1),
            {"mean": 0.0, "log_sd": 0.0},
            Y,
            jd.Gaussian(Y, np.arange(-3.0, 47) ** 2),
        )


def test_an_edge_of_the_support_leaves_the_gradient_right():
    def log_joint(params, z, y):
        prior = jnp.where(z > 0, params[0] - jnp.exp(params[0]) * z, -jnp.inf)
        return prior + norm.logpdf(y, z)

    generator = np.random.default_rng(0)
    y = generator.exponential(1.5, 30) + generator.normal(size=30)
    fit = jd.fit(KEY, log_joint, np.zeros(1), y, 1.0)
    best = optimize.minimize(lambda x: -stats.exponnorm.logpdf(y, np.exp(-x)).sum(), [0.0])
    assert abs(fit.params[0] - best.x[0]) < 0.2 * fit.stderr[0]
    assert abs(fit.log_likelihood + best.fun) < LIMIT * fit.log_likelihood_stderr


@pytest.mark.slow
def test_a_parameter_that_the_optimiser_holds_stays_held():
    optimiser = optax.multi_transform(
        {"go": optax.adam(0.1), "hold": optax.set_to_zero()}, {"mean": "go", "log_sd": "hold"}
    )
    fit = fit_normal(optimiser=optimiser, budget=16)
    assert (fit.params["log_sd"], fit.stderr["log_sd"], fit.free_parameters) == (0, 0, 1)
    assert fit.params["mean"] == pytest.approx(Y.mean(), abs=1e-3)


@pytest.mark.parametrize(
    "optimiser",
    [
        optax.lbfgs(),
        optax.polyak_sgd(),
        optax.chain(optax.adam(0.1), optax.contrib.reduce_on_plateau()),
    ],
)
def test_an_optimiser_that_needs_the_loss_is_refused(optimiser):
    with pytest.raises(TypeError, match="lbfgs, reduce_on_plateau and polyak_sgd need the loss"):
        fit_normal(optimiser=optimiser)


def test_weights_batches_and_a_mesh_give_the_fit_of_the_rows_written_out():
    weights = np.arange(50) % 4
    mesh = jax.make_mesh((2, 2), ("a", "b"))
    with jax.set_mesh(mesh):
        data = np.where(weights, Y, np.nan)
        fit = fit_normal(data=data, weights=weights, batch_size=30, mesh=mesh)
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


@pytest.mark.slow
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
