"""What every interval for a function of means must do."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdebias as jd

KEY = jax.random.key(0)
TABLE = np.random.default_rng(7).gamma([2.0, 4.0], size=(40, 2))
METHODS = {
    "delta": jd.intervals.delta,
    "jackknife": jd.intervals.jackknife,
    "pivot": partial(jd.intervals.bootstrap, KEY),
    "bca": partial(jd.intervals.bootstrap, KEY, method="bca"),
}


@pytest.fixture(params=METHODS)
def interval(request):
    return METHODS[request.param]


def ratio(mean):
    return mean[0] / mean[1]


def test_a_vector_equals_one_call_per_component(interval):
    parts = [ratio, lambda mean: jnp.sqrt(-mean[0]), lambda mean: 0 * mean[1]]
    together = interval(lambda mean: jnp.stack([part(mean) for part in parts]), TABLE)
    apart = [interval(part, TABLE)[:6] for part in parts]

    np.testing.assert_allclose(together[:6], np.transpose(apart), rtol=1e-9)
    assert list(together.status) == [0, jd.Status.UNDEFINED, jd.Status.ZERO_WIDTH]


def test_a_pytree_result_keeps_its_structure():
    result = jd.intervals.delta(lambda mean: {"means": mean, "ratio": ratio(mean)}, TABLE)
    assert result.low["ratio"] == pytest.approx(jd.intervals.delta(ratio, TABLE).low)
    np.testing.assert_allclose(result.estimate["means"], TABLE.mean(axis=0))
    assert result.status.shape == (3,)
    jd.check(result)


def test_jit_and_vmap_in_float32_at_any_scale(interval, strict_promotion):
    scales = np.array([1, 1e-25, 1e25, np.nan])
    tables = jnp.asarray(TABLE * np.c_[scales, np.ones(4)][:, None], jnp.float32)
    batch = jax.jit(jax.vmap(partial(interval, ratio)))(tables)

    expected = np.outer(interval(ratio, TABLE)[:4], scales)
    np.testing.assert_allclose(batch[:4], expected, rtol=1e-3)
    np.testing.assert_array_equal(batch.status, [0, 0, 0, jd.Status.NOT_FINITE])


def test_float64_data_keeps_its_digits_with_64_bit_mode_off(interval):
    small, large = interval(lambda m: m[0], TABLE / 10), interval(lambda m: m[0], TABLE / 10 + 1e7)
    np.testing.assert_allclose(np.subtract(large[:3], 1e7), small[:3], atol=1e-6)
    assert large.stderr == pytest.approx(small.stderr, rel=1e-6)
    assert isinstance(large.low, np.ndarray)
    assert jnp.ones(1).dtype == jnp.float32


@pytest.mark.parametrize("transform", [jax.jit, jax.grad])
def test_digits_that_a_transform_cannot_keep_are_refused(transform):
    def low(table, scale):
        return jd.intervals.delta(lambda mean: scale * mean[0], table).low

    assert transform(partial(low, TABLE))(1.0) == pytest.approx(low(TABLE, 1.0), rel=1e-5)
    with pytest.raises(ValueError, match="needs 64-bit floats"):
        transform(partial(low, TABLE + 1e7))(1.0)


def test_constant_data_gives_a_flagged_point(interval):
    # The second component is infinitely steep at the mean.
    result = interval(lambda mean: jnp.sqrt(mean[0] - 0.1) + mean[1], np.full((40, 2), 0.1))
    assert result[:5] == (0.1, 0.1, 0.1, 0, 0)
    with pytest.warns(RuntimeWarning, match="ZERO_WIDTH"):
        jd.check(result)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_data_that_is_not_finite_is_flagged(interval, bad):
    result = interval(ratio, np.vstack([TABLE[1:], [1, bad]]))
    assert result.status == jd.Status.NOT_FINITE
    assert np.isnan(result[:5]).all()


@pytest.mark.parametrize("level", [0, 1, 95, -0.5, np.nan])
def test_level_must_be_a_probability(interval, level):
    with pytest.raises(ValueError, match="level must lie strictly between 0 and 1"):
        interval(ratio, TABLE, level=level)


def test_a_changed_closure_is_not_stale():
    scale = [1.0]

    def g(mean):
        return scale[0] * ratio(mean)

    before = jd.intervals.delta(g, TABLE)
    scale[0] = 2.0
    assert jd.intervals.delta(g, TABLE).high == pytest.approx(2 * before.high)


@pytest.mark.parametrize(
    ("g", "message"),
    [
        (TABLE, "g must be a function"),
        (lambda m: None, "number"),
        (lambda m: 1j * m, "real"),
        (np.log, "jax.numpy"),
        (lambda m: math.log(m[0]), "jax.numpy"),
        (lambda m: max(m), "jnp.where"),
    ],
)
def test_bad_functions(g, message):
    with pytest.raises(TypeError, match=message):
        jd.intervals.delta(g, TABLE)
