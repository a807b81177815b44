"""SPSS and SAS."""

import io
import re
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from rps_jax._base import checks
from rps_jax._read import dates
from rps_jax._read.dialect import Dialect, option
from rps_jax._read.formats.file import File
from rps_jax._read.formats.labels import labelled, warn_of_lost_dates
from rps_jax._read.header import Wanted
from rps_jax._read.table import Table

_READERS = {
    rb"\$FL[23]": ("read_sav", "an SPSS file"),
    rb"\x00{12}\xc2\xea\x81\x60": ("read_sas7bdat", "a SAS file"),
    rb"HEADER RECORD\*{7}LIB": ("read_xport", "a SAS transport file"),
    rb"(?s).{456,480}SPSSPORT": ("read_por", "an SPSS portable file"),
}
_DATE_FORMAT = re.compile(r"DATE|YMDHMS|DDMMYY|MMDDYY|YYMMDD|8601D[AT]")
_SPSS_1970, _SAS_1970 = 12_219_379_200, 315_619_200  # seconds after their own origins


def holds(file: File) -> bool:
    return any(re.match(mark, file.start) for mark in _READERS)


def read(file: File, wanted: Wanted, dialect: Dialect) -> Table:
    """What SPSS declares to be missing is missing."""
    reader, kind = next(found for mark, found in _READERS.items() if re.match(mark, file.start))
    pyreadstat = checks.require("pyreadstat", "stats")

    def load(encoding: str | None) -> tuple[pd.DataFrame, Any]:
        options = {} if reader == "read_por" else {"encoding": encoding}

        def part(**more: Any) -> Any:
            return getattr(pyreadstat, reader)(io.BytesIO(file.read()), **options, **more)

        try:
            frame, about = part()
        except OverflowError:  # a date that Python has no place for
            frame, about = part(disable_datetime_conversion=True)
            lost = _convert_dates(frame, about.original_variable_types, is_spss="SPSS" in kind)
            warn_of_lost_dates(lost, list(frame.columns), wanted)
        return frame, about

    with file.blamed(f"{kind} in its encoding (see {option('encoding')})"):
        try:
            frame, about = load(dialect.encoding)
        except UnicodeDecodeError:
            if dialect.encoding:
                raise
            frame, about = load("cp1252")
            checks.warn(
                f"{file.name} is not UTF-8 and does not say what it is, so it was read as cp1252. "
                f"If its accents look wrong, set {option('encoding')}."
            )
    labels = about.variable_value_labels
    for catalogue in _catalogues(file) if reader == "read_sas7bdat" else ():
        with File(str(catalogue), file.open).blamed("a SAS catalogue"):
            formats = pyreadstat.read_sas7bcat(str(catalogue), encoding=dialect.encoding)[
                1
            ].value_labels
        known = {name.upper(): each for name, each in formats.items()}
        used = {
            column: name.upper().rstrip("0123456789.")
            for column, name in about.variable_to_label.items()
        }
        labels = {column: known[name] for column, name in used.items() if name in known} | labels
    return labelled(frame, labels, wanted, dialect)


def _convert_dates(
    frame: pd.DataFrame, formats: Mapping[str, str | None], *, is_spss: bool
) -> dict[Hashable, int]:
    """In place. Gives how many each column has lost. SPSS counts seconds; SAS's dates are days."""
    lost: dict[Hashable, int] = {}
    for name, form in formats.items():
        if form and _DATE_FORMAT.search(form) and frame[name].dtype.kind == "f":
            unit = 1 if is_spss or re.search("TIME|DT", form) else 86_400
            seconds = unit * frame[name].to_numpy() - (_SPSS_1970 if is_spss else _SAS_1970)
            frame[name], lost[name] = dates.of_seconds(seconds)
    return lost


def _catalogues(file: File) -> list[Path]:
    """SAS keeps value labels in a file beside the table."""
    if file.path is None:
        return []
    beside = file.path.with_suffix(".sas7bcat"), file.path.with_name("formats.sas7bcat")
    return [path for path in beside if path.is_file()]
