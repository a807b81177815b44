"""Running kernels on a mesh of devices, in batches whose size suits the device and the budget."""

import collections
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Literal

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding, SingleDeviceSharding

from rps_jax._kernels.loops import Pace
from rps_jax._runtime.monitor import Monitor
from rps_jax._runtime.process import host_device, own_settings

WITH_FLOAT64 = ("cpu", "gpu", "cuda", "rocm")
Code = Literal["plain", "hasty", "scattering", "fenced", "summing"]

_IN_FLIGHT = 3  # calls queued at once, so that the host's work overlaps the device's
_CACHE = 2**21  # bytes that a CPU core works on at a time
_SCRATCH = 1 / 4  # of the memory budget, for one launch
_MOST_SCRATCH = 2**32
# XLA's older code generator for CPUs compiles in half the time. Its newer one is faster at
# scattering, and at adding in place. Unoptimised code compiles in half the time again.
_NEWER = {"xla_cpu_experimental_ynn_fusion_type": ""}
_OLDER = _NEWER | {"xla_cpu_use_fusion_emitters": False}
# XLA drops the barriers that keep a slow step out of a vectorised loop, since its pass for small
# loops cannot compile them. Without that pass a scatter crawls, so this is only for other kernels.
_BARRIERS = {"xla_disable_hlo_passes": "cse_barrier_expander,small-while-loop-hoisting"}
_CPU_OPTIONS: dict[Code, dict[str, Any]] = {
    "plain": _OLDER,
    "hasty": _OLDER | {"xla_backend_optimization_level": 0},
    "scattering": _NEWER,
    "fenced": _OLDER | _BARRIERS,
    "summing": _NEWER | _BARRIERS | {"xla_cpu_enable_fast_min_max": True},  # minima may drop a NaN
}

GPU_OPTIONS = {"xla_gpu_enable_triton_gemm": False}  # it fails on some thin products in float64

Kernel = Callable[..., Any]


class Devices:
    def __init__(
        self,
        devices: Sequence[jax.Device],
        monitor: Monitor | None = None,
        *,
        dtype: type[np.floating] = np.float64,
        batch_limit: int | None = None,
        wide: bool | None = None,
    ) -> None:
        self.devices = tuple(devices)
        self.monitor = monitor or Monitor()
        self.dtype = dtype
        # Whether to shape work for an accelerator, and not for a cache.
        self.wide = self.devices[0].platform != "cpu" if wide is None else wide
        self._batch_limit = batch_limit
        self._mesh = Mesh(np.array(self.devices), ("batch",))

    @property
    def local(self) -> list[jax.Device]:
        return list(self._mesh.local_devices)

    @functools.cached_property
    def exact(self) -> "Devices":
        """Where float64 work runs: here if these devices can, or else on this host's CPU."""
        if self.dtype == np.float64:
            return self
        if self.devices[0].platform not in WITH_FLOAT64:
            return Devices(host_device(), self.monitor, batch_limit=self._batch_limit)
        return Devices(self.devices, self.monitor, batch_limit=self._batch_limit, wide=self.wide)

    @property
    def scratch(self) -> int:
        """The bytes that a kernel should work on at a time."""
        allowed = min(_SCRATCH * self.monitor.memory, _MOST_SCRATCH)
        return int(allowed if self.wide else min(allowed, _CACHE))

    def batch(self, rows: int, each: float, *, chunks: int = 1) -> int:
        """The size of a launch for so many rows that need `each` bytes of scratch.

        Every size compiles anew. A CPU has one, of so many cache-sized `chunks`. An accelerator's
        grow with the rows, in powers of four, as far as the budget allows.
        """
        most = _power_below(min(self.scratch * chunks, _SCRATCH * self.monitor.memory) / each)
        if self.wide:
            most = min(_power_below(self.scratch / each), _power_of_four(rows / len(self.devices)))
        return min(most, self._batch_limit or most) * len(self.devices)

    def pace(self, each: float, pools: int = 1) -> Pace:
        """For rows that need `each` bytes of scratch, and have at most so many `pools`."""
        return (
            Pace(None, _power_of_four(pools))
            if self.wide
            else Pace(_power_below(self.scratch / each))
        )

    def share(self, arrays: Any) -> Any:
        """Copy a tree of arrays to every device once, rather than on every call."""
        everywhere = _everywhere(self._mesh)

        def place(array: np.ndarray) -> jax.Array:
            copies = [jax.device_put(array, device) for device in self.local]
            return jax.make_array_from_single_device_arrays(np.shape(array), everywhere, copies)

        with own_settings():
            if len(self.devices) == 1:
                return jax.device_put(arrays, everywhere)
            return jax.tree.map(place, arrays)

    def fetch(self, results: Any) -> Any:
        return jax.tree.map(np.asarray, results)

    def launch(
        self,
        kernel: Kernel,
        batch: Sequence[Any],
        *shared: Any,
        code: Code = "plain",
        donate: bool = False,
        **static: Any,
    ) -> Any:
        """`kernel(*batch, *shared, **static)`, with `batch` split among the devices.

        The results stay there. "hasty" code is for work so small that compiling takes longer.
        With `donate`, the result takes the place of the first argument.
        """
        self.monitor.tick()
        compiled = _compile(
            kernel, self._mesh, (len(batch), len(shared)), tuple(static.items()), (code, donate)
        )
        with own_settings():
            return compiled(*batch, *shared)

    def pages(
        self, run: Callable[[np.int32], Any], counts: jax.Array, page: int
    ) -> list[np.ndarray] | None:
        """Columns of which each device has so many rows. `run(skip)` gives one page from each."""
        counts, pages = self.fetch(counts), []
        skips = np.arange(0, counts.max(), page, dtype=np.int32)
        for skip, columns in zip(skips, [run(skip) for skip in skips]):
            real = (np.arange(page) < counts[:, None] - skip).ravel()
            pages.append([column[real] for column in self.fetch(columns)])
        return list(map(np.concatenate, zip(*pages))) or None

    def map(
        self,
        kernel: Kernel,
        batch: Sequence[Any],
        *shared: Any,
        each: float = 1,
        chunks: int = 1,
        size: int | None = None,
        **static: Any,
    ) -> Any:
        """`launch` for any number of rows, which need `each` bytes of scratch; fetched."""
        rows = len(jax.tree.leaves(batch)[0])
        size = size or self.batch(rows, each, chunks=chunks)
        queue, parts = collections.deque[Any](), []
        for first in range(0, max(rows, 1), size):
            piece = jax.tree.map(lambda array: pad(array[first : first + size], size), batch)  # noqa: B023
            queue.append(self.launch(kernel, piece, *shared, **static))
            if len(queue) == _IN_FLIGHT:
                parts.append(self.fetch(queue.popleft()))
        parts += map(self.fetch, queue)
        return jax.tree.map(lambda *columns: np.concatenate(columns)[:rows], *parts)


