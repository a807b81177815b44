"""The clock, the counters, the memory budget and the progress bar of one search."""

import contextlib
import dataclasses
import itertools
import math
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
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
    # The parts of `seconds`, which sets of formats 1 to 3 lack.
    compile_seconds: float = math.nan
    device_seconds: float = math.nan
    host_seconds: float = math.nan
    steps: tuple[tuple[Any, ...], ...] = dataclasses.field(default=(), repr=False)

    @property
    def trace(self) -> pd.DataFrame:
        """A row for each step of the frontier. Its sums are `visited` and `pruned`."""
        whole = ("", "+".join(self.kernels), 0, self.visited, self.pruned, self.seconds)
        return pd.DataFrame(list(self.steps or [whole]), columns=list(vars(Step("", "", 0))))


@dataclasses.dataclass
class Step:
    block: str
    kernel: str
    depth: int  # steps from the root
    width: int = 0  # candidates that it bounded or scored
    pruned: int = 0  # of those, then or later
    seconds: float = 0.0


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
        self.visited = 0
        self._steps: list[Step] = []
        self._open: list[Step] = []  # those under way: one step may run a whole search
        self._compiling, self._launching, self._thread = 0.0, 0.0, time.thread_time()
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
            self._bar = self._bar if self._bar is not None else _progress_bar("Searching", " nodes")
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

    @property
    def kernels(self) -> set[str]:
        return {step.kernel for step in self._steps}

    @contextlib.contextmanager
    def step(self, kernel: str, depth: int) -> Iterator[Step]:
        """Counts and times one step of a frontier, apart from any steps within it."""
        self._steps.append(step := Step(self.task, kernel, depth))
        self._open.append(step)
        started = time.perf_counter()
        try:
            yield step
        finally:
            self._open.pop()
            step.seconds += (seconds := time.perf_counter() - started)
            for outer in self._open[-1:]:
                outer.seconds -= seconds

    def count(self, nodes: int, pruned: int = 0) -> None:
        """Nodes that the step under way has bounded or scored."""
        self.visited += nodes
        for step in self._open[-1:]:
            step.width, step.pruned = step.width + nodes, step.pruned + pruned

    def discard(self, nodes: int) -> None:
        """Count nodes that were ruled out before they were ever built."""
        self.count(max(nodes, 0), max(nodes, 0))

    @contextlib.contextmanager
    def launching(self, *, compiles: bool) -> Iterator[None]:
        """This thread's time within a launch is the compiler's or the device's."""
        started, thread = time.perf_counter(), time.thread_time()
        try:
            yield
        finally:
            self._launching += time.thread_time() - thread
            self._compiling += compiles * (time.perf_counter() - started)

    def stats(self, devices: Sequence[object]) -> Stats:
        """The host's time is this thread's own. Whenever it waits, it waits for a device."""
        seconds, steps = self.seconds, self._steps
        compiling = min(self._compiling, seconds)
        host = min(max(time.thread_time() - self._thread - self._launching, 0), seconds - compiling)
        return Stats(
            sum(step.width for step in steps),
            sum(step.pruned for step in steps),
            seconds,
            tuple(sorted(self.kernels)),
            tuple(map(str, devices)),
            compiling,
            seconds - compiling - host,
            host,
            tuple(tuple(vars(step).values()) for step in steps),
        )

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


@contextlib.contextmanager
def counting(total: int, unit: str, progress: bool | None) -> Iterator[Callable[[], None]]:
    """One progress bar for many searches. Call what it gives after each."""
    due, done = time.perf_counter() + _quiet_for(progress), itertools.count(1)
    bars: list[Any] = []

    def advance() -> None:
        count = next(done)
        if not bars and time.perf_counter() >= due:
            bars.append(_progress_bar("Fitting", unit, total))
        for bar in bars:
            bar.update(count - bar.n)

    try:
        yield advance
    finally:
        for bar in bars:
            bar.close()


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


def _progress_bar(task: str, unit: str, total: int | None = None) -> Any:
    with warnings.catch_warnings():  # a notebook without widgets gets a text bar, which is fine
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm.auto import tqdm
    return tqdm(desc=task, unit=unit, total=total, unit_scale=not total, leave=False)
