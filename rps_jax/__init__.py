"""Exact Rashomon Partition Sets: every near-optimal way to pool a table's combinations."""

import importlib as _importlib
import os as _os
import sys as _sys
import typing as _typing

if _typing.TYPE_CHECKING:
    from rps_jax import datasets as datasets
    from rps_jax import plot as plot
    from rps_jax import simulate as simulate
    from rps_jax._compare import Comparison, compare_controls
    from rps_jax._fit import fit
    from rps_jax._models.custom import Model
    from rps_jax._results.partition import Partition
    from rps_jax._results.rashomon_set import RashomonSet, load
    from rps_jax._results.verdict import Verdict
    from rps_jax._theory import check_partition, count_partitions, pool_cap

__version__ = "0.1.0"
__all__ = [
    "Comparison",
    "Model",
    "Partition",
    "RashomonSet",
    "Verdict",
    "check_partition",
    "compare_controls",
    "count_partitions",
    "fit",
    "load",
    "pool_cap",
]

_HOMES = {
    "_compare": ("Comparison", "compare_controls"),
    "_fit": ("fit",),
    "_models.custom": ("Model",),
    "_results.partition": ("Partition",),
    "_results.rashomon_set": ("RashomonSet", "load"),
    "_results.verdict": ("Verdict",),
    "_theory": ("check_partition", "count_partitions", "pool_cap"),
}
_MODULES = ("datasets", "plot", "simulate")


def __getattr__(name: str) -> _typing.Any:
    if name in _MODULES:
        return _importlib.import_module(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(_importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_MODULES]


# Importing JAX takes seconds. A program pays for that here, but `rps-jax --help` need not.
if not _os.path.basename(_sys.argv[0] if _sys.argv else "").startswith("rps-jax"):
    globals().update({name: __getattr__(name) for name in __all__})
