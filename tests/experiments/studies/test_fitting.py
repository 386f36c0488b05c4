import pytest

from study_support import run_study
from support import LIMIT

# From the closed form, and from quadrature at each row's mode. The quickstart's tests fit cbpp.
LOG_LIKELIHOODS = {"sleepstudy": -875.9697, "lsat6": -2466.6534, "chicks": -2256.0382}


@pytest.mark.parametrize("table", LOG_LIKELIHOODS)
def test_a_public_table_is_fitted_from_zeros(table):
    row = run_study("fitting", tables=[table], data_sets=0, sizes=[]).metrics["table"][table]
    assert row["exact_log_likelihood"] == pytest.approx(LOG_LIKELIHOODS[table], abs=1e-3)
    assert row["ok"]
    assert row["distance"] < 0.1
    assert row["stderr_error"] < 0.02
    assert abs(row["error"]) < LIMIT * row["mc_error"] <= LIMIT * 0.1


def test_cover_and_growth_are_measured():
    stored = run_study("fitting", data_sets=4, groups=40, sizes=[40, 80], batch_size=40)
    assert sum(row["cover"] for row in stored.select(part="cover")) / 4 >= 0.75
    assert stored.flags["jd.fit"]["estimates"] == 4
    assert [row["rows"] for row in stored.select(part="growth")] == [40, 80]
