import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxdebias as jd

A, B = np.random.default_rng(3).lognormal(size=(2, 40))
SAMPLES = A[:12], B


def ratio(means):
    return means[0] / means[1]


@pytest.mark.parametrize("interval", [jd.intervals.delta, jd.intervals.jackknife])
def test_a_difference_has_welchs_standard_error(interval):
    result = interval(lambda means: means[0] - means[1], SAMPLES, paired=False)
    welch = stats.ttest_ind(*SAMPLES, equal_var=False)
    assert result.estimate / result.stderr == pytest.approx(welch.statistic)
    assert result.n == 52


def test_delta_adds_the_samples_variances_and_biases():
    a, b = (x.mean() for x in SAMPLES)
    var_a, var_b = (stats.sem(x) ** 2 for x in SAMPLES)
    data = {"new": pd.DataFrame({"x": SAMPLES[0]}), "old": list(B)}
    result = jd.intervals.delta(lambda m: m["new"]["x"] ** 2 / m["old"], data, paired=False)
    assert result.stderr**2 == pytest.approx(4 * a**2 / b**2 * var_a + a**4 / b**4 * var_b)
    assert result.bias == pytest.approx(var_a / b + a**2 / b**3 * var_b)


def test_the_jackknife_removes_the_bias_of_each_sample():
    result = jd.intervals.jackknife(lambda m: m[0] ** 2 + m[1] ** 2, SAMPLES, paired=False)
    assert result.estimate == pytest.approx(sum(x.mean() ** 2 - stats.sem(x) ** 2 for x in SAMPLES))


@pytest.mark.parametrize(("ours", "theirs"), [("pivot", "basic"), ("bca", "BCa")])
def test_the_bootstrap_agrees_with_scipy(ours, theirs):
    result = jd.intervals.bootstrap(
        jax.random.key(0), ratio, SAMPLES, method=ours, resamples=200_000, paired=False
    )
    expected = stats.bootstrap(
        SAMPLES,
        lambda a, b, axis: a.mean(axis) / b.mean(axis),
        method=theirs,
        n_resamples=200_000,
        paired=False,
        rng=0,
    )
    # A quantile of 2.5% has a Monte Carlo error near 0.01 of a standard error, and BCa's more.
    ends = pytest.approx(tuple(expected.confidence_interval), abs=0.08 * expected.standard_error)
    assert (result.low, result.high) == ends
    assert result.stderr == pytest.approx(expected.standard_error, rel=0.01)


def test_equal_samples_are_resampled_apart():
    result = jd.intervals.bootstrap(jax.random.key(0), lambda m: m[0] - m[1], (B, B), paired=False)
    assert result.stderr == pytest.approx(np.sqrt(2 * B.var() / 40), rel=0.03)


def test_a_missing_value_in_any_sample_is_flagged():
    spoilt = SAMPLES[0], np.append(B[1:], np.nan)
    assert jd.intervals.delta(ratio, spoilt, paired=False).status == jd.Status.NOT_FINITE


@pytest.mark.parametrize(
    ("data", "paired", "message"),
    [
        (SAMPLES, True, "take paired=False"),
        (A, False, "a tuple or a dict of samples"),
        ((A, B[:1]), False, r"data\[1\] has 1"),
    ],
)
def test_mistakes_name_the_cause(data, paired, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jd.intervals.delta(ratio, data, paired=paired)
