"""Weights for rows, padding, and one estimate for each row."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxdebias as jd

DATA = jnp.array([0.5, -1.0, 7.0, 2.0])
WEIGHTS = jnp.array([0.0, 2.5, 1.0, 0.0])


def estimate(theta, data, weights=None, by_row=False):
    def log_weight(key, y):
        return jax.scipy.stats.norm.logpdf(y, theta + jax.random.normal(key))

    found = jd.log_likelihood(
        jax.random.key(0), log_weight, data, method=jd.PlugIn(), weights=weights, by_row=by_row
    )
    return found.value, found


slopes = jax.jit(jax.jacrev(estimate, has_aux=True), static_argnames="by_row")


def test_by_row_finds_the_hard_row_and_adds_up_to_the_whole():
    gradients, rows = slopes(0.3, DATA, by_row=True)
    gradient, whole = slopes(0.3, DATA)
    assert rows.status.tolist() == [0, 0, jd.Status.HIGH_VARIANCE, 0]
    np.testing.assert_allclose(
        [gradients.sum(), rows.value.sum(), rows.draws.sum(), rows.ess.min(), rows.status.max()],
        [gradient, *whole],
        rtol=1e-5,
    )


@pytest.mark.parametrize("padding", [0.0, 50.0, np.nan, np.inf])
def test_weights_multiply_rows_and_padding_adds_nothing(padding):
    gradients, rows = slopes(0.3, DATA, by_row=True)
    weights = WEIGHTS.at[2].set(0).at[3].set(4)
    gradient, whole = slopes(0.3, jnp.where(weights == 0, padding, DATA), weights)
    np.testing.assert_allclose(
        [gradient, *whole],
        [weights @ gradients, weights @ rows.value, 128, min(rows.ess[1], rows.ess[3]), 0],
        rtol=1e-5,
    )


def test_nothing_but_padding_gives_nothing():
    gradient, whole = slopes(0.3, DATA * np.nan, WEIGHTS * 0)
    assert [gradient, *whole] == [0, 0, 0, np.inf, 0]


def test_weights_may_be_sharded_with_the_data():
    mesh = jax.make_mesh((4,), ("rows",), axis_types=(AxisType.Explicit,))
    expected = slopes(0.3, DATA, WEIGHTS)
    with jax.set_mesh(mesh):
        actual = slopes(0.3, *jax.device_put((DATA, WEIGHTS), NamedSharding(mesh, P("rows"))))
    np.testing.assert_allclose(jax.tree.leaves(actual), jax.tree.leaves(expected), rtol=1e-5)


@pytest.mark.parametrize("weight", [-1.0, np.nan, np.inf])
def test_a_wrong_weight_is_refused_by_row_or_flagged_if_traced(weight):
    weights = WEIGHTS.at[1].set(weight)
    with pytest.raises(ValueError, match="row 1"):
        estimate(0.3, DATA, weights)
    _, whole = slopes(0.3, DATA, weights)
    assert np.isnan(whole.value)
    assert whole.status & jd.Status.NOT_FINITE


@pytest.mark.parametrize("weights", [[1, 2], 1.0, np.ones((4, 1))])
def test_weights_of_another_shape_are_refused(weights):
    with pytest.raises(ValueError, match="each of the 4 rows"):
        jax.eval_shape(partial(estimate, 0.3, DATA, weights))
