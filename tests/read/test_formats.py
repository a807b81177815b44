"""Workbooks, and the files of statistical packages."""

import io
import re
import struct
import zipfile
from unittest import mock

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from samples import CLEAN, DATES, SIZES, assert_same, fit

import rps_jax


def test_workbooks(tmp_path, clean):
    path, book = tmp_path / "table.xlsx", openpyxl.Workbook()
    book.active.append(["Notes on the study"])
    sheet = book.create_sheet("data")
    for row in [["A title"], [], [None, "Dose ", "size", "income"]]:
        sheet.append(row)
    for index, (date, (_, size, income, _)) in enumerate(zip(DATES, CLEAN.itertuples(index=False))):
        sheet.append([None, date, size, income if index % 2 else str(income)])
        sheet.append([])
    book.save(path)
    assert_same(fit(path), clean)
    book.copy_worksheet(sheet)["D6"] = "<0.01"
    book.save(path)
    assert_same(fit(path, read={"sheet": "data"}), clean)
    with pytest.raises(ValueError, match=r"'data', 'data Copy'.*sheet"):
        fit(path)
    with pytest.raises(ValueError, match=r"row 6 of sheet 'data Copy': '<0\.01'"):
        fit(path, read={"sheet": "data Copy"})


def test_parquet_and_stata_keep_their_order(tmp_path, clean):
    ordered = CLEAN.assign(size=pd.Categorical(CLEAN["size"], SIZES[::-1], ordered=True))
    ordered.set_index("dose").to_parquet(tmp_path / "table.parquet")
    coded = CLEAN.assign(size=ordered["size"].cat.codes * 5, gave=(CLEAN.income > 0).astype("int8"))
    labels = {"size": dict(zip([0, 5, 10], SIZES[::-1])), "gave": {0: "no", 1: "yes"}}
    coded.to_stata(tmp_path / "table.dta", value_labels=labels, version=118)
    coded.to_stata(tmp_path / "old.dta", value_labels=labels, version=114)
    for name in ("table.parquet", "table.dta", "old.dta"):
        rps = fit(tmp_path / name, levels={})
        assert list(rps.cells()["size"].cat.categories) == SIZES[::-1]
        np.testing.assert_allclose(rps.scores, clean.scores, rtol=1e-12)
    assert fit(tmp_path / "table.dta", "gave", levels={}, model="bernoulli").n == 90


def test_a_wrong_dimension_does_not_hide_an_error(tmp_path):
    book = openpyxl.Workbook()
    for row in [list(CLEAN), *CLEAN.to_numpy(object).tolist()]:
        book.active.append(row)
    book.active["C9"] = "#DIV/0!"
    book.save(sound := io.BytesIO())
    with zipfile.ZipFile(sound) as source, zipfile.ZipFile(tmp_path / "t.xlsx", "w") as copy:
        for name in source.namelist():
            copy.writestr(
                name, re.sub(rb'<dimension ref="[^"]*"', b'<dimension ref="A1"', source.read(name))
            )
    with pytest.raises(ValueError, match=r"row 9 .*#DIV/0!"):
        fit(tmp_path / "t.xlsx")


def test_parquet_that_lost_an_order_says_so(tmp_path):
    levels = sorted(set(CLEAN.dose), reverse=True)
    CLEAN.assign(dose=pd.Categorical(CLEAN.dose, levels, ordered=True)).to_parquet(tmp_path / "t")
    with pytest.warns(UserWarning, match="keeps no order"):
        fit(tmp_path / "t")


def test_a_folder_of_parquet_parts(tmp_path, clean):
    CLEAN.to_parquet(tmp_path / "parts", partition_cols=["size"])
    assert_same(fit(tmp_path / "parts"), clean)


@pytest.mark.parametrize("note", ["a\0b", "two\nlines"])
def test_an_odd_cell_that_is_not_used(note, tmp_path, clean):
    pd.concat([pd.Series([note] + ["x"] * 89, name="note"), CLEAN], axis=1).to_csv(
        tmp_path / "t.csv", index=False
    )
    assert_same(fit(tmp_path / "t.csv"), clean)


