"""Stata, which pandas reads without any extra."""

import re

import pandas as pd

from rps_jax._read.dialect import Dialect
from rps_jax._read.formats.file import File
from rps_jax._read.formats.labels import labelled
from rps_jax._read.header import Wanted
from rps_jax._read.table import Table


def holds(file: File) -> bool:
    return bool(re.match(rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01\x00", file.start))


def read(file: File, wanted: Wanted, dialect: Dialect) -> Table:
    with (
        file.blamed("a Stata file"),
        file.open() as content,
        pd.read_stata(content, iterator=True, convert_categoricals=False) as reader,
    ):
        frame, sets = reader.read(), reader.value_labels()
        # pandas has no public way to say which set of labels each column uses.
        labels = {name: sets.get(used, {}) for name, used in zip(frame.columns, reader._lbllist)}
    return labelled(frame, labels, wanted, dialect)
