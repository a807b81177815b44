"""Compile every kernel of the benchmark suite for an A100, with XLA's GPU compiler and no GPU.

This shows what compiles, and what it asks of the device. It does not show how fast it runs.
"""

import functools
import re
import sys
import warnings
from typing import Any
from unittest import mock

import jax
import numpy as np
import pandas as pd
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import rps_jax
from rps_jax import arrays
from rps_jax._base import tuning
from rps_jax._cli.benchmark import suite
from rps_jax._runtime import hardware
from rps_jax._runtime.devices import GPU_OPTIONS, Devices
from rps_jax._runtime.process import own_settings

MOST_SECONDS = 300  # for one search, so that one which has become hopeless fails
A100 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 49152,
    "shared_memory_per_block_optin": 166912,
    "shared_memory_per_core": 167936,
    "registers_per_core_limit": 65536,
    "registers_per_block_limit": 65536,
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65535,
    "block_dim_limit_z": 65535,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 80 * 10**9,
}


def largest_launches() -> dict[str, tuple[Any, Any, int]]:
    """Run the suite in batches shaped for a GPU. Gives each kernel's largest call, and count."""
    found: dict[str, tuple[Any, Any, int]] = {}
    launch = Devices.launch

    def size(arguments: Any) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(arguments))

    def record(self: Devices, kernel: Any, batch: Any, *shared: Any, **static: Any) -> Any:
        if static.get("code") == "uncompiled":
            return launch(self, kernel, batch, *shared, **static)
        shapes = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(np.shape(a), jax.numpy.result_type(a)), (*batch, *shared)
        )
        bound = functools.partial(
            kernel, **{k: v for k, v in static.items() if k not in ("code", "donate")}
        )
        name = f"{kernel.__module__.rpartition('.')[2]}.{kernel.__name__}"
        if axis := static.get("axis"):
            name += f", {'ordered' if axis.ordered else 'unordered'}{', long' * (axis.rows > 256)}"
        function, arguments, calls = found.get(name, (bound, shapes, 0))
        found[name] = (
            *((bound, shapes) if size(shapes) > size(arguments) else (function, arguments)),
            calls + 1,
        )
        return launch(self, kernel, batch, *shared, **static)

    Devices.launch = record  # type: ignore[method-assign]
    hardware.overrides.set(hardware.Overrides(wide=True))
    with own_settings(), warnings.catch_warnings(action="ignore"):
        for name, arguments in suite():
            arguments["time_limit"] = MOST_SECONDS
            rps = rps_jax.fit(**arguments)
            if name == "weak and long":  # only a far longer search calls on the dual ascent
                with mock.patch.multiple(tuning, ASCENT_STEP_WORK=-(2**40), ASCENT_STEPS=(1,)):
                    rps_jax.fit(**arguments)
            if name == "merged four":  # a stop at once calls on the chains
                rps_jax.fit(**arguments | {"time_limit": 1e-9}, partial=True)
            print(name, len(rps), file=sys.stderr)
        x = np.indices((4, 4, 4)).reshape(3, -1).T.repeat(10, axis=0)
        rps_jax.fit_many(x, np.random.default_rng(0).normal(size=(len(x), 64)))
    return found


def public_kernels() -> dict[str, tuple[Any, Any, int]]:
    """Each of `rps_jax.arrays`, mapped over a thousand outcomes."""
    levels = (5, 5, 4, 4)
    x = np.indices(levels).reshape(4, -1).T.repeat(10, axis=0)
    readings = {
        "tabulate": lambda cells, bits: cells,
        "pools": lambda cells, bits: (arrays.pools(bits, levels), arrays.n_pools(bits, levels)),
        "loss": arrays.loss,
        "bound": lambda cells, bits: arrays.bound(cells, bits, bits[::-1], 0.01),
        "losses": lambda cells, bits: arrays.losses(cells),
        "posterior": lambda cells, bits: arrays.posterior(cells, 0.01, 400.0),
    }

    def mapped(read: Any) -> Any:
        return jax.vmap(lambda y, bits: read(arrays.tabulate(x, y, levels), bits), (0, None))

    shapes = jax.ShapeDtypeStruct((1000, len(x)), "f4"), jax.ShapeDtypeStruct((256, 14), bool)
    return {f"arrays.{name}": (mapped(read), shapes, 1) for name, read in readings.items()}


def main() -> None:
    details = " ".join(f"{key}: {value}" for key, value in A100.items())
    target = f"gpu_device_info {{ cuda_compute_capability {{ major: 8 minor: 0 }} {details} }} "
    target += 'platform_name: "CUDA" device_description_str: "A100"'
    devices = topologies.get_topology_desc(
        platform="cuda", target_config=target, topology="1x1x1"
    ).devices
    there, rows = NamedSharding(Mesh(np.array(devices), ("batch",)), PartitionSpec()), []
    for name, (function, arguments, calls) in sorted(
        (largest_launches() | public_kernels()).items()
    ):
        with own_settings():
            compiled = (
                jax.jit(function, in_shardings=there, out_shardings=there)
                .lower(*arguments)
                .compile(GPU_OPTIONS)
            )
        text = compiled.as_text()
        waits = sum(
            "known_trip_count" not in line for line in text.splitlines() if " while(" in line
        )
        kernels = len(re.findall(r" (?:fusion|custom-call)\(", text))
        rows.append(
            (name, calls, kernels, compiled.memory_analysis().temp_size_in_bytes / 1e6, waits)
        )
    columns = ["kernel", "calls", "GPU launches in its code", "scratch, MB", "loops that wait"]
    table = pd.DataFrame(rows, columns=columns)
    print(table.to_string(index=False, float_format="{:.1f}".format))
    if table["loops that wait"].any():
        sys.exit("Some kernel has a loop that waits for the host at every turn.")


if __name__ == "__main__":
    main()
