"""What goes into a paper: tables, profiles, tests and robust errors, where each once went wrong."""

import copy
import threading
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import threadpoolctl
from jax.scipy.stats import norm
from scipy import optimize, special, stats

import jaxdebias as jd

KEY = jax.random.key(0)
SDS = np.linspace(0, 3, 3001)[:, None]


def trials(y, se):
    def log_joint(p, z, trial):
        mean = p["mean"] + jnp.exp(p["log_sd"]) * z
        return norm.logpdf(trial["y"], mean, trial["se"]) + norm.logpdf(z)

    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return jd.fit(KEY, log_joint, {"mean": 0.0, "log_sd": 0.0}, {"y": y, "se": se}, 0.0)


def test_exponentiating_keeps_the_test_of_the_log_and_null_moves_it():
    fit = trials(np.linspace(-1, 3, 20), np.ones(20))
    logs, ratios = fit.table(), fit.table(exponentiate=True)
    for name in "estimate", "conf_low", "conf_high":
        np.testing.assert_allclose(ratios[name], np.exp(logs[name]))
    np.testing.assert_array_equal(ratios["p_value"], logs["p_value"])
    assert fit.table(null=1.0)["p_value"][1] > 0.99 > 0.01 > logs["p_value"][1]


def test_a_variance_at_zero_is_free_again_in_a_profile():
    y, se = np.array([0.21, 0.05, 0.52, -0.15, 0.44]), np.array([0.08, 0.25, 0.30, 0.35, 0.30])
    exact = lambda mean: stats.norm.logpdf(y, mean, np.hypot(se, SDS)).sum(axis=1).max()  # noqa: E731
    fit = trials(y, se)
    interval, again = fit.profile("mean"), copy.copy(fit).profile("mean")
    assert fit.status == jd.Status.BOUNDARY
    for end in interval.low, interval.high:
        assert exact(fit.params["mean"]) - exact(float(end)) == pytest.approx(1.92, abs=0.05)
    assert interval == again


def test_a_profile_that_passes_a_higher_peak_says_where_it_is():
    y, se = np.array([0.0, 0.01, -0.01, 1.3, -1.2, 1.1, -1.0, 0.1]), np.repeat([0.02, 0.45], [3, 5])
    fit = trials(y, se)
    assert fit.log_likelihood == pytest.approx(-9.14, abs=0.05)
    with pytest.warns(RuntimeWarning, match="local maximum.*higher at log_sd = -"):
        interval = fit.profile("log_sd")
    with pytest.raises(ValueError, match="found a higher maximum"):
        jd.check(interval)


