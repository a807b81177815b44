"""SPSS and SAS."""

import io
import re

from rps_jax._base import checks
from rps_jax._read.dialect import Dialect
from rps_jax._read.formats.file import File
from rps_jax._read.formats.labels import labelled
from rps_jax._read.header import Wanted
from rps_jax._read.table import Table

_READERS = {
    rb"\$FL[23]": ("read_sav", "an SPSS file"),
    rb"\x00{12}\xc2\xea\x81\x60": ("read_sas7bdat", "a SAS file"),
    rb"HEADER RECORD\*{7}LIB": ("read_xport", "a SAS transport file"),
}


def holds(file: File) -> bool:
    return any(re.match(mark, file.start) for mark in _READERS)


def read(file: File, wanted: Wanted, dialect: Dialect) -> Table:
    """What SPSS declares to be missing is missing."""
    reader, kind = next(found for mark, found in _READERS.items() if re.match(mark, file.start))
    pyreadstat = checks.require("pyreadstat", "stats")
    with file.blamed(kind):
        frame, about = getattr(pyreadstat, reader)(
            io.BytesIO(file.read()), encoding=dialect.encoding
        )
    return labelled(frame, about.variable_value_labels, wanted, dialect)
