"""The clock, and the memory in use."""

import resource
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

Record = dict[str, Any]


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def warm(work: Callable[[], Any]) -> float:
    """The median of three to nine calls: one of them may compile an optimised kernel."""
    times: list[float] = []
    while len(times) < 3 or (len(times) < 9 and sum(times) < 2):
        times.append(timed(work)[0])
    return statistics.median(times)


def host_share(work: Callable[[], Any]) -> float:
    """This thread's time, over the time on the wall."""
    start = time.thread_time()
    seconds, _ = timed(work)
    return (time.thread_time() - start) / seconds


def peak() -> float:
    """GB of resident memory, Python and JAX included. Linux counts in KiB, macOS in bytes."""
    if (status := Path("/proc/self/status")).exists():  # getrusage would count the parent's too
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
