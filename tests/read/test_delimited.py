"""A table as people really save it gives the same set as a clean one, or a clear message."""

import gzip

import numpy as np
import pandas as pd
import pytest
from samples import CLEAN, CSV, DATES, assert_same, fit

from rps_jax._read import text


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
    "old workbook": (b"\xd0\xcf\x11\xe0", "not a workbook without a password"),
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


@pytest.mark.parametrize(
    "spelling",
    ["1,2,3", "1.2.3", "--5", "5 5", "1e", "$", "½", "10-20", "12,34.5", "0,123.5", "$5%", "1_000"],
)
def test_near_numbers_are_not_numbers(spelling):
    assert text.number(spelling, ".") is None
