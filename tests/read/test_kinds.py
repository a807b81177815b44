"""Kinds of input that were once misread, each in several spellings."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose
from samples import CLEAN, assert_same, fit
from studies import table

import rps_jax

R_FILES = Path(__file__).parent / "r"  # from write.R
IN_R = pd.DataFrame(
    {"dose": [1, 2, 10] * 8, "y": ([0, 0, 5] * 8 + np.sin(np.arange(1, 25))).round(3)}
)
FRAME = table((3, 4), 200, 0)
WAIT = pd.to_timedelta(np.random.default_rng(0).integers(1, 900, 200), "h")


@pytest.mark.filterwarnings("ignore:The noise's variance rests|.*degrees of freedom")
@pytest.mark.parametrize("path", sorted(R_FILES.glob("*.[rR][dD]*")), ids=lambda path: path.name)
def test_r_files_with_code_in_ascii_or_with_far_dates(path):
    rps = rps_jax.fit(path, "y", ["dose"], top=4)
    assert_allclose(rps.scores, rps_jax.fit(IN_R, "y", ["dose"], top=4).scores)
    assert rps_jax.fit(path, "y", ["arm"]).cells()["arm"].tolist() == ["low", "high"]


@pytest.mark.filterwarnings("ignore:.*degrees of freedom")
@pytest.mark.parametrize("column", ["far", "early", "moment"])
def test_an_r_date_out_of_range_is_missing_and_named(column):
    with pytest.warns(UserWarning, match=column):
        rps = rps_jax.fit(R_FILES / "dates.rds", "y", [column])
    assert (rps.left_out, len(rps.cells())) == ({f"missing {column}": 1}, 2)


@pytest.mark.parametrize(
    ("form", "seconds"), [("DATE11", 3e11), ("DATETIME20", 1e14), ("ADATE10", 2.7e11)]
)
def test_an_spss_date_after_9999(form, seconds, tmp_path, clean):
    when = np.where(CLEAN.index == 0, seconds, 86_400 * (160_000 + CLEAN.index % 2))
    path = str(tmp_path / "t.sav")
    pyreadstat.write_sav(CLEAN.assign(when=when), path, variable_format={"when": form})
    assert_same(fit(path), clean)
    with pytest.warns(UserWarning, match="when"):
        rps = rps_jax.fit(path, "income", ["when"])
    assert (rps.n, rps.cells()["when"].iloc[0].year) == (89, 2020)


@pytest.mark.parametrize("name", ["visit_date", "Date of birth", "startDate"])
def test_a_spreadsheets_serials_in_a_column_named_like_a_date(name, file):
    serials = 45_292 + 31 * FRAME.x0 + FRAME.index % 25
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(serials - 45_292, "D")
    mixed = serials.astype(object).where(FRAME.index % 2 == 0, dates.astype(str))
    edges = {name: ["2023-12-31", "2024-01-31", "2024-02-28", "2024-04-01"]}
    expected = rps_jax.fit(FRAME.assign(**{name: dates}), "y", [name], bins=edges)
    for column in (serials, mixed):
        path = file(FRAME.assign(**{name: column}).to_csv(index=False))
        assert_allclose(rps_jax.fit(path, "y", [name], bins=edges).scores, expected.scores)
        summary = " ".join(rps_jax.discover(path, "y", [name]).summary().split())
        assert ("2024-" in summary, "spreadsheet's dates" in summary) == (True, True)


@pytest.mark.parametrize(
    "wait",
    [WAIT, WAIT.astype("timedelta64[s]"), pd.Series(WAIT.to_pytimedelta(), dtype=object)],
    ids=["nanoseconds", "seconds", "objects"],
)
def test_a_duration_as_a_covariate(wait):
    frame = FRAME.assign(y=FRAME.y + WAIT.total_seconds() / 1e6)
    one, other = (
        rps_jax.fit(frame.assign(wait=each), "y", ["x0", "x1"], covariates=["wait"], top=5)
        for each in (wait, WAIT.total_seconds())
    )
    assert_allclose(one.scores, other.scores)


@pytest.mark.parametrize(
    ("kind", "levels"),
    [("dta", [0, 5, 50]), ("sav", ["none", "some", "much"]), ("sav", ["0", "5", "50"])],
)
def test_a_labelled_dose_with_levels(kind, levels, tmp_path):
    frame = pd.DataFrame({"dose": [0, 5, 50] * 30}).assign(y=lambda f: 2 * f.dose + np.sin(f.index))
    labels, path = {"dose": {0: "none", 5: "some", 50: "much"}}, str(tmp_path / f"t.{kind}")
    if kind == "dta":
        frame.to_stata(path, value_labels=labels)
    else:
        pyreadstat.write_sav(frame, path, variable_value_labels=labels)
    pools = rps_jax.fit(path, "y", ["dose"], levels={"dose": levels}, model="linear").map.pools
    assert pools["slope dose"].tolist() == pytest.approx([2], abs=0.02)


@pytest.mark.parametrize("more", [{}, {"model": "linear"}, {"max_features": 2}], ids=str)
@pytest.mark.parametrize("step", [1e8, -1e11])
def test_a_huge_step_is_warned_of(step, more):
    with pytest.warns(UserWarning, match="float64 cannot tell apart"):
        rps = rps_jax.fit(
            FRAME.assign(y=FRAME.y + step * (FRAME.x0 > 0)), "y", ["x0", "x1"], **more
        )
    assert "float64" in str(rps)


def test_a_delta_table_is_read_as_its_log_says(tmp_path, clean):
    (tmp_path / "_delta_log").mkdir()
    CLEAN.assign(income=0.0).to_parquet(tmp_path / "old.parquet")
    CLEAN.to_parquet(tmp_path / "new part.parquet")
    history = [
        [{"add": {"path": "old.parquet"}}],
        [{"remove": {"path": "old.parquet"}}, {"add": {"path": "new%20part.parquet"}}],
    ]
    for version, actions in enumerate(history):
        log = tmp_path / "_delta_log" / f"{version:020}.json"
        log.write_text("\n".join(map(json.dumps, actions)))
    assert_same(fit(tmp_path), clean)
    (tmp_path / "_delta_log" / f"{0:020}.json").unlink()
    with pytest.raises(ValueError, match="its own library"):
        fit(tmp_path)


@pytest.mark.parametrize(
    ("typed", "typeset"), [("1 - 5", "1 – 5"), ("don't", "don’t"), ('"a"', "“a”")]
)
def test_a_typographers_marks_make_no_new_level(typed, typeset):
    column = np.where(FRAME.index == 7, typeset, np.where(FRAME.x0, typed, "other"))
    with pytest.warns(UserWarning, match="differ only"):
        assert len(rps_jax.fit(FRAME.assign(x0=column), "y", ["x0"]).cells()) == 2
