import numpy as np
import pytest

from jaxdebias.experiments.readers.errors import InputError
from study_support import run_study

# With the fitted proposal, IWAE's bias is a quarter of its sd. These replicates put it near 8
# standard errors.
ROWS, REPLICATES, BUDGET = 40, 1000, 6
UNBIASED = ["Simple", "Cycling", "ClippedCycling", "AdaptiveCycling", "Multilevel"]


@pytest.fixture(scope="module")
def stored():
    return run_study(
        "toy_lvm",
        rows=ROWS,
        replicates=REPLICATES,
        budgets=[BUDGET],
        high_replicates=3,
        one_row={"budget": 12, "replicates": 1000},
        fit={"budget": 6, "steps": 60, "batch_size": 40, "learning_rate": 0.6, "replicates": 200},
    )


def low(stored, method, proposal="fitted"):
    return stored.row(kind="likelihood", dimension=2, method=method, proposal=proposal)


@pytest.mark.slow
def test_only_iwae_shows_a_bias(stored):
    for method in UNBIASED:
        row = low(stored, method)
        assert abs(row["bias"]) < 4 * row["stderr"]
    good, poor = (low(stored, "IWAE", proposal) for proposal in ("fitted", "prior"))
    assert good["bias"] < -4 * good["stderr"]
    assert poor["bias"] < 10 * good["bias"]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["Simple", "Cycling"])
def test_the_spread_is_the_exact_one(stored, method):
    row = low(stored, method)
    assert row["sd"] == pytest.approx(row["exact_sd"], rel=4 / np.sqrt(2 * REPLICATES))
    assert row["infinite_rows"] == 0 < low(stored, method, "prior")["infinite_rows"]


@pytest.mark.slow
def test_only_the_multilevel_cost_has_a_heavy_tail(stored):
    chance = 0.4**5  # Blocks of 2 draws pass 60 at the fifth doubling.
    stderr = np.sqrt(chance / (ROWS * REPLICATES))
    assert low(stored, "Multilevel")["over_10_budgets"] == pytest.approx(chance, abs=4 * stderr)
    cycling = low(stored, "Cycling")
    assert cycling["over_10_budgets"] < chance / 10
    assert abs(cycling["cost"] - BUDGET) < 4 * cycling["cost_sd"] / np.sqrt(REPLICATES)


@pytest.mark.slow
def test_on_one_row_cycling_and_mvue_beat_simple(stored):
    rows = {row["method"]: row for row in stored.select(kind="one_row")}
    assert all(abs(row["bias"]) < 4 * row["stderr"] for row in rows.values())
    errors = {method: row["mean_abs_error"] for method, row in rows.items()}
    assert max(errors["Cycling"], errors["MVUE"]) < errors["Simple"]


@pytest.mark.slow
def test_the_failure_in_twenty_dimensions_is_flagged(stored):
    row = stored.row(dimension=20, method="Cycling", proposal="prior")
    assert row["infinite_rows"] == ROWS
    assert row["mean_abs_error"] > 10 * low(stored, "Cycling")["mean_abs_error"]
    for method in ["Cycling", "AdaptiveCycling"]:
        assert stored.metrics[f"flagged/prior/{method}"] > 0.2
        assert low(stored, method)["share_flagged"] < 0.01


@pytest.mark.slow
def test_the_fit_reaches_the_maximum_where_iwae_stops_short(stored):
    for method, proposal in [
        ("ClippedCycling", "frozen"),
        ("ClippedCycling", "refitted"),
        ("IWAE", "refitted"),
    ]:
        row = stored.row(kind="fit", method=method, proposal=proposal)
        assert abs(row["bias"]) < 4 * row["stderr"]
    iwae = stored.row(kind="fit", method="IWAE", proposal="frozen")
    assert iwae["bias"] < -4 * iwae["stderr"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"budgets": [6, 6]}, "budgets must hold no value twice"),
        ({"high_dimension": 2}, "high_dimension must hold no value twice"),
        ({"rows": 10**5, "replicates": 1000}, "rows × replicates must be at most"),
    ],
)
def test_a_config_that_cannot_run_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        run_study("toy_lvm", **changes)


@pytest.mark.slow
def test_in_equal_steps_keeping_a_draw_ends_far_nearer_the_maximum_than_iwae(stored):
    kept, iwae = (stored.row(kind="equal_time", method=name) for name in ("Persistent", "IWAE"))
    assert kept["steps"] == iwae["steps"] == 2000
    assert 0 < kept["worst_gap"] < iwae["least_gap"] / 4
    assert kept["moves"] > 10
    assert stored.metrics["gap/4/Persistent"] == kept["gap"]
