"""Defaults, settings, models and limits, at the door."""

import math

import jax
import numpy as np
import pandas as pd
import pytest
import studies
from door import FEATURES, FRAME, fit
from studies import table

import rps_jax


def test_defaults_follow_the_g_prior():
    weights = FRAME.w / FRAME.w.mean()
    sums = FRAME.assign(w=weights, wy=weights * FRAME.y).groupby(FEATURES).transform("sum")
    variance = weights**2 @ (FRAME.y - sums.wy / sums.w) ** 2 / (200 - 12)
    rps = fit(weights="w")
    assert rps.eta == pytest.approx(200 * 200 / (2 * variance * 201))
    assert rps.penalty == pytest.approx(math.log(201) / 2 / rps.eta)
    assert rps.threshold == pytest.approx(rps.map.score + math.log(20) / rps.eta)
    assert fit(weights="w", model="linear").penalty == pytest.approx(3 * rps.penalty)
    assert fit(variance=2, g=3).eta == pytest.approx(200 * 3 / 16)
    assert fit(FRAME.assign(y=FRAME.y > 0), model="bernoulli").eta == 200


@pytest.mark.parametrize(
    "frame",
    [FRAME.drop_duplicates(FEATURES), FRAME.assign(y=1e6 + 0.1 * FRAME.x0)],
    ids=["no df", "no error"],
)
def test_without_an_estimate_of_noise_the_outcomes_variance_is_used(frame):
    with pytest.warns(UserWarning, match="variance=") as caught:
        rps = rps_jax.fit(frame, "y", FEATURES)
    n = len(frame)
    assert rps.eta == pytest.approx(n * n / (2 * frame.y.var() * (1 + n)))
    assert caught[0].filename == __file__


@pytest.mark.parametrize("unit", [0.1, 1e7 / 3])
@pytest.mark.filterwarnings("ignore:The score's terms")
def test_perfect_fits_score_zero(unit):
    rps = fit(FRAME.assign(y=unit * FRAME.x0), penalty=0, eta=1, epsilon=0)
    assert rps.scores.tolist() == [0] * 8


def test_few_degrees_of_freedom_warn():
    with pytest.warns(UserWarning, match=r"only \d+ degrees of freedom.*variance="):
        fit(FRAME.head(30))


def test_rows_left_out_are_counted_and_change_nothing():
    extra = pd.DataFrame(
        {"x0": [0, None, 9, 1], "x1": 0, "y": [None, 1, 1, 1], "w": [1, 1, 0, None]}
    )
    rps = fit(pd.concat([FRAME, extra.astype(float)]), weights="w")
    assert rps.left_out == {
        "missing y": 1,
        "missing x0": 1,
        "missing weight (w)": 1,
        "zero weight": 1,
    }
    assert rps.scores.tolist() == fit(weights="w").scores.tolist()
    assert "4 rows of 204 were left out" in rps.summary()


def test_bins_are_closed_on_the_right():
    frame = FRAME.assign(x0=np.array([0.0, 1.0, 1.5])[FRAME.x0], x1=FRAME.w)
    rps = fit(frame, bins={"x0": [0, 1, 2], "x1": 4})
    cells = rps.cells()
    assert list(cells.x0.cat.categories) == ["[0, 1]", "(1, 2]"]
    assert cells.groupby("x0", observed=True)["rows"].sum().tolist() == [
        (FRAME.x0 < 2).sum(),
        (FRAME.x0 == 2).sum(),
    ]
    assert cells.groupby("x1", observed=True)["rows"].sum().tolist() == [50] * 4
    assert rps.predict(cells).tolist() == cells["mean"].tolist()
    with pytest.warns(UserWarning, match="ties allow only 2"):
        fit(bins={"x0": 20})