def test_spss_portable(tmp_path):
    pyreadstat.write_por(CLEAN[["dose", "income"]], str(tmp_path / "t.por"))
    expected = rps_jax.fit(CLEAN, "income", ["dose"]).scores
    np.testing.assert_allclose(rps_jax.fit(tmp_path / "t.por", "income", ["dose"]).scores, expected)


def test_labels_in_a_catalogue_beside_a_sas_file(file, monkeypatch):
    """No free program writes these two, so their readers are mocked."""
    frame = CLEAN.assign(size=CLEAN["size"].map(SIZES.index).astype(float))
    about = mock.Mock(variable_value_labels={}, variable_to_label={"size": "SIZEF8."})
    formats = mock.Mock(value_labels={"SIZEF": dict(enumerate(SIZES))})
    monkeypatch.setattr(pyreadstat, "read_sas7bdat", lambda *_, **__: (frame, about))
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda *_, **__: (None, formats))
    file(b"", "formats.sas7bcat")
    rps = fit(file(bytes(12) + b"\xc2\xea\x81\x60", "t.sas7bdat"), levels={})
    assert list(rps.cells()["size"].cat.categories) == SIZES


def r_frame(path, **columns):
    """An .rds file in R's XDR form. A column is its doubles and its attributes."""

    def words(*numbers):
        return struct.pack(f">{len(numbers)}i", *numbers)

    def text(value):
        return words(0x40009, len(value)) + value.encode()

    def vector(values, **attributes):
        if isinstance(values[0], bytes):
            kind, body = 19, b"".join(values)
        elif isinstance(values[0], str):
            kind, body = 16, b"".join(map(text, values))
        else:
            kind, body = 14, np.asarray(values).view(np.int64).astype(">i8").tobytes()
        tail = b"".join(
            words(0x402, 1) + text(key) + (v if isinstance(v, bytes) else vector(v))
            for key, v in attributes.items()
        )
        return (
            words(kind | 0x200 * bool(tail) | 0x100 * ("class" in attributes), len(values))
            + body
            + (tail and tail + words(254))
        )

    parts = [vector(values, **attributes) for values, attributes in columns.values()]
    rows = {"class": ["data.frame"], "row.names": words(13, 2, -(2**31), -len(CLEAN))}
    path.write_bytes(
        b"X\n" + words(2, 0x40500, 0x20300) + vector(parts, names=list(columns), **rows)
    )
    return path


def test_what_r_declares_missing_and_its_long_integers(tmp_path):
    income, doses = (
        CLEAN.income.to_numpy(float).copy(),
        CLEAN.dose.rank(method="dense").astype(np.int64) + 2**40,
    )
    income[:2] = -8e9, -9e9
    declared = {"class": ["haven_labelled_spss"], "na_values": [-8e9], "na_range": [-1e10, -8.5e9]}
    path = r_frame(
        tmp_path / "t.rds",
        income=(income, declared),
        dose=(doses.to_numpy(), {"class": ["integer64"]}),
        until=(np.full(90, np.inf), {"class": ["Date"]}),
    )
    rps = rps_jax.fit(path, "income", ["dose"])
    assert rps.left_out == {"missing income": 2}
    assert rps.cells()["dose"].tolist() == sorted(set(doses))


def test_a_labelled_dose_keeps_its_numbers(tmp_path):
    frame = pd.DataFrame({"dose": [0, 5, 50] * 30}).assign(y=lambda f: 2 * f.dose + np.sin(f.index))
    frame.to_stata(tmp_path / "t.dta", value_labels={"dose": {0: "none"}})
    pools = rps_jax.fit(tmp_path / "t.dta", "y", ["dose"], model="linear").map.pools
    assert pools["slope dose"].tolist() == pytest.approx([2], abs=0.02)
