"""Files that are easy to misread: each is read as its author meant, or refused with the cause."""

import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import rdata
import xlwt
from samples import CLEAN, CSV, SIZES, assert_same, fit

import rps_jax

WHOLE = CLEAN.assign(income=CLEAN.income.abs().round().astype(int) + 1000)


def mean(rps):
    return np.average(rps.map.pools["estimate"], weights=rps.map.pools["rows"])


@pytest.mark.parametrize("ticked", [["1,3", "2", "2,4"], ["1.3", "2", "10.25"]])
def test_an_unused_column_settles_no_decimal_mark(file, ticked):
    table = WHOLE.assign(income=WHOLE.income.map("{:,}".format), note=ticked * 30)
    assert mean(fit(file(table.to_csv(index=False)))) == pytest.approx(WHOLE.income.mean())


def test_a_mark_without_evidence_is_asked_for(file):
    table = WHOLE.assign(income=[f"{value:,}".replace(",", ".") for value in WHOLE.income])
    path = file(table.to_csv(index=False, sep=";"))
    with pytest.raises(ValueError, match="decimal"):
        fit(path)
    assert mean(fit(path, read={"decimal": ","})) == pytest.approx(WHOLE.income.mean())


@pytest.mark.parametrize("mark", [-99.9, "-99.9", "-99.90"])
@pytest.mark.parametrize("kind", ["csv", "comma", "single", "xlsx", "sav"])
def test_missing_is_matched_by_value(tmp_path, kind, mark):
    table, path = (
        CLEAN.assign(income=CLEAN.income.mask(CLEAN.index < 3, -99.9)),
        tmp_path / f"t.{kind}",
    )
    {
        "csv": lambda: table.to_csv(path, index=False, float_format="%.3f"),
        "comma": lambda: table.to_csv(path, index=False, sep=";", decimal=","),
        "single": lambda: table.astype({"income": np.float32}).to_parquet(path),
        "xlsx": lambda: table.to_excel(path, index=False),
        "sav": lambda: pyreadstat.write_sav(table, path),
    }[kind]()
    assert fit(path, read={"missing": [mark]}).n == 87


@pytest.mark.parametrize("mark", [-9, "Refused"])
def test_a_code_is_missing_by_its_number_or_its_label(tmp_path, mark):
    table = CLEAN.assign(dose=CLEAN.dose.mask(CLEAN.index < 3, -9))
    labels = {"dose": {-9: "Refused", 1: "Low", 2: "Low", 10: "High"}}
    table.to_stata(tmp_path / "t.dta", write_index=False, value_labels=labels, version=118)
    rps = fit(tmp_path / "t.dta", read={"missing": [mark]})
    assert rps.n == 87
    assert rps.cells()["dose"].unique().tolist() == ["Low (1)", "Low (2)", "High"]


@pytest.mark.parametrize(
    ("ending", "told"),
    [
        (f",Total,{CLEAN.income.sum():.2f},\n", "total"),
        (f"Grand total,,{CLEAN.income.sum():.2f},\n", "total"),
        ("\nSource: spring survey\n", "note"),
        ("* Provisional figures,,,\nNote: rounded,,,\n", "note"),
    ],
)
def test_totals_and_notes_are_left_out_aloud(file, clean, ending, told):
    with pytest.warns(UserWarning, match=told):
        assert_same(fit(file(CSV + ending)), clean)


@pytest.mark.parametrize(
    "rows",
    [
        "Dose?,Size?,Income?,Else?\n" + ",".join(['"{""ImportId"":""QID1""}"'] * 4),
        "Response,Response,Open-Ended Response,Open-Ended Response",
    ],
)
def test_survey_exports(file, clean, rows):
    assert_same(fit(file(CSV.replace("\n", f"\n{rows}\n", 1))), clean)


def test_row_names_without_a_heading(file, clean):
    assert_same(fit(file(CLEAN.to_csv(index_label=False))), clean)