def pad(array: np.ndarray, rows: int) -> np.ndarray:
    if len(array) == rows:
        return array
    padded = np.zeros((rows, *array.shape[1:]), array.dtype)
    padded[: len(array)] = array
    return padded


def _power_below(count: float) -> int:
    return 1 << max(0, int(count).bit_length() - 1)


def _power_of_four(count: float) -> int:
    return 4 ** -(-(max(1, int(np.ceil(count))) - 1).bit_length() // 2)


def _everywhere(mesh: Mesh) -> Sharding:
    """No mesh if possible: then arrays from the host and from a kernel are of one type."""
    return (
        NamedSharding(mesh, PartitionSpec())
        if mesh.size > 1
        else SingleDeviceSharding(mesh.devices[0])
    )


@functools.lru_cache(maxsize=512)
def _compile(
    kernel: Kernel,
    mesh: Mesh,
    arity: tuple[int, int],
    static: tuple[tuple[str, Hashable], ...],
    how: tuple[Code, bool],
) -> Any:
    code, donate = how
    return jax.jit(
        _bind(kernel, mesh, arity, static),
        in_shardings=_everywhere(mesh),
        out_shardings=_everywhere(mesh),  # every host runs the same loop, so needs every result
        donate_argnums=(0,) * donate,
        compiler_options=_known_options(code, mesh.local_devices[0]),
    )


@functools.cache
def _known_options(code: Code, device: jax.Device) -> dict[str, Any]:
    """XLA renames its options from time to time, and none of these changes a result."""
    options: dict[str, Any] = {"cpu": _CPU_OPTIONS[code], "gpu": GPU_OPTIONS}.get(
        device.platform, {}
    )

    def probe(turns: jax.Array) -> Any:
        return lax.fori_loop(0, turns, lambda _, total: lax.optimization_barrier(total + 1), turns)

    try:
        with own_settings(), jax.default_device(device):
            jax.jit(probe, compiler_options=options).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options


@functools.lru_cache(maxsize=512)
def _bind(
    kernel: Kernel, mesh: Mesh, arity: tuple[int, int], static: tuple[tuple[str, Hashable], ...]
) -> Kernel:
    """One function for each kernel, so that it is traced once however it is compiled."""
    split, whole = PartitionSpec("batch"), PartitionSpec()
    function: Kernel = functools.partial(kernel, **dict(static))
    function.__name__ = kernel.__name__
    if arity[0] and mesh.size > 1:
        specs = (split,) * arity[0] + (whole,) * arity[1]
        function = jax.shard_map(
            function, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False
        )
    return function
