"""A `Fit` that any release pickled opens whole."""

import json
import pickle
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxdebias as jd
from released import fits

PICKLES = sorted(Path(__file__).parent.glob("*/fits/*.pickle"))


@pytest.mark.parametrize("path", PICKLES, ids=lambda path: f"{path.parts[-3]}-{path.stem}")
def test_a_pickled_fit_says_what_it_said(path):
    fit, then = pickle.loads(path.read_bytes()), json.loads(path.with_suffix(".json").read_text())
    now = fits.describe(fit)
    assert isinstance(fit, jd.Fit)
    assert now.pop("numbers") == pytest.approx(then.pop("numbers"), rel=1e-5)
    assert now == then


def test_a_float64_fit_opens_whole_where_jax_is_in_float32():
    """It is the mean of these times, which float32 rounds by 186 standard errors."""
    times = 1.7e9 + np.random.default_rng(0).normal(37, 2**0.5, 50)
    stored = (Path(__file__).parent / "6b9d711/float64.pickle").read_bytes()
    for fit in pickle.loads(stored), pickle.loads(pickle.dumps(pickle.loads(stored))):
        assert fit.table()["estimate"][0] - times.mean() == pytest.approx(0, abs=1e-3)
        assert fit.interval(lambda mean: mean - 1.7e9).estimate == pytest.approx(37.18, abs=0.01)
    with pytest.raises((pickle.UnpicklingError, EOFError)):
        pickle.loads(stored[:-200])
    assert jnp.zeros(1).dtype == jnp.float32