def test_predict_checks_rows_as_fit_does():
    rps = fit(
        FRAME[(FRAME.x0 > 0) | (FRAME.x1 > 0)], controls=FEATURES, bins={"x1": [0, 0.5, 2, 3]}
    )
    rows = pd.DataFrame({"X1": [1.7, 2, None, 0], "other": 0, "x0": ["1", 1.0, 1, 0]})
    values = rps.predict(rows)
    assert values[0] == values[1] == rps.predict({"x0": 1, "x1": 1})[0]
    assert np.isnan(values[2:]).all()
    assert rps.map.labels(rows)[2:].tolist() == [-1, -1]
    assert rps.predict(rows.head(0)).shape == (0,)
    for bad, words in [
        ({"x0": 5, "x1": 1}, "5 is not one of its levels"),
        ({"x0": 1, "x1": 4}, "4 is outside its bins"),
        ({"x0": 1}, "'x1'"),
    ]:
        with pytest.raises(ValueError, match=words):
            rps.predict(bad)


class Boastful(studies.Wavy):
    monotone = True

    def loss(self, weight, total):
        return weight**0.5


class InNumPy(studies.Poisson):
    def loss(self, weight, total):
        return np.log(weight)


class Undefined(studies.Poisson):
    def loss(self, weight, total):
        return jax.numpy.log(-weight)


