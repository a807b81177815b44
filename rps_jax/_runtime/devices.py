"""Running a kernel over a long batch, in pieces of one fixed shape, on a mesh of devices."""

import collections
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from rps_jax._runtime.monitor import Monitor
from rps_jax._runtime.process import host_device, own_settings

_IN_FLIGHT = 3  # calls queued at once, so that the host's work overlaps the device's
_ACCELERATOR_FACTOR = 32  # batch sizes are stated for a CPU core's cache
_ALIGNMENT = 64  # the CPU backend reads arrays so aligned in place


class Devices:
    def __init__(
        self,
        devices: Sequence[jax.Device],
        monitor: Monitor | None = None,
        *,
        dtype: type[np.floating] = np.float64,
        batch_limit: int | None = None,
    ) -> None:
        self.devices = tuple(devices)
        self.monitor = monitor or Monitor()
        self.dtype = dtype
        self._batch_limit = batch_limit
        self._mesh = Mesh(np.array(self.devices), ("batch",))

    @property
    def local(self) -> list[jax.Device]:
        return list(self._mesh.local_devices)

    @functools.cached_property
    def exact(self) -> "Devices":
        """Where float64 work runs: here, or else on this host's CPU."""
        if self.dtype == np.float64:
            return self
        return Devices(host_device(), self.monitor, batch_limit=self._batch_limit)

    def share(self, arrays: Any) -> Any:
        """Copy a tree of arrays to every device once, rather than on every call."""
        everywhere = NamedSharding(self._mesh, PartitionSpec())

        def place(array: np.ndarray) -> jax.Array:
            copies = [jax.device_put(array, device) for device in self.local]
            return jax.make_array_from_single_device_arrays(array.shape, everywhere, copies)

        with own_settings():
            return jax.tree.map(place, arrays)

    def map(
        self,
        kernel: Callable[..., jax.Array],
        batch: Sequence[np.ndarray],
        *shared: Any,
        size: int,
        out: np.ndarray | None = None,
        **static: Hashable,
    ) -> np.ndarray:
        """`kernel(*batch, *shared, **static)`, with about `size` rows at a time on each device."""
        if self.devices[0].platform != "cpu":
            size *= _ACCELERATOR_FACTOR
        size = min(size, self._batch_limit or size) * len(self.devices)
        compiled = _compile(kernel, self._mesh, len(batch), len(shared), tuple(static.items()))
        rows = len(batch[0])
        firsts = range(0, max(rows, 1), size)
        queue: collections.deque[tuple[int, jax.Array]] = collections.deque()
        with own_settings():
            for first in firsts:
                self.monitor.tick()
                piece = (_pad(array[first : first + size], size) for array in batch)
                queue.append((first, compiled(*piece, *shared)))
                while len(queue) >= (1 if first == firsts[-1] else _IN_FLIGHT):
                    at, pending = queue.popleft()
                    result = np.asarray(pending)[: rows - at]
                    if out is None:
                        out = np.empty((rows, *result.shape[1:]), result.dtype)
                    out[at : at + size] = result
        assert out is not None
        return out


def allocate(size: int, dtype: type[np.floating] = np.float64) -> np.ndarray:
    """Zeros that a CPU kernel can read without a copy. NumPy, unlike XLA, asks for huge pages."""
    padded = np.zeros(size + _ALIGNMENT, dtype)
    skip = -padded.ctypes.data % _ALIGNMENT // padded.itemsize
    return padded[skip : skip + size]


def _pad(array: np.ndarray, rows: int) -> np.ndarray:
    if len(array) == rows:
        return array
    padded = np.zeros((rows, *array.shape[1:]), array.dtype)
    padded[: len(array)] = array
    return padded


@functools.lru_cache(maxsize=256)
def _compile(
    kernel: Callable[..., jax.Array],
    mesh: Mesh,
    batched: int,
    shared: int,
    static: tuple[tuple[str, Hashable], ...],
) -> Any:
    split, whole = PartitionSpec("batch"), PartitionSpec()
    sharded = jax.shard_map(
        functools.partial(kernel, **dict(static)),
        mesh=mesh,
        in_specs=(split,) * batched + (whole,) * shared,
        out_specs=split,
        check_vma=False,
    )
    # Every host runs the same loop, so each needs the whole of every result.
    everywhere = NamedSharding(mesh, whole)
    return jax.jit(sharded, in_shardings=everywhere, out_shardings=everywhere)