def visits():
    generator, who = np.random.default_rng(0), np.repeat(np.arange(24), 4)
    y = (
        generator.normal(size=8)[who // 3]
        + generator.normal(size=24)[who]
        + generator.normal(size=96)
    )
    table = pd.DataFrame(
        {"clinic": who // 3, "who": who, "y": y, "dose": generator.normal(size=96)}
    )
    return table.assign(last=table.groupby("who")["dose"].shift())


def fit_visits(table, by="who", extra=()):
    def log_joint(p, z, row):
        mean = p["mean"] + sum(p[name] * row[name] for name in extra) + z[1:][row["who"]]
        mean += jnp.exp(p["log_sd"]) * z[0] if by == "clinic" else 0
        return jnp.sum(norm.logpdf(row["y"], mean), where=row["mask"]) + norm.logpdf(z).sum()

    lines = table[["clinic", "who", "y", *extra]].dropna()
    rows = jd.group_rows(lines[by], lines[["y", *extra]], levels=lines[["who"]])
    zeros = dict.fromkeys(["mean", *extra, *["log_sd"] * (by == "clinic")], 0.0)
    rows["arm"] = np.arange(len(rows["y"])) % 2
    return jd.fit(KEY, log_joint, zeros, rows, np.zeros(rows["who"].max() + 2))


@pytest.mark.filterwarnings("ignore:The fit is flagged BOUNDARY")  # The clinics differ little.
def test_compare_refuses_fewer_observations_and_takes_another_grouping():
    table = visits()
    small, large = fit_visits(table), fit_visits(table, "clinic")
    with pytest.raises(ValueError, match="they have 96 and 72 observations"):
        jd.compare(small, fit_visits(table, extra=["last"]))

    def exact(variance):
        same = [table[name].to_numpy() == table[[name]].to_numpy() for name in ("clinic", "who")]
        covariance = np.eye(96) + variance * same[0] + same[1]
        return stats.multivariate_normal.logpdf(table["y"] - table["y"].mean(), cov=covariance)

    found = jd.compare(small, large)
    best = -optimize.minimize_scalar(lambda x: -exact(x), bounds=(0, 5)).fun
    assert found["statistic"][1] == pytest.approx(2 * (best - exact(0)), abs=0.05)
    assert (found["df"][1], found["bic_n"].tolist()) == (1, [24, 8])


def test_only_identified_directions_count_in_a_test():
    generator, region = np.random.default_rng(1), np.eye(2).repeat(2, axis=0)
    y = generator.normal(size=4) + generator.normal(size=(20, 1)) + generator.normal(size=(20, 4))

    def fitted(x):
        log_joint = lambda beta, z, y: norm.logpdf(y, x @ beta + z).sum() + norm.logpdf(z)  # noqa: E731
        return jd.fit(KEY, log_joint, np.zeros(x.shape[1]), y, 0.0)

    with pytest.warns(RuntimeWarning, match="UNIDENTIFIED"):
        large = fitted(np.hstack([region, np.eye(4), np.zeros((4, 1))]))
    found = jd.compare(fitted(region), large)
    assert (found["parameters"].tolist(), found["df"][1]) == ([2, 4], 2)
    assert large.aic == pytest.approx(8 - 2 * large.log_likelihood)


def test_a_direction_that_one_row_informs_keeps_the_models_error_and_warns():
    def log_joint(p, z, row):
        return norm.logpdf(row["y"], p[0] + p[1] * row["has"] + z).sum() + norm.logpdf(z)

    generator = np.random.default_rng(4)
    rows = {
        "y": generator.normal(size=(60, 1)) + generator.normal(size=(60, 8)),
        "has": np.eye(60)[0],
    }
    with pytest.warns(RuntimeWarning, match=r"Only row 0 can tell of params\[1\]"):
        fit = jd.fit(KEY, log_joint, np.zeros(2), rows, 0.0, robust=True)
    assert fit.stderr[1] == pytest.approx((9 / 8 * 60 / 59) ** 0.5, rel=0.03)


def test_the_scale_of_survey_weights_changes_nothing():
    def log_joint(p, z, y):
        return jax.nn.log_sigmoid((2 * y - 1) * (p[0] + jnp.exp(p[1]) * z)).sum() + norm.logpdf(z)

    generator = np.random.default_rng(0)
    y, weights = (
        generator.logistic(size=(99, 4)) < generator.normal(size=(99, 1)),
        generator.lognormal(0, 0.5, 99),
    )
    first, *others = (
        jd.fit(KEY, log_joint, np.zeros(2), 1.0 * y, 0.0, weights=weights * scale, robust="survey")
        for scale in (1, 1 / weights.sum(), 5000)
    )
    for other in others:
        assert other.ok
        np.testing.assert_allclose([other.params, other.stderr], [first.params, first.stderr], 1e-3)


def test_new_rows_reach_both_modes_of_a_mixture():
    def log_joint(logit, z, row):
        parts = jax.nn.log_softmax(jnp.array([0, logit])) + norm.logpdf(
            z, np.array([-1.5, 1.5]), 0.15
        )
        return jnp.sum(norm.logpdf(row["y"], z, row["se"]), where=row["mask"]) + jax.nn.logsumexp(
            parts
        )

    y = np.where(np.arange(40) < 12, 1.5, -1.5)[:, None]
    fit = jd.fit(KEY, log_joint, 0.0, {"y": y, "se": 0.2 + 0 * y, "mask": y == y}, 0.1)
    new = {"y": np.full((2, 1), 0.5), "se": np.ones((2, 1)), "mask": np.array([[False], [True]])}
    odds = np.diff(stats.norm.logpdf(0.5, [-1.5, 1.5], np.hypot(1, 0.15)))[0]
    shares = (np.asarray(fit.draws(KEY, 1000, new)) > 0).mean(axis=0)
    np.testing.assert_allclose(shares, special.expit(fit.params + np.array([0, odds])), atol=0.06)


def test_a_fit_leaves_a_closed_over_array_and_blas_as_they_were():
    nodes, y = np.linspace(0, 1, 5), np.random.default_rng(0).normal(size=(20, 5))

    rows = jd.group_rows(np.arange(99) // 5, {"y": (y + nodes).ravel()[:99]})

    def log_joint(t, z, row):
        """It fails on the longer padding that a check tries."""
        terms = norm.logpdf(row["y"], nodes * jnp.exp(t) + z)
        return jnp.sum(terms, where=row["mask"]) + norm.logpdf(z)

    def fit():
        fits.append(jd.fit(KEY, log_joint, 0.0, rows, 0.0))

    fits, before = [], threadpoolctl.threadpool_info()
    threads = [threading.Thread(target=fit) for _ in range(2)]
    for step in threading.Thread.start, threading.Thread.join:
        list(map(step, threads))
    fit()
    fits[-1].draws(KEY, 2, rows)
    assert threadpoolctl.threadpool_info() == before
    np.testing.assert_allclose(nodes * jnp.ones((2, 1)), [nodes] * 2)