def test_stray_quotes_swallow_no_rows(file, clean):
    notes = ['"too much', *["ok"] * 10, 'screen 5"', *["ok"] * 78]
    text = CLEAN.assign(note=notes).to_csv(index=False, sep="\t", quoting=3)
    with pytest.raises(ValueError, match="quot"):
        fit(file(text))
    assert_same(fit(file(text), read={"quotes": "plain"}), clean)


@pytest.mark.parametrize("suffix", ["xlsx", "ods"])
def test_merged_cells_hold_their_value(tmp_path, clean, suffix):
    path = tmp_path / f"t.{suffix}"
    CLEAN.sort_values(["dose", "size"]).set_index(["dose", "size"]).to_excel(path)
    assert_same(fit(path), clean)


@pytest.mark.parametrize(("cell", "cause"), [("#REF!", "#REF!"), ("=1+1", "no saved value")])
@pytest.mark.parametrize("place", ["A5", "C5"])
def test_errors_and_unsaved_formulas_are_named(tmp_path, cell, cause, place):
    CLEAN.to_excel(path := tmp_path / "t.xlsx", index=False)
    book = openpyxl.load_workbook(path)
    book.active[place] = cell
    book.save(path)
    with pytest.raises(ValueError, match=cause):
        fit(path)


def write_xls(table, path):
    sheet = (book := xlwt.Workbook()).add_sheet("data")
    for row, cells in enumerate([table.columns, *table.to_numpy().tolist()]):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell)
    book.save(str(path))


def write_zip(table, path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("README.txt", "About the study")
        archive.writestr("data/table.csv", table.to_csv(index=False))


WRITERS = {
    "t.xls": write_xls,
    "t.zip": write_zip,
    "t.ods": lambda table, path: table.to_excel(path, index=False),
    "t.sav": pyreadstat.write_sav,
    "t.xpt": pyreadstat.write_xport,
    "t.rds": lambda table, path: rdata.write_rds(path, table),
    "t.rda": lambda table, path: rdata.write_rda(path, {"study": table, "seed": 1}),
    "[1] *?:~ $HOME.gz": lambda table, path: path.write_text(table.to_csv(index=False)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_formats(tmp_path, clean, name):
    WRITERS[name](CLEAN.astype({"size": object, "note": object}), tmp_path / name)
    assert_same(fit(tmp_path / name), clean)


@pytest.mark.parametrize("codes", [["1.1", "1.10", "1.2"], ["01", "1", "001"], ["1e1", "10", "7"]])
def test_codes_stay_apart(file, codes):
    path = file(CLEAN.assign(size=codes * 30).to_csv(index=False))
    for arguments in ({"levels": {}, "strata": ["size"]}, {"levels": {"size": codes}}):
        assert set(fit(path, **arguments).cells()["size"]) == set(codes)


@pytest.mark.parametrize(
    ("dates", "ascending"),
    [
        (["05-Mar-99", "05-Mar-70", "05-Mar-03"], [1, 0, 2]),
        (["2024-01-01 12:00 GMT-5", "2024-01-01 12:00 GMT+2", "2024-01-01 12:00 GMT"], [1, 2, 0]),
    ],
)
def test_dates_are_put_in_order(file, dates, ascending):
    table = pd.DataFrame({"day": dates * 30, "y": np.tile([0, 100, 200], 30) + CLEAN.dose})
    cells = rps_jax.fit(file(table.to_csv(index=False)), "y", ["day"]).cells()
    assert (cells["mean"] // 100).tolist() == ascending


@pytest.mark.parametrize("words", [("Yes", "No"), ("y", "n"), ("TRUE", "FALSE")])
def test_a_yes_or_no_outcome(file, words):
    table = CLEAN.assign(income=np.where(CLEAN.income > 0, *words))
    assert mean(fit(file(table.to_csv(index=False)))) == pytest.approx((CLEAN.income > 0).mean())


def test_an_ordered_type_keeps_its_order_in_a_dict():
    size = pd.Categorical(CLEAN["size"], SIZES[::-1], ordered=True)
    rps = fit({"dose": CLEAN.dose.to_numpy(), "size": size, "income": CLEAN.income}, levels={})
    assert rps.cells()["size"].unique().tolist() == SIZES[::-1]
