import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxdebias as jd

CLICKS = [3, 0, 5, 2, 7]
SHOWN = [True, False, True, True, True]
ROWS = [list(row) for row in zip(CLICKS, SHOWN, strict=True)]
FRAME = pd.DataFrame({0: CLICKS, 1: SHOWN}, index=list("edcba"))

FORMS = {
    "array": np.array(ROWS),
    "list of rows": ROWS,
    "tuple of lists": (CLICKS, SHOWN),
    "list of arrays": [np.array(CLICKS), np.array(SHOWN)],
    "dict": {0: np.array(CLICKS, np.uint8), 1: SHOWN},
    "device arrays": (jnp.array(CLICKS), jnp.array(SHOWN)),
    "frame": FRAME,
    "nullable frame": FRAME.convert_dtypes(),
    "series": (FRAME[0], FRAME[1]),
    "records": FRAME.to_dict("records"),
}


def ratio(mean):
    return mean[0] / mean[1]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_interval(form):
    interval = jd.intervals.delta(ratio, FORMS[form])
    stderr = np.std(np.subtract(CLICKS, 4.25 * np.array(SHOWN)), ddof=1) / 0.8 / np.sqrt(5)
    assert (interval.estimate, interval.stderr) == pytest.approx((4.25, stderr))


def test_record_arrays_are_read_by_name():
    records = np.rec.fromarrays([CLICKS, SHOWN], names="clicks,shown")
    assert jd.intervals.delta(lambda m: m["clicks"] / m["shown"], records).estimate == 4.25


def test_a_list_is_still_rows_under_jit():
    assert jax.jit(lambda rows: jd.intervals.delta(ratio, rows))(ROWS).estimate == pytest.approx(
        4.25
    )


@pytest.mark.parametrize(
    "column",
    [[1, None, 2, 3, 4], np.ma.masked_equal(CLICKS, 0), pd.array([1, None, 2, 3, 4], "Int64")],
    ids=["None", "masked", "NA"],
)
def test_missing_values_are_flagged(column):
    assert jd.intervals.delta(ratio, (column, SHOWN)).status == jd.Status.NOT_FINITE


@pytest.mark.parametrize(
    ("data", "error", "message"),
    [
        ([], ValueError, "at least 2 rows, but data has 0"),
        ([1.0], ValueError, "at least 2 rows, but data has 1"),
        ({}, ValueError, "no columns"),
        (3.0, ValueError, "data is a single number"),
        ({"a": [1, 2], "b": [1, 2, 3]}, ValueError, r"data\['a'\] has 2, data\['b'\] has 3"),
        ([[1, 2], [3], [4, 5]], ValueError, "same length"),
        ([{"a": 1}, {"b": 2}], ValueError, "same keys"),
        ([CLICKS, SHOWN], ValueError, "rows or columns"),
        ([np.array(row) for row in ROWS], ValueError, "rows or columns"),
        (FRAME.set_axis(["a", "a"], axis=1), ValueError, "distinct names"),
        (pd.DataFrame({"shop": ["a", "b"]}), TypeError, r"data\['shop'\] must hold real numbers"),
        (["1", "2"], TypeError, "real numbers"),
        (np.array([1j, 2]), TypeError, "real numbers"),
    ],
)
def test_bad_data_names_the_cause(data, error, message):
    with pytest.raises(error, match=message):
        jd.intervals.delta(ratio, data)


def test_a_missing_duration_is_flagged():
    with pytest.warns(UserWarning, match=r"unit of their type, timedelta64\[s\]"):
        interval = jd.intervals.delta(lambda m: m, np.array([3, "NaT", 5, 4, 1], "timedelta64[s]"))
    assert interval.status == jd.Status.NOT_FINITE


def test_series_in_two_orders_are_refused():
    with pytest.raises(ValueError, match="one index in two orders"):
        jd.intervals.delta(ratio, (2 * FRAME[0], FRAME[0].sort_index()))
