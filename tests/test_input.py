"""A table as people really save it gives the same set as a clean one, or a clear message."""

import datetime
import decimal
import gzip
import math
import warnings

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rps_jax
from rps_jax._data import text
from rps_jax._data.sums import sum_by

RANDOM = np.random.default_rng(0)
SIZES = ["None", "petit", "très grand"]
CLEAN = pd.DataFrame({"dose": RANDOM.choice([1, 2, 10], 90), "size": RANDOM.choice(SIZES, 90)})
CLEAN["income"] = (400 * CLEAN.dose - 900 + 900 * RANDOM.normal(size=90)).round(2)
CLEAN["note"] = "seen, twice"
CSV = CLEAN.to_csv(index=False)
DATES = CLEAN.dose.map({1: "2023-12-30", 2: "2024-01-02", 10: "2024-11-01"}).pipe(pd.to_datetime)


def fit(data, outcome="income", features=("dose", "size"), **arguments):
    arguments.setdefault("levels", {features[1]: SIZES})
    return rps_jax.fit(data, outcome, features, **{"top": 16} | arguments)


@pytest.fixture(scope="module")
def clean():
    return fit(CLEAN)


@pytest.fixture
def file(tmp_path):
    def write(content, name="table.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


def assert_same(rps, clean, unit=1):
    np.testing.assert_allclose(
        rps.scores, clean.scores * unit**2, rtol=1e-6 if unit != 1 else 1e-12
    )
    np.testing.assert_allclose(rps.cells()["mean"], clean.cells()["mean"] * unit, rtol=1e-6)
    assert rps.left_out == {}


def spelt(form, sep=",", **columns):
    return CLEAN.assign(income=CLEAN.income.map(form), **columns).to_csv(index=False, sep=sep)


def european(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


TEXTS = {
    "plain": CSV,
    "gzip": gzip.compress(CSV.encode()),
    **{
        name: CSV.encode(name)
        for name in (
            "utf-8-sig",
            "utf-16",
            "utf-16-le",
            "utf-16-be",
            "utf-32",
            "cp1252",
            "mac-roman",
        )
    },
    "decomposed accents": CSV.replace("è", "e\u0300"),
    "tab": CLEAN.to_csv(index=False, sep="\t"),
    "semicolon": CLEAN.to_csv(index=False, sep=";"),
    "decimal comma": CLEAN.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal comma": CLEAN.to_csv(index=False, decimal=","),
    "sep line": "sep=;\n" + CLEAN.to_csv(index=False, sep=";"),
    "thousands": spelt("{:,.2f}".format),
    "european thousands": spelt(european, ";"),
    "spaced thousands": spelt(lambda v: european(v).replace(".", "\u202f"), ";"),
    "swiss thousands": spelt(lambda v: f"{v:,.2f}".replace(",", "’"), ";"),
    "dollars": spelt(lambda v: f"{'-' * (v < 0)}${abs(v):,.2f}"),
    "accounting": spelt(lambda v: f"(${-v:,.2f})" if v < 0 else f" ${v:,.2f} "),
    "euros": spelt(lambda v: european(v) + " €", ";"),
    "percent": spelt(lambda v: f"{100 * v:.0f}%"),
    "full-width digits": spelt(lambda v: str(v).replace("1", "１").replace(".", "．")),
    "true minus": spelt(lambda v: str(v).replace("-", "−")),
    "scientific": spelt("{:.6E}".format),
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "no last newline": CSV.rstrip(),
    "title rows": 'Income by dose; a study\n"dose"\n\n' + CSV,
    "empty rows": CSV.replace("\n10", "\n\n,,,\n  \n10") + "\n\n",
    "empty columns": "".join(f",{line},,\n" for line in CSV.splitlines()),
    "trailing commas under the header": CSV.replace('twice"\n', 'twice",\n'),
    "stray spaces": CSV.replace(",petit", " , petit ").replace("dose,", " dose , "),
    "column case": CSV.replace("dose,size,income", "Dose,SIZE,Income"),
    "index column": CLEAN.to_csv(),
    "all quoted": CLEAN.to_csv(index=False, quoting=1),
    "newline in a value": CSV.replace("seen, twice", "seen\ntwice"),
    "1 and 1.0": CSV.replace("\n1,", "\n1.0,", 5).replace("\n2,", "\n02,", 5),
    "priced levels": spelt(str, dose=CLEAN.dose.map("${:,}".format).str.replace("$10", "$1,000")),
    **{
        f"dates {form}": spelt(str, dose=DATES.dt.strftime(form))
        for form in (
            "%Y-%m-%d",
            "%d/%m/%Y",
            "%m/%d/%y",
            "%d.%m.%Y",
            "%d %b %Y",
            "%B %d, %Y",
            "%Y-%m-%dT%H:%M",
        )
    },
}


@pytest.mark.parametrize("form", TEXTS)
def test_text_files(form, file, clean):
    assert_same(fit(file(TEXTS[form])), clean)


def test_oddities_beyond_the_sample(file):
    """The layout is guessed from the first rows, so the later ones must still be checked."""
    many = pd.concat([CLEAN] * 500)
    content, expected = many.to_csv(index=False), fit(many).scores
    head, last, _ = content.rsplit("\n", 2)
    dose, size, income, _ = last.split(",", 3)
    for ending in (f"{last},,", f'{dose},{size},"${float(income):,}",'):
        np.testing.assert_allclose(fit(file(f"{head}\n{ending}\n")).scores, expected, rtol=1e-12)
    for ending in ("1,petit", "1,petit,2,x,y"):
        with pytest.raises(ValueError, match="line 45001"):
            fit(file(f"{head}\n{ending}\n"))
    late_accent = content.replace("très", "tres") + "1,petit,2,é\n"
    with pytest.warns(UserWarning, match="read as cp1252"):
        assert fit(file(late_accent.encode("cp1252")), levels={}, strata=["size"]).n == 45001


def test_a_file_large_enough_for_pandas_to_read_in_parts(file):
    padded = CLEAN.assign(note="x" * 2000)
    header, rows = padded.to_csv(index=False).split("\n", 1)
    assert fit(file(f"{header}\n{rows * 300}")).n == 27_000
    longer = rows.replace("x\n", "x,7\n")
    with pytest.raises(ValueError, match="line 9002: the row has 5"):
        fit(file(f"{header}\n{rows * 100}{longer * 200}"))


def test_the_users_words_choose_the_code_page(file, clean):
    content = CSV.replace("income", "доход").replace("très", "tres").encode("cp1251")
    levels = {"size": ["None", "petit", "tres grand"]}
    assert_same(fit(file(content), "доход", levels=levels), clean)


def test_options_override_each_guess(file, clean):
    content = "dose:size:income\n" + spelt(
        european, ":", dose=DATES.dt.strftime("%m/%d/%Y").str.replace("/30/", "/03/")
    )
    options = {
        "encoding": "cp850",
        "delimiter": ":",
        "header_row": 2,
        "decimal": ",",
        "date_order": "mdy",
        "missing": ["?"],
    }
    rps = fit(file((content + "01/02/2024:petit:?:\n").encode("cp850")), read=options)
    assert rps.scores.tolist() == pytest.approx(clean.scores)
    assert rps.left_out == {"missing income": 1}


@pytest.mark.parametrize("mark", ["NA", "n/a", ".", "", " ", " NA ", "-999"])
def test_marks_for_missing_values(mark, file, clean):
    extra = f"{mark},petit,5,x\n1,{mark},5,x\n1,petit,{mark},x\n"
    rps = fit(file(CSV + extra), read={"missing": [-999]})
    assert rps.left_out == {"missing income": 1, "missing dose": 1, "missing size": 1}
    np.testing.assert_allclose(rps.scores, clean.scores, rtol=1e-12)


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


WHOLE = CLEAN.assign(income=1000 + CLEAN.income.abs().round())
REFUSED = {
    "censored": (CSV + '1,petit,<0.01,"x"\n', "'income', line 92: '<0.01' is not a number"),
    "line after titles and breaks": (
        "Title\n\n" + CSV.replace("seen, ", "a\n", 2) + "\n1,petit,x,x\n",
        "line 97: 'x'",
    ),
    "short row": (CSV + "1,petit\n", r"line 92: the row has 2 of 4.*'petit'.*'income'"),
    "short unquoted row": (
        CSV.replace('"seen, twice"', "x") + "1,petit,3\n",
        "line 92: the row has 3 of 4",
    ),
    "long row": (CSV + "1,petit,1,234.5,x\n", r"line 92: the row has 5.*'x'.*'note'"),
    "every row long": (CSV.replace(",note", ""), "line 2: the row has 4"),
    "open quote": (CSV + '1,petit,"3,x\n1,petit,3,x\n', "line 92"),
    "stray text in a feature": (CSV + "ten,petit,1,x\n", "'dose', line 92: 'ten' is not a number"),
    "day or month": (
        spelt(str, dose=CLEAN.dose.map("{}/03/2024".format)),
        r"'dose', line \d+: .* ambiguous.*date_order",
    ),
    "decimals or thousands": (
        WHOLE.to_csv(sep=";", float_format=lambda v: f"{v / 1000:.3f}"),
        "'income', line 2: .* ambiguous.*decimal",
    ),
    "two decimal marks": (
        CLEAN.to_csv(index=False, sep=";", decimal=",") + "1;petit;1.5;x\n",
        "line 92: '1.5'",
    ),
    "two units": (CSV + "1,petit,5%,x\n", "other units"),
    "repeated column": (CSV.replace("note", "dose"), "2 columns named 'dose'"),
    "misspelt column": ("A title\n" + CSV.replace("income", "incomes"), "Did you mean 'incomes'"),
    "empty": ("", "is empty"),
    "blank": ("\ufeff\n \n", "is empty"),
    "header alone": ("dose,size,income\n", "no rows under its header"),
    "header and empty rows": ("dose,size,income\n,,\n\n", "no rows under its header"),
    "cut-off gzip": (gzip.compress(CSV.encode())[:-30], "damaged"),
    "cut-off workbook": (b"PK\x03\x04 and no more", "damaged"),
    "cut-off Parquet": (b"PAR1 and no more", "damaged"),
    "cut-off Stata": (b"<stata_dta> and no more", "damaged"),
    "old workbook": (b"\xd0\xcf\x11\xe0", "Save it as .xlsx"),
    "stray byte": (CSV.encode() + b"1,petit,3,\xe9\n", "mostly UTF-8, but line 92"),
    "binary": (bytes(range(256)) * 9, "not a table"),
}


@pytest.mark.parametrize("form", REFUSED)
def test_refusals_name_the_cause(form, file):
    content, words = REFUSED[form]
    with pytest.raises(ValueError, match=words):
        fit(file(content))


@pytest.mark.parametrize("spelling", ["id-{}", "{}", "{}.25"])
def test_an_identifier_in_a_file_is_refused(spelling, file):
    with pytest.raises(ValueError, match="bins="):
        fit(file(spelt(str, dose=CLEAN.index.map(spelling.format))))


def test_missing_files(file, tmp_path):
    with pytest.raises(FileNotFoundError, match=r"does not exist.*'table.csv'"):
        fit(file(CSV).with_name("tabel.csv"))
    with pytest.raises(ValueError, match="cannot be read"):
        fit(tmp_path)


def test_whole_thousands_in_a_comma_file(file):
    assert_same(fit(file(WHOLE.to_csv(float_format="{:,.0f}".format))), fit(WHOLE))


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


FRAMES = {
    "dict": lambda: {name: CLEAN[name].to_numpy() for name in CLEAN},
    "polars": lambda: pl.from_pandas(CLEAN),
    "arrow": lambda: pa.Table.from_pandas(CLEAN),
    "nullable": CLEAN.convert_dtypes,
    "arrow dtypes": lambda: CLEAN.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda: CLEAN.astype(object),
    "strings": lambda: CLEAN.astype(str),
    "decimals": lambda: CLEAN.assign(income=CLEAN.income.map(lambda v: decimal.Decimal(str(v)))),
    "narrow integers": lambda: CLEAN.assign(
        dose=CLEAN.dose.map({1: -128, 2: -100, 10: -5}).astype("int8")
    ),
    "long codes": lambda: CLEAN.assign(dose=CLEAN.dose + 2**60),
    "float32": lambda: CLEAN.assign(dose=(CLEAN.dose / 10).astype("float32")),
    "float dust": lambda: CLEAN.assign(dose=CLEAN.dose * np.where(CLEAN.index % 2, 0.3, 0.1 + 0.2)),
    "unordered categories": lambda: CLEAN.assign(dose=pd.Categorical(CLEAN.dose, [10, 7, 1, 2])),
    "ordered categories": lambda: CLEAN.assign(
        dose=pd.Categorical(-CLEAN.dose, [-1, -2, -10], ordered=True)
    ),
    "intervals": lambda: CLEAN.assign(dose=pd.cut(CLEAN.dose, [0, 1, 5, 10])),
    "timestamps": lambda: CLEAN.assign(dose=DATES.dt.tz_localize("UTC")),
    "dates": lambda: CLEAN.assign(dose=DATES.dt.date),
    "periods": lambda: CLEAN.assign(dose=DATES.dt.to_period("M")),
    "durations": lambda: CLEAN.assign(dose=pd.to_timedelta(CLEAN.dose, "h")),
    "times": lambda: CLEAN.assign(dose=CLEAN.dose.map(datetime.time)),
    "shuffled index": lambda: CLEAN.sample(frac=1, random_state=0),
    "repeated index": lambda: CLEAN.set_axis([7] * 90),
}


@pytest.mark.parametrize("form", FRAMES)
def test_frames(form, clean, tmp_path):
    data = FRAMES[form]()
    rps = fit(data)
    assert_same(rps, clean)
    if isinstance(data, pd.DataFrame):
        pd.testing.assert_frame_equal(data, FRAMES[form]())
    rps.save(tmp_path / "set")
    loaded = rps_jax.load(tmp_path / "set")
    assert np.isfinite(rps.predict(data)).all()
    assert loaded.predict(data).tolist() == rps.predict(data).tolist()
    assert loaded.summary() == rps.summary()
    assert len(loaded.contrast("dose", *rps.cells()["dose"].unique()[:2])) == 3


@pytest.mark.parametrize("names", [[0, 1, 2, 3], [("a", 1), ("a", 2), ("b", 1), ("b", 2)]])
def test_column_names_need_not_be_text(names, clean, tmp_path):
    frame = CLEAN.set_axis(pd.Index(names), axis=1)
    fit(frame, names[2], names[:2]).save(tmp_path / "set")
    rps = rps_jax.load(tmp_path / "set")
    assert_same(rps, clean)
    assert rps.predict(frame).tolist() == clean.predict(CLEAN).tolist()
    assert len(rps.splits()) == 4


@pytest.mark.parametrize("dtype", [bool, "boolean", "bool[pyarrow]", str])
def test_booleans(dtype):
    frame = CLEAN.assign(dose=CLEAN.dose > 1, income=CLEAN.income > 0)
    options = {"controls": ["dose"], "model": "bernoulli"}
    rps = fit(frame.astype({"dose": dtype, "income": dtype}), **options)
    assert_same(rps, fit(frame.astype({"dose": int, "income": int}), **options))
    assert rps.cells()["dose"].tolist() == [False] * 3 + [True] * 3


def test_nullable_columns_with_missing_values(clean):
    frame = pd.concat(
        [CLEAN, pd.DataFrame({"dose": [None, 1], "income": [1, None], "size": "petit"})]
    )
    for backend in ("numpy_nullable", "pyarrow"):
        rps = fit(
            frame.astype({"dose": float, "income": float}).convert_dtypes(dtype_backend=backend)
        )
        assert rps.left_out == {"missing income": 1, "missing dose": 1}
        np.testing.assert_allclose(rps.scores, clean.scores, rtol=1e-12)


def test_unused_ordered_categories_stay_in_the_grid():
    frame = CLEAN.assign(dose=pd.Categorical(CLEAN.dose, [1, 2, 5, 10], ordered=True))
    assert fit(frame).cells().query("dose == 5")["rows"].tolist() == [0, 0, 0]


def test_polars_enums_are_ordered(clean):
    frame = pl.from_pandas(CLEAN).with_columns(pl.col("size").cast(pl.Enum(SIZES)))
    assert_same(fit(frame, levels={}), clean)


def test_bins_of_dates_and_of_float32(clean):
    edges = ["2023-01-01", "2023-12-30", "2024-06-01", "2025-01-01"]
    for dates in (DATES, DATES.dt.strftime("%d/%m/%Y")):
        assert_same(fit(CLEAN.assign(dose=dates), bins={"dose": edges}), clean)
    tenths = CLEAN.assign(dose=(CLEAN.dose / 10).astype("float32"))
    assert_same(fit(tenths, bins={"dose": [0.1 - 1e-3, 0.1, 0.2, 1]}), clean)
    with warnings.catch_warnings(action="ignore"):
        assert fit(CLEAN.assign(dose=DATES), bins={"dose": 2}).n == 90


@pytest.mark.parametrize(
    "spelling",
    ["1,2,3", "1.2.3", "--5", "5 5", "1e", "$", "½", "10-20", "12,34.5", "0,123.5", "$5%", "1_000"],
)
def test_near_numbers_are_not_numbers(spelling):
    assert text.number(spelling, ".") is None


@given(seed=st.integers(0, 99))
def test_sums_are_the_same_in_any_order(seed):
    random = np.random.default_rng(seed)
    values, places = (
        random.normal(size=70_000) * 10.0 ** random.integers(-9, 9, 70_000),
        random.integers(3, size=70_000),
    )
    order = random.permutation(70_000)
    assert sum_by(places, values, 3).tolist() == sum_by(places[order], values[order], 3).tolist()
    np.testing.assert_allclose(
        sum_by(places, values, 3), [math.fsum(values[places == p]) for p in range(3)], rtol=1e-15
    )
