"""Mistakes in a log joint or its data, which JAX would pass in silence."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from jax.scipy.stats import norm

import jaxdebias as jd
from jaxdebias._core.jaxprs import bounded
from jaxdebias.fitting.model import padding

KEY = jax.random.key(0)
GENERATOR = np.random.default_rng(0)
LABELS = np.repeat(np.arange(20), GENERATOR.integers(1, 6, 20))
COLUMNS = {
    "y": GENERATOR.normal(size=20)[LABELS] + GENERATOR.normal(size=len(LABELS)),
    "level": np.arange(len(LABELS)) % 3,
}
ROWS = jd.group_rows(LABELS, COLUMNS)


def fit(terms, data=ROWS):
    def log_joint(means, z, row):
        return terms(means + z, row) + norm.logpdf(z)

    return jd.fit(KEY, log_joint, np.zeros(3), data, 0.0)


def masked(means, row):
    return jnp.sum(norm.logpdf(row["y"], means[row["level"]]), where=row["mask"])


@pytest.mark.parametrize(
    "terms",
    [
        lambda means, row: norm.logpdf(row["y"], means[row["level"]]).sum(),
        lambda means, row: masked(means, row) - jnp.sum(0 * row["y"] + 0.1),
        # Written for five entries, so only the padding's values can be varied.
        lambda means, row: masked(means, row) - jnp.ones(5) @ row["y"] ** 2,
    ],
)
def test_padding_that_counts_is_named(terms):
    with pytest.warns(
        RuntimeWarning, match=r'changes when the padding does, in rows.*row\["mask"\]'
    ):
        assert fit(terms).status & jd.Status.UNDEFINED


@pytest.mark.parametrize(
    "read",
    [
        lambda means, levels: means[levels],
        jnp.take,
        lambda means, levels: jax.lax.map(lambda level: means[level], levels),
        lambda means, levels: means[jnp.arange(3)[levels]],
    ],
)
def test_an_index_out_of_range_is_named_by_row(read):
    levels = ROWS["level"].copy()
    levels[[4, 11], 0] = 3

    def terms(means, row):
        return jnp.sum(norm.logpdf(row["y"], read(means, row["level"])), where=row["mask"])

    with pytest.raises(ValueError, match=r"index in log_joint is out of range in rows 4, 11\."):
        fit(terms, ROWS | {"level": levels})


def test_a_sum_into_a_level_out_of_range_is_named_by_row():
    def terms(means, row):
        squares = jnp.where(row["mask"], (row["y"] - means[row["level"]]) ** 2, 0)
        return -jax.ops.segment_sum(squares, row["code"], 3).sum() / 2

    codes = np.where(ROWS["mask"], ROWS["level"], 3)
    with warnings.catch_warnings(action="error"):
        fit(terms, ROWS | {"code": codes})
    codes[[4, 11], 0] = 3
    with pytest.warns(RuntimeWarning, match="adds terms at an index .* in rows 4, 11, and JAX"):
        fit(terms, ROWS | {"code": codes})


def test_an_index_out_of_range_under_the_mask_is_harmless():
    with warnings.catch_warnings(action="error"):
        found = fit(masked, ROWS | {"level": np.where(ROWS["mask"], ROWS["level"], 99)})
    np.testing.assert_allclose(found.params, fit(masked).params, atol=1e-6)


def test_a_mask_that_is_never_read_is_named_whatever_the_padding_holds():
    data = {"y": np.random.default_rng(1).normal(size=(20, 5)), "mask": ROWS["mask"]}
    with pytest.warns(RuntimeWarning, match="changes when the padding does"):
        fit(lambda means, row: norm.logpdf(row["y"], means[np.arange(5) % 3]).sum(), data)


@pytest.mark.parametrize("kind", [float, int])
def test_a_mask_of_noughts_and_ones_is_checked_too(kind):
    data = ROWS | {"mask": ROWS["mask"].astype(kind)}

    def terms(means, row):
        return norm.logpdf(row["y"], means[row["level"]])

    with warnings.catch_warnings(action="error"):
        assert fit(lambda means, row: row["mask"] @ terms(means, row), data).ok
    with pytest.warns(RuntimeWarning, match="changes when the padding does"):
        fit(lambda means, row: terms(means, row).sum(), data)


@pytest.mark.filterwarnings("ignore:log_joint changes")
@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (lambda means, row: row["mask"] @ jnp.log(row["y"]) - means @ means, "rows with padding"),
        (lambda means, row: jnp.log(means[0] + 1) - means @ means, "not at likely draws"),
    ],
)
def test_a_start_is_not_blamed_for_nan_elsewhere(terms, message):
    with pytest.raises(ValueError, match=message):
        fit(terms, ROWS | {"y": np.exp(ROWS["y"]) * ROWS["mask"], "mask": 1.0 * ROWS["mask"]})


def test_a_wrong_gradient_is_named():
    def terms(means, row):
        halved = (means[2] + jax.lax.stop_gradient(means[2])) / 2
        return masked(means.at[2].set(halved), row)

    with pytest.warns(RuntimeWarning, match=r"gradient of log_joint in params\[2\] disagrees"):
        assert fit(terms).status & jd.Status.NOT_CONVERGED


def test_outcomes_coded_1_and_2_are_found_to_have_no_maximum():
    def log_joint(params, z, y):
        logit = params[0] + jnp.exp(params[1]) * z
        return jnp.sum(y * logit - jax.nn.softplus(logit)) + norm.logpdf(z)

    y = np.random.default_rng(1).integers(1, 3, (20, 4))
    with pytest.warns(RuntimeWarning, match="grows without limit.*coded as it expects"):
        jd.fit(KEY, log_joint, np.zeros(2), y, 0.0)


def test_a_rows_own_covariates_are_not_taken_for_padding():
    data = ROWS | {"traits": np.random.default_rng(1).normal(size=ROWS["mask"].shape)}
    with warnings.catch_warnings(action="error"):
        found = fit(lambda means, row: masked(means + row["traits"] @ jnp.ones(5) / 9, row), data)
    shifted = ROWS | {"y": ROWS["y"] - data["traits"].sum(axis=1, keepdims=True) / 9}
    np.testing.assert_allclose(found.params, fit(masked, shifted).params, atol=1e-4)


@pytest.mark.parametrize("filling", [np.nan, np.inf, 1e300])
def test_what_lies_under_the_mask_changes_nothing(filling):
    data = ROWS | {"y": np.where(ROWS["mask"], ROWS["y"], filling)}
    with jax.enable_x64(True):
        np.testing.assert_allclose(fit(masked, data).params, fit(masked).params, atol=1e-9)


def test_nan_that_counts_is_named_by_row_and_column():
    y = ROWS["y"].copy()
    y[7, 0] = np.nan
    with pytest.raises(ValueError, match=r"in row 7\. data\['y'\] has a missing"):
        fit(masked, ROWS | {"y": y})


def test_blocks_of_like_length_give_the_same_fit(monkeypatch):
    labels = np.where(LABELS < 8, 0, LABELS)
    rows = jd.group_rows(labels, COLUMNS)
    whole = fit(masked, rows)
    monkeypatch.setattr(padding, "WORTH_COMPILING", 0)
    split = fit(masked, rows)
    assert len(split._live.maximum.point.likelihood.runner.blocks) > 1
    np.testing.assert_allclose(split.params, whole.params, atol=1e-3)
    np.testing.assert_allclose(split.latents.mean, whole.latents.mean, atol=1e-3)
    assert split.log_likelihood == pytest.approx(whole.log_likelihood, abs=0.1)


def test_an_ode_is_fitted_though_it_is_stiff_at_a_far_z(monkeypatch):
    monkeypatch.setattr(bounded, "MOST_LOOP_STEPS", 200)
    hours = np.array([0, 1, 4.0])

    def model(solve):
        def log_joint(params, z, y):
            rate = jnp.exp(params[0] + jnp.exp(params[1]) * z)
            return norm.logpdf(y, solve(rate)[1:], 0.05).sum() + norm.logpdf(z)

        return log_joint

    rates = np.exp(-1 + 0.5 * GENERATOR.normal(size=(10, 1)))
    y = np.exp(-rates * hours[1:]) + 0.05 * GENERATOR.normal(size=(10, 2))
    solved, closed = (
        jd.fit(KEY, model(solve), np.zeros(2), y, 0.0)
        for solve in [
            lambda rate: odeint(lambda c, t, k: -k * c, 1.0, hours, rate, rtol=1e-6, atol=1e-6),
            lambda rate: jnp.exp(-rate * hours),
        ]
    )
    assert solved.ok
    np.testing.assert_allclose((solved.params - closed.params) / closed.stderr, 0, atol=0.1)
    np.testing.assert_allclose(solved.stderr, closed.stderr, rtol=0.03)


def test_a_z_too_large_for_memory_is_refused_at_once():
    with pytest.raises(ValueError, match=r"z has 300,000 numbers.*at most [\d,]+,"):
        jd.fit(
            KEY,
            lambda theta, z, y: norm.logpdf(z, theta).sum() - jax.nn.logsumexp(z),
            0.0,
            np.zeros(1),
            np.zeros(300_000),
        )


def test_jaxs_own_indexing_sets_off_no_alarm():
    def terms(means, row):
        table = jnp.zeros((3, 3)).at[jnp.tril_indices(3, -1)].set(means)
        return masked(jnp.stack([table[1, 0], table[2, 0], table[2, 1]]), row)

    with warnings.catch_warnings(action="error"):
        assert fit(terms).ok


def test_a_long_loop_over_integers_is_not_cut():
    def log_joint(mean, z, days):
        counted = jax.lax.while_loop(lambda day: day < days, lambda day: day + 1, 0)
        return norm.logpdf(0, mean + counted / 10_000 + z) + norm.logpdf(z)

    found = jd.fit(KEY, log_joint, 0.0, np.full(3, 20_000), 0.0)
    assert found.params == pytest.approx(-2, abs=1e-3)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_solvers_exploding_gradient_is_named():
    """The drug leaves the gut fast, and solving that backwards overflows."""
    times, generator = np.array([0, 0.25, 0.5, 1, 2, 4, 8, 24]), np.random.default_rng(0)
    rates = 3 * np.exp(0.5 * generator.normal(size=(12, 1)))

    def flow(amounts, t, rate):
        return jnp.stack([-rate * amounts[0], rate * amounts[0] - 0.1 * amounts[1]])

    def log_joint(theta, z, y):
        rate = jnp.exp(z)
        first, when = jnp.stack([1 + 0 * rate, 0 * rate]), jnp.asarray(times, rate.dtype)
        blood = odeint(flow, first, when, rate, rtol=1e-5, atol=1e-6, mxstep=100)[:, 1]
        return norm.logpdf(y, blood, 0.05).sum() + norm.logpdf(z, theta[0], jnp.exp(theta[1]))

    y = np.asarray(rates / (rates - 0.1) * (jnp.exp(-0.1 * times) - jnp.exp(-rates * times)))
    y = y + 0.05 * generator.normal(size=y.shape)
    with pytest.raises(ValueError, match=r"solver's gradient may be wrong.*Diffrax"):
        jd.fit(KEY, log_joint, jnp.array([1.0, -1.0]), y, 1.0)
