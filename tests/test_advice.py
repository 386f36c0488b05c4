"""`diagnose` against exact laws and brute force."""

import typing

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import digamma, logsumexp, softmax
from scipy.stats import binom

import jaxdebias as jd
from jaxdebias.advice.unevenness import Unevenness
from jaxdebias.experiments.models import weight_families

KEY = jax.random.key(0)


def log_normal(sd, key, scale):
    return sd * scale * jax.random.normal(key)


@pytest.mark.slow
def test_the_plug_ins_bias_is_that_of_the_exact_law():
    def log_gamma(shape, key, _):
        return jax.random.loggamma(key, shape)

    found = jd.diagnose(KEY, log_gamma, 0.25, np.zeros(40), budget=16)
    np.testing.assert_allclose(found.plug_in_bias, digamma(4) - np.log(4), rtol=0.3)
    assert found.plug_in_bias.mean() == pytest.approx(digamma(4) - np.log(4), rel=0.03)
    assert found.relative_variance.mean() == pytest.approx(4, rel=0.03)
    # The plug-in's mean is digamma(16 shape) - log 16, where the truth is log shape.
    slope = 16 * float(jax.scipy.special.polygamma(1, 4.0)) - 4
    assert found.squared_bias == pytest.approx((40 * slope) ** 2, rel=0.15)
    assert found.verdict == "unbiased"
    assert "use the unbiased estimate, at budget=" in found.summary()


def test_the_verdict_can_go_against_unbiasedness_or_against_every_estimator():
    assert jd.diagnose(KEY, log_normal, 0.3, np.ones(5)).verdict == "plug-in"
    found = jd.diagnose(KEY, log_normal, 1.0, np.array([1, 4, 0.5, 5, 6]))
    assert (found.verdict, found.hard_rows.tolist()) == ("neither", [1, 3, 4])
    assert "no estimator can be trusted with this proposal, for rows 1, 3, 4" in found.summary()


@pytest.mark.slow
def test_the_tail_shape_is_paretos():
    def log_pareto(shape, key, _):
        return shape * jax.random.exponential(key)

    assert jd.diagnose(KEY, log_pareto, 0.4, np.zeros(30)).tail_shape.mean() == pytest.approx(
        0.4, abs=0.06
    )


@pytest.mark.parametrize("low", [-1.0, -30.0, -1e4])
def test_the_bias_counts_the_rare_blocks_that_miss_a_peak(low):
    hits = np.arange(65)
    with np.errstate(divide="ignore"):
        logs = np.logaddexp(np.log(hits / 64), np.log(1 - hits / 64) + low)
    exact = binom.pmf(hits, 64, 0.1) @ logs - np.logaddexp(np.log(0.1), np.log(0.9) + low)
    found = Unevenness.of(np.repeat([0, low], [400, 3600]), 64)
    assert found.plug_in_bias == pytest.approx(exact, rel=0.02)


def test_the_bias_has_the_error_that_it_states():
    logs = np.log(np.random.default_rng(0).gamma(0.1, size=(200, 2000)))
    found = Unevenness(*np.array([Unevenness.of(row, 16) for row in logs]).T)
    assert found.plug_in_bias_stderr.mean() == pytest.approx(found.plug_in_bias.std(), rel=0.2)


def test_a_plug_in_that_is_sometimes_minus_infinity_is_said_to_be():
    def log_weight(theta, key, chance):
        return jnp.where(jax.random.uniform(key) < chance, theta, -jnp.inf)

    found = jd.diagnose(KEY, log_weight, 0.0, np.array([0.1, 0.9]))
    assert np.isneginf(found.plug_in_bias).tolist() == [True, False]
    assert found.verdict == "unbiased"
    assert "sometimes -inf" in found.summary()


@pytest.mark.optimised
@pytest.mark.slow
@pytest.mark.parametrize("name", typing.get_args(weight_families.FamilyName))
def test_the_bias_and_the_verdict_are_those_of_brute_force(name):
    family = weight_families.family(name)
    found = jd.diagnose(KEY, tilted, 0.0, jax.tree.map(lambda x: x[None], family))
    logs, z = np.float64(many_draws(family, jax.random.split(jax.random.key(1), (20_000, 64))))
    exact = family.moments()
    with np.errstate(all="ignore"):
        bias = logsumexp(logs, axis=1).mean() - np.log(64 * exact.mean)
        errors = np.nansum(softmax(logs, axis=1) * z, axis=1) - exact.gradient
    assert found.plug_in_bias[0] == pytest.approx(bias, rel=0.2, abs=0.01)
    is_good_enough = bias > -0.1 and errors.mean() ** 2 < 0.1 * errors.var()
    assert found.verdict == ("plug-in" if is_good_enough else "unbiased")


def tilted(theta, key, family):
    log_x, z = family.draw(key)
    return log_x + theta * z


@jax.jit
def many_draws(family, keys):
    return jax.vmap(jax.vmap(family.draw))(keys)


def test_rows_in_batches_give_the_same_figures_and_show_progress(monkeypatch, capsys):
    def diagnosed():
        log_weight = lambda scale, key, sd: scale * sd * jax.random.normal(key)  # noqa: E731
        return jd.diagnose(jax.random.key(0), log_weight, 1.0, sds, budget=4, progress=True)

    sds = np.linspace(0.3, 0.5, 9)
    whole = diagnosed()
    monkeypatch.setattr("jaxdebias.advice.diagnosis._DRAWS_AT_ONCE", 3 * 4096)
    split = diagnosed()
    assert "6 of 9 rows" in capsys.readouterr().err
    np.testing.assert_allclose(split.relative_variance, np.expm1(sds**2), rtol=0.3)
    for name in "squared_bias", "plug_in_variance", "unbiased_variance":
        assert getattr(split, name) == pytest.approx(getattr(whole, name), rel=0.3)
