"""A file to be read, which may lie inside a compressed one."""

import bz2
import contextlib
import dataclasses
import functools
import gzip
import io
import lzma
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path, PurePosixPath
from typing import IO, Any, TypeVar

import pandas as pd

from rps_jax._base import checks
from rps_jax._base.files import first_bytes
from rps_jax._read.dialect import Dialect, option
from rps_jax._read.names import matches
from rps_jax._read.table import Table

_COMPRESSED: dict[tuple[bytes, ...], Callable[..., Any]] = {
    (b"\x1f\x8b",): gzip.open,
    tuple(b"BZh%d1AY" % size for size in range(1, 10)): bz2.open,
    (b"\xfd7zXZ",): lzma.open,
}
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype"}
_NOT_TABLES = (".md", ".pdf", ".doc", ".docx", ".html", ".json", ".do", ".py", ".r")
_Part = TypeVar("_Part")


@dataclasses.dataclass(frozen=True)
class File:
    name: str  # for messages
    open: Callable[[], IO[bytes]]
    path: Path | None = None  # if the bytes lie there as they are

    @classmethod
    def at(cls, path: Path, dialect: Dialect) -> "File":
        if path.is_fifo():  # a pipe can be read only once
            file = cls(str(path), functools.partial(io.BytesIO, path.read_bytes()))
        else:
            first_bytes(path)
            file = cls(str(path), lambda: path.open("rb"), path.absolute())
        with file.blamed("a compressed table"):
            for marks, opener in _COMPRESSED.items():
                if file.start.startswith(marks):
                    return file._inflated(opener)
            names = zipfile.ZipFile(io.BytesIO(file.read())).namelist() if file.is_zip else None
        if names is None or _WORKBOOK_PARTS.intersection(names):
            return file
        return file._member(names, dialect)

    @functools.cached_property
    def start(self) -> bytes:
        return self.read(512)

    @property
    def is_zip(self) -> bool:
        return self.start.startswith(b"PK\x03\x04")

    def read(self, size: int = -1) -> bytes:
        with self.open() as content:
            return content.read(size)

    @contextlib.contextmanager
    def blamed(self, kind: str) -> Iterator[None]:
        """Parsers let all kinds of error through."""
        try:
            yield
        except (MemoryError, ImportError):
            raise
        except Exception as error:
            raise ValueError(f"{self.name} is damaged, or is not {kind}: {error}") from None

    def choose(self, parts: Mapping[str, _Part], dialect: Dialect, kind: str) -> dict[str, _Part]:
        """Those of its sheets or tables that the user has not ruled out."""
        if dialect.sheet is None:
            return dict(parts)
        for place in matches(dialect.sheet, list(parts)):
            return dict([list(parts.items())[place]])
        raise ValueError(
            f"{self.name} has no {kind} {dialect.sheet!r}. Set {option('sheet')} to one of "
            f"{checks.listing(parts)}."
        )

    def only(self, names: list[str], kind: str) -> None:
        if len(names) > 1:
            raise ValueError(
                f"The {kind}s {checks.listing(names)} of {self.name} could each be the table. "
                f"Choose one with {option('sheet')}."
            )

    def _inflated(self, opener: Callable[..., IO[bytes]]) -> "File":
        inner = File(self.name, lambda: opener(self.path or self.open()))
        if not inner.start:
            raise EOFError("it is empty")
        return inner

    def _member(self, names: list[str], dialect: Dialect) -> "File":
        paths = {name: PurePosixPath(name.lower()) for name in names if not name.endswith("/")}
        tables = {
            name: path
            for name, path in paths.items()
            if not path.name.startswith((".", "readme", "licen")) and path.suffix not in _NOT_TABLES
        }
        if not tables:
            raise ValueError(f"{self.name} is a zip archive without a table.")
        if len(tables) > 1:
            tables = self.choose(tables, dialect, "file")
            self.only(list(tables), "file")
        [name] = tables
        with self.blamed("a zip archive"), self.open() as outer, zipfile.ZipFile(outer) as archive:
            return File(f"{name} in {self.name}", functools.partial(io.BytesIO, archive.read(name)))


def numbered(frame: pd.DataFrame, dialect: Dialect) -> Table:
    return Table(frame.reset_index(drop=True), dialect, lambda row: f"row {row + 1}")
