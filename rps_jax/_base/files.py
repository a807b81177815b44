"""Finding files, and writing them safely."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from rps_jax._base import checks


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is whole."""
    target = writable(path)
    draft = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.part")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def writable(path: str | os.PathLike[str]) -> Path:
    target = located(path).resolve()
    if not target.parent.is_dir():
        raise ValueError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if target.exists() and not target.is_file():
        raise ValueError(f"Cannot write {path}: it is a folder or a device, not a file.")
    return target


class NoSuchFileError(ValueError, FileNotFoundError):
    """Bad input, and also what `open` would raise."""


def first_bytes(path: Path) -> bytes:
    """The start of a file, or an error that says why there is none."""
    try:
        with path.open("rb") as file:
            start = file.read(16)
    except FileNotFoundError:
        nearby = [other.name for other in path.parent.glob("*")]
        raise NoSuchFileError(
            f"The file {path} does not exist.{checks.suggestion(path.name, nearby)}"
        ) from None
    except OSError as error:
        raise ValueError(f"The file {path} cannot be read: {error.strerror}.") from None
    if not start:
        raise ValueError(f"The file {path} is empty.")
    return start


def located(path: str | os.PathLike[str]) -> Path:
    """A leading ~ is a home folder, unless it is only part of a name."""
    return Path(path if os.path.lexists(path) else os.path.expanduser(path))
