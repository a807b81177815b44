"""Workbooks, and the files of statistical packages."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from samples import CLEAN, DATES, SIZES, assert_same, fit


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
