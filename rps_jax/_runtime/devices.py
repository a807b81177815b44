"""Running kernels on a mesh of devices, in batches whose size suits the device and the budget."""

import collections
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Literal

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding

from rps_jax._base import tuning
from rps_jax._base.arrays import power_of_four
from rps_jax._kernels.loops import Chunking, page_under
from rps_jax._runtime.monitor import Monitor
from rps_jax._runtime.process import host_device, own_settings

WITH_FLOAT64 = ("cpu", "gpu", "cuda", "rocm")
Code = Literal["uncompiled", "plain", "unoptimised", "scattering", "barriers", "summing"]

# XLA's older code generator for CPUs compiles in half the time. Its newer one is faster at
# scattering, and at adding in place. Unoptimised code compiles in half the time again.
_NEWER = {"xla_cpu_experimental_ynn_fusion_type": ""}
_OLDER = _NEWER | {"xla_cpu_use_fusion_emitters": False}
# XLA drops the barriers that keep a slow step out of a vectorised loop, since its pass for small
# loops cannot compile them. Without that pass a scatter crawls, so this is only for other kernels.
_BARRIERS = {"xla_disable_hlo_passes": "cse_barrier_expander,small-while-loop-hoisting"}
_CPU_OPTIONS: dict[Code, dict[str, Any]] = {
    "plain": _OLDER,
    "unoptimised": _OLDER | {"xla_backend_optimization_level": 0},
    "scattering": _NEWER,
    "barriers": _OLDER | _BARRIERS,
    "summing": _NEWER | _BARRIERS | {"xla_cpu_enable_fast_min_max": True},  # minima may drop a NaN
}

GPU_OPTIONS = {"xla_gpu_enable_triton_gemm": False}  # it fails on some thin products in float64

