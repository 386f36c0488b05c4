import numpy as np
import pytest

from study_support import run_study
from support import LIMIT

# From the closed form, and from quadrature at each row's mode. The quickstart's tests fit cbpp.
LOG_LIKELIHOODS = {"sleepstudy": -875.9697, "lsat6": -2466.6534, "chicks": -2256.0382}


def run(**settings):
    return run_study("fitting", **{"data_sets": 0, "null_data_sets": 0, "sizes": []} | settings)


@pytest.mark.parametrize("table", LOG_LIKELIHOODS)
def test_a_public_table_is_fitted_from_zeros(table):
    row = run(tables=[table]).metrics["table"][table]
    assert row["exact_log_likelihood"] == pytest.approx(LOG_LIKELIHOODS[table], abs=1e-3)
    assert row["ok"]
    assert row["distance"] < 0.1
    assert row["stderr_error"] < 0.02
    assert abs(row["error"]) < LIMIT * row["mc_error"] <= LIMIT * 0.1


def test_cover_and_growth_are_measured():
    stored = run(data_sets=4, null_data_sets=1, groups=40, sizes=[40, 80], batch_size=40)
    assert sum(row["cover"] for row in stored.select(part="cover")) / 4 >= 0.75
    assert stored.flags["jd.fit"]["estimates"] == 4
    assert [row["rows"] for row in stored.select(part="growth")] == [40, 80]
    assert len(stored.select(part="size")) == 3
    assert stored.figures == ["cover.png"]


def test_a_crossed_design_from_a_file_is_shown_beside_laplace(tmp_path):
    generator, (female, male) = np.random.default_rng(0), np.indices((12, 12)).reshape(2, -1)
    effects = generator.normal(0, 1.5, (2, 12))
    mates = effects[0, female] + effects[1, male] + generator.logistic(size=144) > 0
    table, path = np.column_stack([mates, male % 2, female, male]), tmp_path / "matings.csv"
    np.savetxt(path, table, "%d", ",", header="Mate,Cross,Female,Male", comments="")
    row = run(salamander=str(path)).metrics["many latents"]["salamander"]
    assert (row["latents"], row["ok"]) == (24, True)
    # With twelve outcomes for each effect, Laplace's value is clearly low, but its maximum is near.
    assert row["log_likelihood"] - row["laplace_log_likelihood"] > LIMIT * row["mc_error"]
    assert row["laplace_distance"] < 0.25


def test_a_nested_normal_table_has_lme4s_log_likelihood():
    row = run(large_tables=["pastes"]).metrics["large"]["pastes"]
    assert row["ok"]
    assert row["log_likelihood"] == pytest.approx(-123.997, abs=2e-3)


@pytest.mark.slow
def test_refits_are_timed_in_constant_memory():
    [row] = run(refits=20).select(part="refits")
    assert row["share_flagged"] < 0.25
    assert row["ten_times_memory"] < 1.5
