"""What follows a fit: held parameters, tables, tests, profiles, draws and robust errors."""

import dataclasses
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from scipy import optimize, stats

import jaxdebias as jd
from support import assert_unbiased

KEY = jax.random.key(0)
GENERATOR = np.random.default_rng(0)
Y = 0.3 + GENERATOR.normal(size=(30, 1)) + GENERATOR.normal(size=(30, 3))
ZEROS = {"mean": 0.0, "log_sd": np.zeros(2)}


def log_joint(params, z, y):
    between, within = jnp.exp(params["log_sd"])
    return norm.logpdf(y, params["mean"] + between * z, within).sum() + norm.logpdf(z)


def exact(theta, y=Y):
    """Of the two log sds and the mean."""
    between, within = np.exp(2 * np.asarray(theta[:2]))
    return stats.multivariate_normal.logpdf(y - theta[2], cov=between + within * np.eye(3)).sum()


def exact_profile(index, value, y=Y):
    return -optimize.minimize(lambda rest: -exact(np.insert(rest, index, value), y), [0, 0]).fun


def fit(y=Y, **options):
    return jd.fit(KEY, log_joint, ZEROS, y, 0.0, **options)


@pytest.fixture(scope="module")
def full():
    return fit()


def test_a_held_parameter_gives_the_smaller_model_and_its_test(full):
    held = fit(fixed={"mean": True})
    assert (held.params["mean"], held.stderr["mean"]) == (0, 0)
    assert held.interval(lambda params: params["mean"] + params["log_sd"][0]).ok
    with warnings.catch_warnings(action="error"):
        table = pd.DataFrame(jd.compare(held, full))
    statistic = 2 * (exact_profile(2, Y.mean()) - exact_profile(2, 0))
    assert table["parameters"].tolist() == [2, 3]
    assert abs(table["statistic"][1] - statistic) < 4 * table["statistic_mc_error"][1]
    assert table["p_value"][1] == pytest.approx(stats.chi2.sf(table["statistic"][1], 1))
    assert table["bic"][1] == pytest.approx(3 * np.log(30) - 2 * full.log_likelihood)
    assert jd.compare(full, held)["p_value"][1] == table["p_value"][1]


def test_one_number_of_an_array_is_held_even_at_infinity():
    params = ZEROS | {"log_sd": np.array([-np.inf, 0])}
    held = jd.fit(KEY, log_joint, params, Y, 0.0, fixed={"log_sd": [True, False]})
    assert held.params["log_sd"][1] == pytest.approx(np.log(Y.std()), abs=1e-3)


@pytest.mark.parametrize(
    ("fixed", "message"),
    [
        ({"sd": True}, r"fixed has \['sd'\].*log_sd\[0\], log_sd\[1\], mean"),
        ({"log_sd": [True] * 3}, r"fixed\['log_sd'\] must be.*shape \(2,\)"),
        ({"mean": 0.0}, "The value to hold goes in params"),
        ("mean", "must be booleans like the parameters"),
        (True, "holds all of"),
    ],
)
def test_a_wrong_fixed_is_named(fixed, message):
    with pytest.raises(ValueError, match=message):
        fit(fixed=fixed)


def test_compare_refuses_other_data_and_warns_of_a_close_call(full):
    for other in fit(Y + 1), fit(Y[1:]), fit(weights=np.arange(30) % 2 * 2):
        with pytest.raises(ValueError, match="different data"):
            jd.compare(full, other)
    worse = {"log_likelihood": full.log_likelihood - 1.9, "log_likelihood_stderr": 0.05}
    close = dataclasses.replace(full, free_parameters=2, **worse)
    with pytest.warns(RuntimeWarning, match="could change the verdict"):
        jd.compare(close, full)


def test_a_table_has_the_parameters_or_a_function_of_them(full):
    table = pd.DataFrame(full.table(level=0.9)).set_index("term")
    stderr = Y.mean(axis=1).std() / 30**0.5
    expected = [Y.mean(), stderr, Y.mean() / stderr, 2 * stats.norm.sf(abs(Y.mean()) / stderr)]
    expected += [Y.mean() - 1.645 * stderr, Y.mean() + 1.645 * stderr, 0]
    np.testing.assert_allclose(table.loc["mean"], expected, atol=5e-3)
    sds = full.table(lambda params: {"sd": jnp.exp(params["log_sd"])})
    assert sds["term"] == ["sd[0]", "sd[1]"]
    np.testing.assert_allclose(sds["std_error"], sds["estimate"] * full.stderr["log_sd"], 1e-5)


