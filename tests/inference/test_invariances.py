"""What must not change a conclusion: how rows are counted, ordered, named, measured or stored."""

import numpy as np
import oracle
import pandas as pd
import pytest

import rps_jax

FRAME = oracle.table("two", 4, 500).round(6)
SETTINGS = {
    "cells": {},
    "additive": {"adjust": "additive", "covariates": ["z"], "weights": "w"},
    "known": {"adjust": "additive", "propensity": 0.5, "clusters": "g"},
    "learned": {"adjust": "learned", "covariates": ["z"], "holdout": 0.3},
    "clusters held out": {"clusters": "g", "holdout": 0.3},
}
each_study = pytest.mark.parametrize("settings", SETTINGS.values(), ids=SETTINGS)


def figures(data, settings, unit=1.0, features=("a", "b")):
    rps = rps_jax.fit(data, "y", features, effect_of="t", top=3, **settings)
    tables = (
        rps.cells()[["mean", "lower", "upper", "direct", "direct_se"]],
        rps.average_effect(),
        rps.average_effect("treated"),
        rps.additive().table[["estimate", "se"]],
        rps.confirm().pools[["estimate", "se"]] if "holdout" in settings else pd.DataFrame(),
    )
    scaled = [table.to_numpy(float).ravel() / unit for table in tables]
    return np.concatenate([rps.weights, *scaled])


@each_study
def test_row_order_units_names_and_files(settings, tmp_path):
    FRAME.to_csv(tmp_path / "t.csv", index=False)
    renamed = FRAME.rename(columns={"a": "zz", "b": "aa"})
    expected = figures(FRAME, settings)
    for other in (
        figures(FRAME.sample(frac=1, random_state=0), settings),
        figures(FRAME.assign(y=128 * FRAME.y), settings, 128),
        figures(renamed, settings, features=("zz", "aa")),
        figures(tmp_path / "t.csv", settings),
    ):
        np.testing.assert_allclose(other, expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("name", ["cells", "additive", "known"])
def test_counts_are_their_expanded_rows(name):
    expanded = FRAME.loc[FRAME.index.repeat(FRAME.n)]
    counted = figures(FRAME, SETTINGS[name] | {"frequencies": "n"})
    np.testing.assert_allclose(counted, figures(expanded, SETTINGS[name]), rtol=1e-7, atol=1e-10)


def test_counts_are_divided_among_folds_as_their_rows_would_be():
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"a": random.integers(3, size=9000), "b": random.integers(2, size=9000)})
    rows["t"] = 1 * (random.random(9000) < 0.2 + 0.3 * rows.a)
    rows["y"] = 1 * (random.random(9000) < 0.1 + 0.3 * rows.a)
    counts = rows.value_counts().rename("n").reset_index()
    one, other = (
        rps_jax.fit(data, "y", ["a", "b"], effect_of="t", adjust="learned", **more).average_effect()
        for data, more in ((rows, {}), (counts, {"frequencies": "n"}))
    )
    assert abs(one.estimate[0] - other.estimate[0]) < 0.3 * one.se[0]
    assert one.se[0] == pytest.approx(other.se[0], rel=0.05)


def test_the_unit_of_exposure():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"a": np.arange(8) // 2, "days": random.uniform(500, 1500, 8)})
    frame["y"] = random.poisson(frame.days * np.where(frame.a > 1, 0.4, 0.2))
    sets = [
        (rps_jax.fit(data, "y", ["a"], model="poisson", exposure="days", alpha=0.05), data)
        for data in (frame, frame.assign(days=frame.days / 365))
    ]
    days, years = (rps.confirm(data).pools[["estimate", "se", "lower"]] for rps, data in sets)
    np.testing.assert_allclose(365 * days, years)
    assert sets[0][0].penalty == pytest.approx(sets[1][0].penalty)


@pytest.mark.filterwarnings("ignore:The noise's variance is")
def test_one_arms_effects_leave_the_others_alone():
    frame = oracle.table("three", 5, 4000)
    settings = {"effect_of": "t", "unordered": ["t"], "adjust": "additive"}
    frame["y"] -= (2 * (frame.a > 0) + 0.3 * frame.z) * frame.t
    frame["y"] += 12 * (frame.t == 1) * frame.a
    placebo = rps_jax.fit(frame, "y", ["a", "b"], **settings).arm(2)
    for target in ("all", "treated", "overlap"):
        [row] = placebo.average_effect(target).itertuples()
        assert abs(row.estimate) < 3.5 * row.se


def test_arms_share_their_baselines_noise():
    frame = oracle.table("three", 6, 3000).assign(t=np.arange(3000) % 3)
    frame["y"] = np.random.default_rng(0).normal(size=3000)
    draws = rps_jax.fit(frame, "y", ["b"], effect_of="t", unordered=["t"]).sample(3000, 0)
    assert draws[1].iloc[:, 0].corr(draws[2].iloc[:, 0]) == pytest.approx(0.5, abs=0.08)