MISTAKES = [
    ({"outcome": "yy"}, "outcome= names the column 'yy'.*Did you mean 'y'"),
    ({"features": ["x0", "x11"]}, "features= names the column 'x11'.*Did you mean 'x1'"),
    ({"weights": "ww"}, "weights= names the column 'ww'"),
    ({"controls": ["x00"]}, "controls= names 'x00'.*Did you mean 'x0'"),
    ({"features": []}, "at least one"),
    ({"features": ["x0", "x0"]}, "'x0' twice"),
    ({"features": ["x0", "X0"]}, "'x0' twice"),
    ({"features": ["x0", "y"]}, "also among the features"),
    ({"controls": ["x0"], "strata": ["x0"]}, "both controls= and strata="),
    ({"pool_across": ["x0"]}, "must be in controls= too"),
    ({"levels": {"x0": [0, 1, 2]}, "bins": {"x0": 2}}, "both levels= and bins="),
    ({"levels": {"x0": [0, 1]}}, r"'x0', row \d+: 2 is not one of its levels"),
    ({"levels": {"x0": [0, 1, 2, "2.0"]}}, "twice"),
    ({"levels": {"x0": "012"}}, "must be a list"),
    ({"bins": {"x1": [0, 2]}}, r"'x1', row \d+: 3 is outside its bins"),
    ({"bins": {"x1": [3, 0]}}, "increasing"),
    ({"bins": {"x1": 0}}, "bins="),
    (
        {"data": FRAME.assign(x0=np.array(["low", "mid", "high"])[FRAME.x0])},
        "'high', 'low', 'mid'.*levels=",
    ),
    (
        {"data": FRAME.assign(x0=np.where(FRAME.x0, "on", "off")), "controls": "x0"},
        "'off', 'on'.*levels=",
    ),
    ({"data": pd.concat([FRAME, FRAME.x0], axis=1)}, "2 columns named 'x0'"),
    ({"data": FRAME.assign(y=3.0)}, "'y' is constant"),
    ({"data": FRAME.assign(y=np.nan)}, "no usable rows.*200 with missing y"),
    ({"data": FRAME.head(0)}, "no usable rows"),
    (
        {"data": FRAME.assign(y=FRAME.y.where(FRAME.index != 7, np.inf))},
        "'y', row 7: inf is infinite",
    ),
    (
        {"data": FRAME.assign(x0=(1.0 * FRAME.x0).where(FRAME.index != 7, np.inf))},
        "'x0', row 7: inf is infinite",
    ),
    ({"data": FRAME.assign(y=FRAME.y * 1e200)}, "Rescale"),
    ({"data": FRAME.assign(w=-FRAME.w), "weights": "w"}, "negative"),
    ({"data": FRAME.assign(x0=[[1]] * 200)}, "holds lists"),
    ({"data": FRAME.to_numpy()}, "Its columns are 'x0'"),
    ({"data": 5}, "data= must be a DataFrame"),
    ({"data": {"x0": [1, 2], "y": [1]}}, "one length"),
    ({"features": ["x0", "w"]}, "'w' has 200 distinct values.*bins="),
    ({"weights": FRAME.w}, "one column's name"),
    ({"tau": 0.9, "top": 3}, "only one threshold, not tau= and top="),
    ({"model": "bernouli"}, "Did you mean 'bernoulli'"),
    ({"model": "bernoulli"}, "'y', row 0: .* is not 0/1 or boolean"),
    ({"model": "bernoulli", "variance": 1}, "variance= has no meaning"),
    ({"model": studies.Poisson}, "needs an instance"),
    ({"model": lambda x: [1, 2]}, "same length"),
    ({"model": lambda x: {"inverse": 1 / x["x0"]}}, "'inverse'.*infinite"),
    ({"model": Boastful()}, "monotone = True"),
    ({"model": InNumPy()}, "must use jax.numpy"),
    ({"model": Undefined()}, "NaN or infinite"),
    (
        {"data": FRAME.assign(y=FRAME.x0 * 9), "model": studies.Poisson(), "epsilon": 0.1},
        "negative here",
    ),
    ({"prior": lambda pools: abs(pools - 3)}, r"must be increasing.*f\(1\) = 2 to f\(2\) = 1"),
    ({"prior": lambda pools: math.nan}, "prior= must give a number"),
    ({"prior": "pool"}, "Did you mean 'pools'"),
    ({"controls": FEATURES, "max_pools": 3}, "Raise max_pools="),
    ({"threshold": 99, "max_size": 31}, "at least 32 partitions.*top="),
    ({"threshold": 99, "max_size": 100, "controls": ["x0"]}, "at least 128 partitions.*top="),
    ({"devices": 99}, "devices= asks for 99"),
    ({"devices": ["cpu"]}, "devices= must be"),
    ({"precision": "half"}, "precision="),
    ({"read": {"decimals": ","}}, "Did you mean 'decimal'"),
    *(
        ({name: math.nan}, f"{name}=")
        for name in ("tau", "epsilon", "threshold", "top", "penalty", "eta", "time_limit")
    ),
    *(
        ({name: -1}, f"{name}=")
        for name in ("tau", "epsilon", "penalty", "variance", "g", "memory")
    ),
    *(({name: 0}, f"{name}=") for name in ("top", "eta", "max_pools", "max_size", "time_limit")),
    ({"tau": 1}, "below 1"),
    ({"top": 2.5}, "whole number"),
    ({"penalty": "0.1"}, "must be a number"),
]


@pytest.mark.parametrize(("arguments", "words"), MISTAKES, ids=[words for _, words in MISTAKES])
def test_each_mistake_has_its_message(arguments, words):
    with pytest.raises((ValueError, TypeError), match=words):
        fit(**arguments)


def test_a_constant_feature_warns():
    with pytest.warns(UserWarning, match="'site' is constant"):
        rps = fit(FRAME.assign(site="A"), features=[*FEATURES, "site"])
    assert rps.scores.tolist() == fit().scores.tolist()


def test_limits_on_levels_profiles_and_cells():
    wide = table((2,) * 54, 30_000, 0)
    with pytest.raises(ValueError, match=r"more than 500 distinct.*bins="):
        fit(pd.DataFrame({"y": np.arange(3e5), "x0": np.arange(3e5)}), features=["x0"])
    with pytest.raises(ValueError, match=r"profiles, and the limit is 10,000.*controls="):
        fit(wide, features=wide.columns[:15], controls=wide.columns[:15])
    with pytest.raises(ValueError, match=r"grid of .* cells.*features="):
        fit(wide, features=wide.columns[:54])
