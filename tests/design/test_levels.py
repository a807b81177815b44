"""Levels and bins."""

import warnings

import numpy as np
import pandas as pd
import pytest
from samples import CLEAN, CSV, DATES, SIZES, assert_same, fit

import rps_jax


def test_unused_ordered_categories_stay_in_the_grid():
    frame = CLEAN.assign(dose=pd.Categorical(CLEAN.dose, [1, 2, 5, 10], ordered=True))
    with pytest.warns(UserWarning, match="'dose' has no rows at 5"):
        rps = fit(frame)
    assert rps.cells().query("dose == 5")["rows"].tolist() == [0, 0, 0]


def test_bins_of_dates_and_of_float32(clean):
    edges = ["2023-01-01", "2023-12-30", "2024-06-01", "2025-01-01"]
    for dates in (DATES, DATES.dt.strftime("%d/%m/%Y")):
        assert_same(fit(CLEAN.assign(dose=dates), bins={"dose": edges}), clean)
    tenths = CLEAN.assign(dose=(CLEAN.dose / 10).astype("float32"))
    assert_same(fit(tenths, bins={"dose": [0.1 - 1e-3, 0.1, 0.2, 1]}), clean)
    with warnings.catch_warnings(action="ignore"):
        assert fit(CLEAN.assign(dose=DATES), bins={"dose": 2}).n == 90


def test_a_declared_level_is_never_missing(file, clean):
    assert_same(fit(file(CSV.replace("None", "NA")), levels={"size": ["NA", *SIZES[1:]]}), clean)


def test_spellings_become_one_level_with_a_notice(file, clean):
    with pytest.warns(UserWarning, match="'PETIT', 'petit' as 'petit'"):
        assert_same(fit(file(CSV.replace("petit", "PETIT", 3))), clean)
    two = CLEAN.assign(size=np.where(CLEAN.index < 3, "b ", np.where(CLEAN.index < 40, "B", "a")))
    with pytest.warns(UserWarning, match="one level"):
        assert list(fit(two, levels={}).cells()["size"].cat.categories) == ["a", "B"]


def test_levels_a_full_stop_apart_get_a_notice(file):
    with pytest.warns(UserWarning, match=r"both 'petit\.' and 'petit'"):
        fit(file(CSV.replace("petit", "petit.", 1)), levels={}, strata=["size"])


@pytest.mark.parametrize("count", [13, 200])
def test_too_many_unordered_levels(count):
    frame = pd.DataFrame({"arm": [f"arm {n}" for n in range(count)] * 3, "y": range(3 * count)})
    with pytest.raises(ValueError, match=r"allows 12.*strata=.*covariates="):
        rps_jax.fit(frame, "y", ["arm"], unordered=["arm"])