def test_names_stay_text_in_a_notebook(full):
    renamed = {name: {"<b>x</b>": 1.0} for name in ("params", "stderr", "mc_stderr")}
    page = dataclasses.replace(full, **renamed)._repr_html_()
    assert "<td>&lt;b&gt;x&lt;/b&gt;</td>" in page


@pytest.mark.parametrize(("index", "name"), [(0, "log_sd[0]"), (2, "mean")])
def test_a_profile_ends_where_the_exact_one_has_fallen_enough(full, index, name):
    interval, top = full.profile(name), exact_profile(2, Y.mean())
    assert interval.ok
    assert interval.low < interval.estimate < interval.high
    for end in interval.low, interval.high:
        assert top - exact_profile(index, float(end)) == pytest.approx(1.92, abs=0.05)


@pytest.mark.parametrize("sd", [0.0, 0.35])
def test_a_variance_that_may_be_zero_has_an_open_end(sd):
    y = Y - Y.mean(axis=1, keepdims=True) + stats.zscore(Y[:, :1]) * (0.3 + sd**2) ** 0.5
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        interval = fit(y).profile("log_sd[0]")
    top = -optimize.minimize(lambda theta: -exact(theta, y), np.zeros(3)).fun
    assert interval.low == -np.inf
    assert top - exact_profile(0, float(interval.high), y) == pytest.approx(1.92, abs=0.05)


def test_a_pickled_fit_keeps_its_answers_and_says_what_it_has_lost(full):
    made = jd.fit(KEY, lambda *inputs: log_joint(*inputs), ZEROS, Y, 0.0)
    copy = pickle.loads(pickle.dumps(made))
    assert (copy.summary(), copy.bic) == (made.summary(), made.bic)
    assert jd.compare(copy)["parameters"] == [3]
    for question in lambda: copy.profile("mean"), lambda: copy.draws(KEY, 1):
        with pytest.raises(ValueError, match="pickled Fit leaves behind"):
            question()
    with pytest.raises(ValueError, match=r"no parameter 'sd'. They are log_sd\[0\], log_sd\[1\]"):
        full.profile("sd")


def test_draws_come_from_a_skewed_posterior_and_not_from_its_gaussian():
    def counts(mean, z, y):
        return y * z - jnp.exp(z) + norm.logpdf(z, mean, 3)

    found = jd.fit(KEY, counts, 0.0, np.array([0.0, 1, 5]), 0.0)
    grid = np.linspace(-25, 10, 3501)
    for y, draws in [
        (0, found.draws(KEY, 20_000)[:, 0]),
        (2, found.draws(KEY, 20_000, np.array([2.0]))[:, 0]),
    ]:
        weights = np.asarray(jax.nn.softmax(counts(found.params, grid, y)), float)
        centred = grid - weights @ grid
        powers = np.arange(1, 4)
        assert weights @ centred**3 < -0.5 * (weights @ centred**2) ** 1.5
        moments = (np.asarray(draws, float)[:, None] - weights @ grid) ** powers
        assert_unbiased(moments, weights @ centred[:, None] ** powers)


def test_robust_errors_take_whole_weights_as_counts_and_others_as_survey_weights():
    def stderr(**options):
        held = {"log_sd": True}
        return float(fit(3 * Y, fixed=held, **options).stderr["mean"])

    means, weights = 3 * Y.mean(axis=1), 1 + np.arange(30) % 4
    residuals = means - np.average(means, weights=weights)
    survey = np.linalg.norm(weights * residuals) / weights.sum() * (30 / 29) ** 0.5
    assert stderr(robust=True) == pytest.approx(stats.sem(means), rel=2e-3)
    assert stderr() < stats.sem(means) / 2
    assert stderr(robust=True, weights=weights) == pytest.approx(
        stats.sem(means.repeat(weights)), rel=2e-3
    )
    assert stderr(robust=True, weights=weights / 2.5) == pytest.approx(survey, rel=2e-3)
    assert stderr(robust="survey", weights=weights) == pytest.approx(survey, rel=2e-3)
    with pytest.raises(ValueError, match="many more rows"):
        fit(Y[:3], robust=True)
