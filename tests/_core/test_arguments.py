"""Bad input gets an error at trace time that names the cause."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdebias as jd

KEY = jax.random.key(0)
normal = jax.random.normal
log_mean = partial(jd.log_mean, KEY, normal)
rows = partial(jd.log_likelihood, KEY, lambda key, row: normal(key))
vector = partial(normal, shape=(3,))

MISTAKES = {
    "key must be a PRNG key": lambda: jd.log_mean(0, normal),
    "single PRNG key": lambda: jd.log_mean(jax.random.split(KEY), normal),
    "log_draw must be a function": lambda: jd.log_mean(KEY, jnp.ones(3)),
    "budget must be at least 2": lambda: log_mean(budget=1),
    "budget must be an integer": lambda: log_mean(budget=64.0),
    "Mark it as static": lambda: jax.jit(lambda budget: log_mean(budget=budget))(8),
    r"write Cycling\(\)": lambda: log_mean(method=jd.Cycling),
    "method must be one of ClippedCycling, AdaptiveCycling": lambda: log_mean(method="cycling"),
    "SUMO cannot estimate reciprocal_mean. Use one of AdaptiveCycling, Cycling": lambda: (
        jd.reciprocal_mean(KEY, normal, method=jd.SUMO())
    ),
    r"log_draw must return log X as a scalar.*\(3,\)": lambda: jd.log_mean(KEY, vector),
    "log X as a scalar, but got None": lambda: jd.log_mean(KEY, lambda key: None),
    "not from the key that it is given": lambda: jd.log_mean(KEY, lambda key: normal(KEY)),
    "log_draw must be written with jax.numpy": lambda: jd.log_mean(
        KEY, lambda k: np.log(normal(k))
    ),
    "log_joint must be written with jax.numpy": lambda: jd.marginal_log_likelihood(
        KEY, np.add, np.ones(2), 0.0
    ),
    "real numbers": lambda: jd.log_mean(KEY, lambda key: 1j * normal(key)),
    r"a pair \(log X, h\)": lambda: jd.weighted_mean(KEY, normal),
    "B as a scalar": lambda: jd.ratio_of_means(KEY, lambda key: (1.0, vector(key))),
    "h as an array": lambda: jd.weighted_mean(KEY, lambda key: (0.0, "h")),
    r"data\['x'\] has 2, data\['y'\] has 3": lambda: rows({"x": jnp.ones(2), "y": jnp.ones(3)}),
    "data has no rows": lambda: rows(jnp.ones((0, 2))),
    "rows on the first axis": lambda: rows(1.0),
    "need draw to return a scalar": lambda: jd.function_of_mean(
        KEY, jnp.sum, vector, method=jd.Cycling()
    ),
    "need f to return a scalar": lambda: jd.function_of_mean(
        KEY, lambda x: (x, x), normal, method=jd.Cycling()
    ),
    "one number for each": lambda: jd.function_of_mean(
        KEY, jnp.exp, normal, method=jd.Simple(coefficients=lambda x0, k: x0)
    ),
    "coefficients are for function_of_mean": lambda: log_mean(method=jd.Simple(coefficients=max)),
    "exactly one of log_x0 and x0": lambda: jd.Fixed(),
    "x0 must be finite and not zero": lambda: jd.Fixed(x0=0.0),
    "x0 must be a scalar": lambda: jd.Fixed(x0=jnp.ones(2)),
    "x0 must be positive for log_mean": lambda: log_mean(method=jd.Cycling(jd.Fixed(x0=-1.0))),
    "p must be between 0 and 1": lambda: jd.Fixed(x0=1.0, p=1.0),
    "alpha must be": lambda: jd.Pilot(alpha=0),
    "must exceed the pilot's 64": lambda: log_mean(method=jd.Cycling(jd.Pilot(draws=64))),
    r"tuning must be jd.Pilot\(\)": lambda: jd.Cycling(0.1),
    "max_terms must be at least 1": lambda: jd.Cycling(max_terms=0),
    "max_draws=8 must be at least the budget": lambda: log_mean(method=jd.AdaptiveCycling(8)),
    "form must be": lambda: jd.Multilevel(form="single"),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_the_error_names_the_cause(message):
    with pytest.raises((TypeError, ValueError), match=message):
        jax.eval_shape(MISTAKES[message])
