import numpy as np
import pandas as pd
import pytest

import rps_jax


def fit(x, bins, **arguments):
    table = pd.DataFrame({"x": x}).assign(y=np.random.default_rng(0).normal(size=len(x)))
    return rps_jax.fit(table, "y", ["x"], bins={"x": bins}, **arguments)


def test_a_label_names_only_values_that_its_bin_holds():
    cells = fit(np.repeat(np.arange(2012, 2020), 20), 2).cells()
    assert cells["rows"].tolist() == [80, 80]
    assert "2015" in cells["x"][0]
    assert "2016" not in cells["x"][0]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_rounding_in_an_edge_moves_no_rows(dtype):
    x = np.repeat(np.arange(1, 10) / 10, 10).astype(dtype)
    assert fit(x, np.cumsum([0] + [0.1] * 9)).cells()["rows"].tolist() == [10] * 9


def test_a_controls_zeros_are_its_off_level():
    x = np.r_[np.zeros(40), np.linspace(1, 100, 60)]
    rows = fit(x, 3, controls=["x"]).cells()["rows"]
    assert rows[0] == 40
    assert rows[1:].nunique() == 1


def test_quantile_bins_are_open_when_predicting_and_given_edges_are_not():
    x, beyond = np.linspace(0, 1, 100), pd.DataFrame({"x": [-1, 0, 1, 2]})
    assert fit(x, 4, penalty=0).map.labels(beyond).tolist() == [0, 0, 3, 3]
    with pytest.raises(ValueError, match="-1"):
        fit(x, [0, 0.5, 1]).predict(beyond)


def test_dates_as_edges_are_in_the_columns_zone():
    x = pd.date_range("2024-03-01", periods=96, freq="h", tz="Asia/Tokyo")
    assert fit(x, ["2024-02-28", "2024-03-03", "2024-03-08"]).cells()["rows"][0] == 49
