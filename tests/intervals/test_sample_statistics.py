import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdebias as jd

SAMPLE = np.array([1.0, 2, 3, 4, 100])


@pytest.mark.parametrize(
    ("g", "data"),
    [
        (jnp.median, SAMPLE),
        (jnp.std, SAMPLE),
        (np.max, SAMPLE),
        (lambda x: jnp.quantile(x, 0.9), SAMPLE[:, None]),
        (lambda x: jnp.mean(x**2), SAMPLE),
        (lambda both: both["a"].min() - both["b"].mean(), {"a": SAMPLE, "b": SAMPLE}),
        (lambda both: jnp.median(both[0]) - jnp.median(both[1]), (SAMPLE, SAMPLE)),
    ],
)
def test_a_statistic_of_the_sample_gets_a_warning(g, data):
    with pytest.warns(UserWarning, match="g takes the mean of data, not the sample"):
        jax.eval_shape(lambda data: jd.intervals.bootstrap(jax.random.key(0), g, data), data)


@pytest.mark.parametrize(
    ("g", "data"),
    [
        (jnp.mean, SAMPLE),
        (lambda x: jnp.log(x.mean()), SAMPLE),
        (lambda mean: jnp.maximum(mean, 0), SAMPLE),
        (lambda mean: jnp.sum((SAMPLE - mean) ** 2), SAMPLE),
        (lambda mean: mean * jnp.max(jnp.ones(1)), SAMPLE),
        (lambda means: jnp.array(means).max(), (SAMPLE, SAMPLE)),
        (jnp.median, np.c_[SAMPLE, SAMPLE]),
    ],
)
def test_a_function_of_means_gets_none(g, data):
    with warnings.catch_warnings(action="error"):
        jax.eval_shape(lambda data: jd.intervals.delta(g, data), data)