_unknown_options: set[str] = set()  # XLA drops options from time to time; none changes a result
_spent: dict[Hashable, float] = {}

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
        float32: "Devices | None" = None,
    ) -> None:
        self._float32 = float32
        self.devices = tuple(devices)
        self.monitor = monitor or Monitor()
        self.dtype = dtype
        # Whether to shape work for an accelerator, and not for a cache.
        self.wide = self.devices[0].platform != "cpu" if wide is None else wide
        self._batch_limit = batch_limit
        self._mesh = _mesh(self.devices)

    @property
    def local(self) -> list[jax.Device]:
        return list(self._mesh.local_devices)

    @property
    def for_pruning(self) -> "Devices":
        """Where bounds from large tables are worked out: perhaps elsewhere, in float32."""
        return self._float32 or self

    @property
    def scratch(self) -> int:
        """The bytes that a kernel should work on at a time."""
        allowed = min(tuning.SCRATCH_SHARE * self.monitor.memory, tuning.MOST_SCRATCH)
        return int(allowed if self.wide else min(allowed, tuning.CACHE))

    def batch(self, rows: int, each: float, *, chunks: int = 1) -> int:
        """The size of a launch for so many rows that need `each` bytes of scratch.

        Every size compiles anew. A CPU has one, of so many cache-sized `chunks`. An accelerator's
        grow with the rows, in powers of four, as far as the budget allows.
        """
        most = _power_below(
            min(self.scratch * chunks, tuning.SCRATCH_SHARE * self.monitor.memory) / each
        )
        if self.wide:
            most = min(_power_below(self.scratch / each), power_of_four(rows / len(self.devices)))
        return min(most, self._batch_limit or most) * len(self.devices)

    def chunking(self, each: float, pools: int = 1) -> Chunking:
        """For rows that need `each` bytes of scratch, and have at most so many `pools`."""
        return (
            Chunking(None, power_of_four(pools))
            if self.wide
            else Chunking(_power_below(self.scratch / each))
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

        The results stay there. With `donate`, the result takes the place of the first argument.
        """
        self.monitor.tick()
        if code == "uncompiled":
            return kernel(*batch, *shared, **static)
        arity, platform = (len(batch), len(shared)), self.devices[0].platform
        wanted = {"cpu": _CPU_OPTIONS[code], "gpu": GPU_OPTIONS}.get(platform, {})
        while True:
            options = tuple(item for item in wanted.items() if item[0] not in _unknown_options)
            compiled, shapes = _compile(
                kernel, self._mesh, arity, tuple(static.items()), options, donate
            )
            shape = tuple(getattr(leaf, "shape", ()) for leaf in jax.tree.leaves((batch, shared)))
            try:
                with own_settings(), self.monitor.launching(compiles=shape not in shapes):
                    results = compiled(*batch, *shared)
                shapes.add(shape)
                return results
            except jax.errors.JaxRuntimeError as error:
                if not (unknown := {name for name, _ in options if name in str(error)}):
                    raise
                _unknown_options.update(unknown)

    def under(self, bounds: jax.Array, rows: int, limit: float) -> tuple[np.ndarray, ...]:
        """The row, column and value of each finite entry of `bounds[:rows]` up to `limit`.

        Only those leave an accelerator. A CPU's arrays are already the host's.
        """
        highest = bounds.dtype.type(min(limit, np.finfo(bounds.dtype).max))
        if self.wide:
            run = functools.partial(
                self.launch, page_under, (), bounds, np.int32(rows), highest, page=tuning.PAGE
            )
            pages = [self.fetch(run(np.int32(0)))]
            count = int(pages[0][2])
            pages += self.fetch(
                [run(np.int32(at)) for at in range(tuning.PAGE, count, tuning.PAGE)]
            )
            values, places = (np.concatenate([page[at] for page in pages])[:count] for at in (0, 1))
        else:
            values = np.asarray(bounds)[:rows].ravel()
            values = values[places := np.flatnonzero(values <= highest)]
        return *np.divmod(places, bounds.shape[1]), values.astype(float)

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
            if len(queue) == tuning.IN_FLIGHT:
                parts.append(self.fetch(queue.popleft()))
        parts += map(self.fetch, queue)
        return jax.tree.map(lambda *columns: np.concatenate(columns)[:rows], *parts)


@functools.cache
def host() -> Devices:
    """Where a finished set is read: this process's CPU, whatever devices found it."""
    return Devices(host_device())


def is_repaid(shape: Hashable, share: float = 0.0) -> bool:
    """Whether this process has spent as long on a `shape` as optimising its kernels would take.

    This adds a `share` of that. It counts work and not time, so that all hosts agree.
    """
    if len(_spent) > tuning.REMEMBERED_SHAPES:
        _spent.clear()
    _spent[shape] = _spent.get(shape, 0.0) + share
    return _spent[shape] - share >= 1


def pad(array: np.ndarray, rows: int) -> np.ndarray:
    if len(array) == rows:
        return array
    padded = np.zeros((rows, *array.shape[1:]), array.dtype)
    padded[: len(array)] = array
    return padded


def _power_below(count: float) -> int:
    return 1 << max(0, int(count).bit_length() - 1)


@functools.cache
def _mesh(devices: tuple[jax.Device, ...]) -> Mesh:
    return Mesh(np.array(devices), ("batch",))


@functools.cache
def _everywhere(mesh: Mesh) -> Sharding:
    """No mesh if possible: then arrays from the host and from a kernel are of one type."""
    if mesh.size > 1:
        return NamedSharding(mesh, PartitionSpec())
    with own_settings():  # its class has different names in different versions of JAX
        return jax.device_put(np.int32(0), mesh.devices[0]).sharding


@functools.lru_cache(maxsize=512)
def _compile(
    kernel: Kernel,
    mesh: Mesh,
    arity: tuple[int, int],
    static: tuple[tuple[str, Hashable], ...],
    options: tuple[tuple[str, Hashable], ...],
    donate: bool,
) -> tuple[Kernel, set[Hashable]]:
    """Also a place to note the shapes for which it has been compiled."""
    compiled = jax.jit(
        _bind(kernel, mesh, arity, static),
        in_shardings=_everywhere(mesh),
        out_shardings=_everywhere(mesh),  # every host runs the same loop, so needs every result
        donate_argnums=(0,) * donate,
        compiler_options=dict(options),
    )
    return compiled, set()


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
