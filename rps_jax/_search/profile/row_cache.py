"""The rows that a search visits, of a table that is too large to store.

Along a long feature a row is dear to make, and nodes share most of theirs.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rps_jax._geometry.grid import Grid
from rps_jax._kernels import boxes
from rps_jax._kernels.bounds import Pieces, View
from rps_jax._kernels.scoring import Rule
from rps_jax._runtime.devices import Devices, pad

_AT_ONCE = 32  # rows


class RowCache:
    def __init__(
        self, grid: Grid, source: boxes.Source, rule: Rule, devices: Devices, room: float
    ) -> None:
        self._grid, self._source, self._rule, self._devices = grid, source, rule, devices
        self._capacity = int(min(room / 8, 2**30) // grid.axes[-1].pieces) - _AT_ONCE
        self._slots, self._held = np.full(grid[:-1].boxes, -1, np.int32), 0
        self._table: jax.Array | None = None

    def gather(self, paths: np.ndarray, size: int) -> tuple[Pieces, jax.Array, View] | None:
        """What `bounds.price` needs to sum these nodes' rows; None if they do not fit."""
        earlier = self._grid[:-1]
        cuts = self._grid.unpack(paths)[:, : earlier.bits]
        owner, digits = earlier.digits(cuts)
        rows = np.zeros(len(owner), int)
        for axis, tiling, digit in zip(earlier.axes, earlier.tilings(cuts), digits.T):
            rows = rows * axis.pieces + axis.number(tiling[owner] == digit[:, None])
        if len(needed := np.unique(rows)) > self._capacity:
            return None
        if self._held + np.sum(self._slots[needed] < 0) > self._capacity:
            self._slots[:], self._held = -1, 0
        self._make(needed[self._slots[needed] < 0])

        counts = np.bincount(owner, minlength=size).astype(np.int32)[:, None]
        slots = np.zeros((size, 1, earlier.cells), np.int32)
        slots[np.arange(earlier.cells) < counts[..., None]] = self._slots[rows]
        assert self._table is not None
        view = View(np.int32(0), np.array([self._grid.axes[-1].pieces], np.int32))
        return Pieces(slots, counts.clip(1), counts[:, 0] > 0), self._table, view

    def _make(self, rows: np.ndarray) -> None:
        launch = self._devices.launch
        if self._table is None:
            self._table = launch(
                jnp.zeros, (), shape=(self._capacity + _AT_ONCE) * self._grid.axes[-1].pieces
            )
        self._slots[rows] = self._held + np.arange(len(rows))
        for first in range(0, len(rows), _AT_ONCE):
            some = np.int32(self._held + first), pad(rows[first : first + _AT_ONCE], _AT_ONCE)
            static: dict[str, Any] = {"grid": self._grid, "rule": self._rule, "donate": True}
            self._table = launch(boxes.write_rows, (), self._table, *some, self._source, **static)
        self._held += len(rows)
