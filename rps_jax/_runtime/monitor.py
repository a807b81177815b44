"""The clock, the counters, the memory budget and the progress bar of one search."""

import dataclasses
import math
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.experimental import multihost_utils

from rps_jax._base import tuning
from rps_jax._base.errors import OutOfMemory


@dataclasses.dataclass(frozen=True)
class Stats:
    """What a search did. Its fields are part of the format of saved sets."""

    visited: int  # nodes that were given a bound or a score
    pruned: int
    seconds: float
    kernels: tuple[str, ...]
    devices: tuple[str, ...]


class OutOfTime(Exception):
    """Unwinds the search."""


class Monitor:
    def __init__(
        self,
        *,
        memory: float = math.inf,
        time_limit: float | None = None,
        progress: bool | None = False,
        many_hosts: bool = False,
        started: float | None = None,
    ) -> None:
        self.memory = memory
        self.visited = self.pruned = 0
        self.kernels: set[str] = set()
        self.task = "the search"  # in the user's terms, for errors
        self.describe: Callable[[], str] = str  # for the progress bar
        self._started = time.perf_counter() if started is None else started
        self.time_limit = time_limit or math.inf
        if many_hosts:
            self.time_limit = float(_of_all_hosts(self.time_limit).min())
        self._agreed, self._readings, self._stride = 0.0, 0, 1
        self._many_hosts = many_hosts
        self._quiet_for = _quiet_for(progress)
        self._bar: Any = None
        self._described = -math.inf

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    def tick(self) -> None:
        """Called between kernels: shows progress, and stops the search when its time is up."""
        if (seconds := self.seconds) >= max(self._quiet_for, self._described + 0.2):
            self._bar = self._bar if self._bar is not None else _progress_bar()
            self._described = seconds
            self._bar.set_postfix_str(self.describe(), refresh=False)
            self._bar.update(self.visited - self._bar.n)
        if self.time_limit < math.inf and self.has_passed(self.time_limit):
            raise OutOfTime

    def has_passed(self, seconds: float) -> bool:
        """On any host: one that stopped alone would leave the others waiting.

        Hosts compare clocks only at every so many readings, since that makes each wait for all.
        """
        if not self._many_hosts:
            return self.seconds > seconds
        self._readings += 1
        if self._readings >= self._stride:
            latest = float(_of_all_hosts(self.seconds).max())
            soon = latest - self._agreed < tuning.HOSTS_APART
            self._stride = min(2 * self._stride, tuning.MOST_READINGS) if soon else 1
            self._agreed, self._readings = latest, 0
        return self._agreed > seconds

    @property
    def agreed_seconds(self) -> float:
        """The latest of all the hosts' clocks, for any choice that changes what is launched."""
        return float(_of_all_hosts(self.seconds).max()) if self._many_hosts else self.seconds

    def lift_limits(self) -> str:
        """For the little work that follows a stop. Returns the task that was stopped."""
        self.time_limit = math.inf
        self.memory = max(self.memory, tuning.PARTIAL_BYTES)
        return self.task

    def discard(self, nodes: int) -> None:
        """Count nodes that were ruled out before they were ever built."""
        self.visited += nodes
        self.pruned += nodes

    def reserve(self, size: float) -> None:
        """Refuse to go on if `size` bytes would pass the budget."""
        if size >= self.memory:
            raise OutOfMemory(
                f"The memory budget of {self.memory / 1e9:.3g} GB is too small for {self.task}. "
                "Ask for fewer partitions with top= or a tighter threshold, use fewer levels "
                "(bins=) or fewer controls in pool_across=, set max_features=, or raise memory=."
            )

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def _of_all_hosts(seconds: float) -> np.ndarray:
    return np.asarray(multihost_utils.process_allgather(np.float32(seconds)))


def _quiet_for(progress: bool | None) -> float:
    try:
        watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    except (AttributeError, ValueError):  # there is no such stream, or it is closed
        watched = False
        progress = (
            progress and hasattr(sys.stderr, "write") and not getattr(sys.stderr, "closed", 0)
        )
    if progress is None and watched:
        return tuning.QUIET_SECONDS
    return 0.0 if progress else math.inf


def _progress_bar() -> Any:
    with warnings.catch_warnings():  # a notebook without widgets gets a text bar, which is fine
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm.auto import tqdm
    return tqdm(desc="Searching", unit=" nodes", unit_scale=True, leave=False)
