"""Checkpoints: where each search of a fit has got to, kept in one file."""

import io
import math
import os
import time
from typing import Any, NamedTuple

import jax

from rps_jax._base import archive, checks, tuning
from rps_jax._base.files import replacing, writable
from rps_jax._search.frontier import State
from rps_jax._search.nodes import Nodes

_FORMAT, _VERSION = "rps-jax checkpoint", 4  # a new one whenever a tree's nodes change meaning


class Entry(NamedTuple):
    frontier: list[Nodes]  # empty once the search has finished
    leaves: list[Nodes]
    best: tuple[float, int]
    state: State  # the tree's own


class Checkpoint:
    """A search's result depends only on its key, so an entry that is missing costs only time."""

    def __init__(
        self,
        path: str | os.PathLike[str] | None = None,
        fingerprint: str = "",
        *,
        writes: bool = True,
    ) -> None:
        """Hosts that run one search all read the file, and only one `writes` it."""
        self._writes = writes
        self._path = None if path is None else writable(path)
        self._fingerprint = fingerprint
        self._loaded = self._load() if self._path and self._path.exists() else {}
        self._entries = dict(self._loaded)
        self._due = time.perf_counter() + tuning.CHECKPOINT_PAUSE

    def read(self, key: str) -> Entry | None:
        """Only from the file: which later entries are kept depends on each host's own clock."""
        return self._loaded.get(key)

    def write(self, key: str, entry: Entry, seconds: float = math.inf) -> None:
        if self._path is None:
            return
        self._entries[key] = entry
        if seconds < tuning.UNSAVED_SECONDS:
            del self._entries[key]
        if time.perf_counter() >= self._due:
            self.save()

    def save(self) -> None:
        if self._path is None or not self._writes:
            return
        started = time.perf_counter()
        entries = {
            key: (
                *(list(map(_fields, nodes)) for nodes in entry[:2]),
                entry.best,
                jax.device_get(entry.state),
            )
            for key, entry in self._entries.items()
        }
        try:
            with replacing(self._path) as file:
                archive.write(file, _FORMAT, _VERSION, (self._fingerprint, entries), compress=False)
        except (OSError, ValueError) as error:
            checks.warn(
                f"checkpoint= could not be written, and the search goes on without: {error}"
            )
        ended = time.perf_counter()
        self._due = ended + max(
            tuning.CHECKPOINT_PAUSE, (ended - started) / tuning.CHECKPOINT_SHARE
        )

    def _load(self) -> dict[str, Entry]:
        assert self._path is not None
        name = f"The file {self._path} in checkpoint="
        content = io.BytesIO(self._path.read_bytes())
        version, (fingerprint, entries) = archive.read(content, _FORMAT, _VERSION, name)
        if version < _VERSION:
            checks.warn(f"{name} is from an earlier rps-jax, so the search starts afresh.")
            return {}
        if fingerprint != self._fingerprint:
            raise ValueError(
                f"{name} belongs to other data or settings. Delete it, or name another file."
            )
        return {
            key: Entry(list(map(_nodes, frontier)), list(map(_nodes, leaves)), best, state)
            for key, (frontier, leaves, best, state) in entries.items()
        }


def _fields(nodes: Nodes) -> tuple[str, dict[str, Any]]:
    return type(nodes).__name__, vars(nodes)


def _nodes(saved: tuple[str, dict[str, Any]]) -> Nodes:
    kinds = [Nodes]
    for kind in kinds:
        kinds += kind.__subclasses__()
    return next(kind for kind in kinds if kind.__name__ == saved[0])(**saved[1])
