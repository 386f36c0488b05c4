"""Fits that must be flagged, and near misses that must not. Most share one compiled model."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy.stats import binom, nbinom, norm, poisson
from scipy import stats
from scipy.special import expit

import jaxdebias as jd
from jaxdebias.fitting.likelihood import precision
from jaxdebias.fitting.likelihood.protocol import Likelihood
from jaxdebias.fitting.search import climb, information
from latent_support import by_quadrature

KEY = jax.random.key(0)
GROUPS, SIZE = 40, 6
START = {"beta": np.zeros(3), "scale": 0.0}


def log_joint(params, z, row):
    """A logistic model. The data choose how its random intercept is written."""
    is_log, is_centred = row["form"]
    sd = jnp.where(is_log, jnp.exp(is_log * params["scale"]), params["scale"])
    logit = row["x"] @ params["beta"] + jnp.where(is_centred, 1, sd) * z
    prior = norm.logpdf(z, 0, jnp.where(is_centred, sd, 1))
    return jnp.sum(jax.nn.log_sigmoid((2 * row["y"] - 1) * logit)) + prior


FORMS = {"log": [True, False], "centred": [True, True], "signed": [False, False]}


def simulate(form="log", sd=1.2):
    generator = np.random.default_rng(0)
    x = generator.normal(size=(GROUPS, SIZE, 3))
    x[..., 0] = 1
    logit = x @ [0.3, 1.0, -0.5] + sd * generator.normal(size=(GROUPS, 1))
    y = generator.binomial(1, expit(logit)).astype(float)
    return {"x": x, "y": y, "form": np.tile(FORMS[form], (GROUPS, 1))}


def fit(data, params=START, **options):
    return jd.fit(KEY, log_joint, params, data, 0.0, **options)


def flagged(data, flag, message, **options):
    with pytest.warns(RuntimeWarning, match=f"{flag.name}: .*{message}"):
        result = fit(data, **options)
    assert result.status == flag
    assert not result.ok
    assert f"{flag.name}: " in result.summary()
    return result


@pytest.fixture(scope="module")
def exact():
    return by_quadrature(log_joint, {"beta": np.zeros(3), "scale": 0.0}, simulate(), 0.0)


@pytest.mark.parametrize("form", ["log", "centred"])
def test_a_sound_model_is_not_flagged(exact, form):
    result = fit(simulate(form))
    assert result.ok
    exact.assert_matches(result)


def test_a_scale_that_starts_at_its_saddle_leaves_it(exact):
    result = fit(simulate("signed"))
    assert result.ok
    assert abs(result.params["scale"]) == pytest.approx(np.exp(exact.params[3]), abs=0.02)


@pytest.mark.parametrize(
    ("shift", "unit"), [(0, 1e5), (0, 1e-4), (0, 1e12), (0, 1e-9), (200, 1), (2000, 3), (1e5, 1)]
)
def test_covariates_may_be_in_their_own_units(exact, shift, unit):
    data = simulate()
    data["x"][..., 1] = shift + unit * data["x"][..., 1]
    result = fit(data)
    assert result.ok
    assert result.params["beta"][1] * unit == pytest.approx(
        exact.params[1], abs=0.1 * exact.stderr[1]
    )
    assert result.stderr["beta"][1] * unit == pytest.approx(exact.stderr[1], rel=0.02)
    assert result.stderr["scale"] == pytest.approx(exact.stderr[3], rel=0.02)


@pytest.mark.parametrize("scale", [-8.0, 4.0])
def test_a_start_far_out_on_a_log_scale_comes_back(exact, scale):
    exact.assert_matches(fit(simulate(), START | {"scale": scale}))


def test_a_parameter_that_one_row_informs_is_not_flagged():
    data = simulate()
    data["x"][..., 2] = 0
    data["x"][0] = [[0, 0, 1], [0, 0, -1]] * 3
    data["y"][0] = [1, 1, 0, 0, 1, 1]
    result = fit(data)
    assert result.ok
    assert abs(result.params["beta"][2]) < 0.05


@pytest.mark.parametrize(
    ("form", "message"),
    [
        ("log", "scale goes to -inf"),
        ("centred", "scale goes to -inf"),
        ("signed", "scale is a scale"),
    ],
)
def test_a_variance_of_zero_is_named(form, message):
    data = simulate(form)
    # Every group has as many successes, which is less spread than chance alone gives.
    data["y"] = np.random.default_rng(1).permuted(np.tile([0.0, 0, 1], (GROUPS, 2)), axis=1)
    result = flagged(data, jd.Status.BOUNDARY, f"{message}.*(emove|without) that random effect")
    assert np.isnan(result.stderr["scale"])
    assert result.stderr["beta"][0] == pytest.approx((GROUPS * SIZE * 2 / 9) ** -0.5, rel=0.03)
    with pytest.warns(RuntimeWarning, match=message):
        jd.check(result)
    assert result.interval(lambda params: params["beta"][0]).ok
    assert result.interval(lambda params: params["scale"]).status == jd.Status.UNDEFINED


def test_a_level_with_no_failures_is_named_as_separation():
    data = simulate()
    data["x"][..., 2] = data["y"] * (data["x"][..., 2] > 1)
    result = flagged(data, jd.Status.BOUNDARY, r"as beta\[2\] goes to \+inf\. .*separates")
    assert np.isnan(result.stderr["beta"]).tolist() == [False, False, True]


def test_complete_separation_is_named():
    data = simulate()
    data["y"] = (data["x"][..., 1] > 0).astype(float)
    result = flagged(data, jd.Status.BOUNDARY, r"as beta\[1\] goes to \+inf\. .*separates")
    assert np.isnan(result.stderr["beta"]).all()


@pytest.mark.parametrize(
    ("factor", "named", "unknown"),
    [
        (0, r"beta\[2\]\.", [False, False, True]),
        (3, r"a combination of beta\[1\], beta\[2\]\.", [False, True, True]),
        (1000, r"a combination of beta\[1\], beta\[2\]\.", [False, True, True]),
    ],
)
def test_an_unused_or_collinear_covariate_is_named(factor, named, unknown):
    data = simulate()
    data["x"][..., 2] = factor * data["x"][..., 1]
    result = flagged(data, jd.Status.UNIDENTIFIED, f"do not determine {named}")
    assert np.isnan(result.stderr["beta"]).tolist() == unknown


def test_a_dispersion_at_its_limit_is_named_alone_and_rounding_is_not_climbed():
    def negative_binomial(params, z, y):
        size, mean = jnp.exp(params["log_size"]), jnp.exp(params["mean"] + z / 2)
        return nbinom.logpmf(y, size, size / (size + mean)).sum() + norm.logpdf(z)

    def limit(params, z, y):
        return poisson.logpmf(y, jnp.exp(params + z / 2)).sum() + norm.logpdf(z)

    generator = np.random.default_rng(0)
    y = generator.binomial(30, expit(-1.5 + generator.normal(size=(40, 1)) / 2), (40, 5))
    with pytest.warns(RuntimeWarning, match=r"BOUNDARY.* as log_size goes to \+inf\..*simpler"):
        result = jd.fit(KEY, negative_binomial, {"mean": 0.0, "log_size": 0.0}, y, 0.0)
    best = by_quadrature(limit, 0.0, y, 0.0)
    assert result.status == jd.Status.BOUNDARY
    assert result.log_likelihood == pytest.approx(best.log_likelihood, abs=0.1)
    assert result.stderr["mean"] == pytest.approx(best.stderr[0], rel=0.02)


@pytest.mark.parametrize("ratio", [1.03, 1.1, 1.3])
def test_a_small_variance_has_the_right_standard_error_or_a_flag(ratio):
    def normal(params, z, y):
        mean = params[0] + jnp.exp(params[1]) * z
        return norm.logpdf(y, mean, jnp.exp(params[2])).sum() + norm.logpdf(z)

    noise, means = np.split(np.random.default_rng(0).normal(size=(60, 5)), [4], axis=1)
    noise -= noise.mean(axis=1, keepdims=True)
    y = noise / noise.var(axis=1, ddof=1).mean() ** 0.5 + stats.zscore(means) * (ratio / 4) ** 0.5
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        result = jd.fit(KEY, normal, np.zeros(3), y, 0.0)
    # The first gains only 0.01 nats over a variance of zero.
    assert result.status == (jd.Status.BOUNDARY if ratio == 1.03 else 0)
    exact = (2 * ratio**2 / 60 + 2 / 180) ** 0.5 / (2 * (ratio - 1))
    assert not result.ok or result.stderr[1] == pytest.approx(exact, rel=0.05)


def test_chances_that_round_to_one_in_the_tails_do_no_harm():
    def plain(params, z, row):
        chance = jax.nn.sigmoid(row["x"] @ params["beta"] + jnp.exp(params["scale"]) * z)
        return binom.logpmf(row["y"], 1, chance).sum() + norm.logpdf(z)

    data = simulate(sd=4.0)
    by_quadrature(log_joint, START, data, 0.0).assert_matches(jd.fit(KEY, plain, START, data, 0.0))


def test_the_limit_on_steps_is_flagged_and_check_raises(monkeypatch):
    monkeypatch.setattr(climb, "MOST_STEPS", 1)
    far = {"beta": np.full(3, 5.0), "scale": 3.0}
    result = flagged(simulate(), jd.Status.NOT_CONVERGED, "not settled at the limit", params=far)
    with pytest.raises(ValueError, match=r"(beta|scale).*Start again from fit.params"):
        jd.check(result)
    assert result.interval(lambda params: params["scale"]).status == jd.Status.NOT_CONVERGED


def test_a_precision_that_is_out_of_reach_is_flagged(monkeypatch):
    monkeypatch.setattr(precision, "MOST_WORK", 0)
    monkeypatch.setattr(Likelihood, "assured_sets", 4)
    flagged(
        simulate(), jd.Status.HIGH_VARIANCE, "estimate of .*log-likelihood has", tolerance=1e-17
    )


def test_a_curvature_that_is_lost_in_noise_is_not_called_flat(monkeypatch):
    measure = information.measure

    def drowned(*arguments, is_final=False):
        found = measure(*arguments, is_final=is_final)
        error = np.diag([0, 0, 0, 1.5 * found.matrix[3, 3]])
        return found._replace(matrix=found.matrix - error, noise=error[None] + 0 * found.noise)

    monkeypatch.setattr(precision, "MOST_WORK", 0)
    monkeypatch.setattr(Likelihood, "assured_sets", 4)
    monkeypatch.setattr(information, "measure", drowned)
    monkeypatch.setattr(climb, "_LAST", 0)  # Else the climb's own information would serve.
    result = flagged(simulate(), jd.Status.HIGH_VARIANCE, "the curvature in scale")
    assert result.aic == pytest.approx(2 * 4 - 2 * result.log_likelihood)


def test_a_missing_value_is_named_by_row_and_column():
    data = simulate()
    data["x"][7, 2, 1] = np.nan
    with pytest.raises(ValueError, match=r"start, in row 7\. data\['x'\] has a missing"):
        fit(data)


def test_a_log_joint_that_is_undefined_at_the_start_is_named_by_row():
    data = simulate()
    data["form"][[3, 9]] = [False, True]
    with pytest.raises(ValueError, match=r"rows 3, 9\. .*standard deviation of 0"):
        fit(data)


@pytest.mark.slow
def test_with_few_parameters_newton_steps_end_an_optimisers_work(exact):
    exact.assert_matches(fit(simulate(), optimiser=optax.adam(0.1)))


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"start": 0}, TypeError, "start must hold floats.*discrete latent"),
        ({"start": {"k": np.zeros(2, int)}}, TypeError, r"start\['k'\] must hold floats"),
        ({"log_joint": lambda params, z, row: row["y"] * z}, ValueError, r"one real.*\(6,\)"),
        ({"log_joint": lambda params, z, row: None}, TypeError, "one real number"),
        ({"params": {"link": "logit"}}, TypeError, r"params\['link'\] must hold real numbers"),
        ({"params": {"a": np.nan}}, ValueError, r"params\['a'\] must be finite"),
        ({"params": {}}, ValueError, "params is empty"),
        ({"params": np.zeros(2000)}, ValueError, "Pass an optimiser"),
        ({"optimiser": optax.adam}, TypeError, "optimiser must be an optax one"),
        ({"tolerance": 0}, ValueError, "tolerance must be a positive number"),
        ({"weights": np.zeros(GROUPS)}, ValueError, "Every weight is 0"),
        ({"weights": np.ones(3)}, ValueError, "each of the 40 rows"),
        ({"budget": 2}, ValueError, "budget must be at least 4"),
        ({"batch_size": 0}, ValueError, "batch_size must be at least 1"),
    ],
)
def test_a_wrong_argument_is_named(changes, error, message):
    arguments = {"log_joint": log_joint, "params": START, "data": simulate(), "start": 0.0}
    with pytest.raises(error, match=message):
        jd.fit(KEY, **arguments | changes)


def test_a_fit_cannot_be_traced():
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(lambda key: jd.fit(key, log_joint, START, simulate(), 0.0))(KEY)
