"""From the arguments about devices, precision, memory and time to somewhere to run."""

import contextvars
import dataclasses
import functools
import numbers
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from rps_jax._base import checks
from rps_jax._runtime.devices import WITH_FLOAT64, Devices
from rps_jax._runtime.monitor import Monitor
from rps_jax._runtime.process import host_device, local_devices

DEFAULT_MEMORY = 2.0  # GB


@dataclasses.dataclass(frozen=True)
class Overrides:
    """Choices that cannot change a result. Tests and benchmarks set them to show as much."""

    kernel: str | None = None
    batch_limit: int | None = None
    wide: bool | None = None  # whether to shape batches for an accelerator


overrides = contextvars.ContextVar("overrides", default=Overrides())  # noqa: B039


def choose(
    *,
    devices: Any = None,
    precision: Any = None,
    memory: Any = DEFAULT_MEMORY,
    time_limit: Any = None,
    progress: Any = None,
) -> Devices:
    chosen = _devices(devices)
    if precision is None:
        precision = "float64" if chosen[0].platform in WITH_FLOAT64 else "float32"
    if precision not in ("float32", "float64"):
        raise ValueError(f"precision= must be 'float32' or 'float64', not {precision!r}.")
    if progress not in (None, True, False):
        raise TypeError(f"progress= must be True, False or None, not {progress!r}.")
    if time_limit is not None:
        time_limit = checks.number("time_limit", time_limit, above=0, at_most=np.inf)
    monitor = Monitor(
        memory=_budget(1e9 * checks.number("memory", memory, above=0), chosen),
        time_limit=time_limit,
        progress=progress,
        many_hosts=len({device.process_index for device in chosen}) > 1,
    )
    forced = overrides.get()
    shaped = functools.partial(Devices, monitor=monitor, batch_limit=forced.batch_limit)
    if precision == "float64":
        return shaped(chosen, wide=forced.wide)
    float32 = shaped(chosen, dtype=np.float32, wide=forced.wide)
    if chosen[0].platform in WITH_FLOAT64:
        return shaped(chosen, wide=forced.wide, float32=float32)
    return shaped(host_device(), float32=float32)


def _budget(wanted: float, devices: list[jax.Device]) -> float:
    """In bytes. Every device holds a whole copy of the tables, so the smallest sets the limit."""
    here = (d for d in devices if d.process_index == jax.process_index())
    least = min((d.memory_stats() or {}).get("bytes_limit", np.inf) for d in [*here] or devices)
    if wanted > least:
        checks.warn(
            f"memory= is {wanted / 1e9:.3g} GB, but JAX may use only {least / 1e9:.3g} GB of the "
            "device, so that is the budget."
        )
    return float(min(wanted, least))


def _devices(devices: Any) -> list[jax.Device]:
    if devices is None:
        default = jax.default_device.value
        return [default] if isinstance(default, jax.Device) else local_devices(default)[:1]
    if isinstance(devices, str) and devices == "all":
        return jax.devices(local_devices()[0].platform)
    if isinstance(devices, numbers.Real):
        local, count = local_devices(), checks.count("devices", devices)
        if count > len(local):
            raise ValueError(f"devices= asks for {count}, but JAX sees only {len(local)} here.")
        return local[:count]
    listed = list(devices) if isinstance(devices, Iterable) else [devices]
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise TypeError(
            f"devices= must be a number, 'all', or devices from jax.devices(), not {devices!r}."
        )
    if len(set(listed)) < len(listed) or len({device.platform for device in listed}) > 1:
        raise ValueError("devices= must list different devices, all of one kind.")
    return listed
