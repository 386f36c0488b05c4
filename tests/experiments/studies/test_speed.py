"""Times are never asserted on: only that the contenders do the same job, and what they draw."""

from functools import partial

import jax
import numpy as np
import pytest
from scipy.stats import norm

from jaxdebias.experiments.studies.speed import numpy_peers, objectives
from jaxdebias.experiments.studies.speed.problems import spread_problem
from jaxdebias.experiments.studies.speed.throughput import draw_weights
from study_support import run_study
from support import assert_unbiased


@pytest.fixture(scope="module")
def stored():
    return run_study(
        "speed",
        cases=[
            {"name": "toy", "rows": 32, "rounds": 100, "peers": ["NumPyro"]},
            {"name": "decoder", "rows": 32, "hidden": 8, "rounds": 3},
            {"name": "counts", "rows": 32, "counts": True, "rounds": 3},
        ],
        replicates=500,
        numpy_replicates=500,
        scaling={"enabled": True, "rows": 16, "replicates": 16, "rounds": 1},
        intervals={"rows": 50, "resamples": 99, "rounds": 1},
    )


@pytest.mark.slow
def test_every_contender_estimates_the_same_log_likelihood(stored):
    rows = stored.select(case="toy")
    assert len(rows) == 3
    for row in rows:
        # The delta method's variance. A mean of 100 squares has a standard error of 14%.
        assert row["ms_times_mse"] / row["ms"] == pytest.approx(32 * row["v"] / 96, rel=4 * 0.15)


@pytest.mark.slow
def test_the_log_joint_and_the_kept_draw_are_of_the_same_model():
    key = jax.random.key(0)
    params, data = spread_problem(key, 32, 0.5, counts=False)
    truth = norm.logpdf(data, 1, 1.25**0.5).sum()
    # At this budget the kept draw's bias is far under the mean's standard error.
    for objective, budget in (objectives.marginal, 16), (objectives.persistent, 16_000):
        value = jax.jit(partial(objective, params, data=data, budget=budget))
        assert_unbiased([value(each)[0] for each in jax.random.split(key, 50)], truth)


@pytest.mark.slow
def test_padding_is_counted(stored):
    for case in "toy", "decoder", "counts":
        row = stored.row(case=case, contender="ClippedCycling")
        assert 96 <= row["draws_used"] < 110
        assert row["draws_used"] < row["draws_evaluated"] < 200
        assert 2 <= row["calls_in_series"] <= 4


@pytest.mark.slow
def test_every_benchmark_reports(stored):
    assert {row["benchmark"] for row in stored.rows} == {"gradient", "numpy", "scipy", "scaling"}


@pytest.mark.parametrize(
    "peer",
    [
        partial(numpy_peers.cycling, point=0.1, p=0.1),
        partial(numpy_peers.tuned_cycling, pilot=30),
        partial(numpy_peers.multilevel, block_size=3),
    ],
)
def test_the_numpy_peers_are_unbiased(peer):
    generator = np.random.default_rng(0)
    estimates = [peer(generator, draw_weights) for _ in range(5000)]
    assert_unbiased(estimates, -1 / 4 - np.log(4 * np.pi))
