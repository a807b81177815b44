"""Checks on single arguments, with errors in the user's terms."""

import contextlib
import contextvars
import difflib
import functools
import importlib
import inspect
import math
import numbers
import os
import warnings
from collections.abc import Hashable, Iterable, Iterator
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

_held = contextvars.ContextVar["list[Notice] | None"]("held", default=None)
_PLUMBING = (contextlib.__file__, functools.__file__)


def number(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
) -> float:
    """A real number within the limits; finite unless `at_most` is infinite."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name}= must be a number, not {value!r}.")
    value = float(value)
    limits = [
        (above, "above", above is None or value > above),
        (at_least, "at least", at_least is None or value >= at_least),
        (below, "below", below is None or value < below),
        (at_most, "at most", at_most is None or value <= at_most),
    ]
    if not (math.isfinite(value) or value == at_most) or not all(met for *_, met in limits):
        rules = [f" {words} {at:g}" for at, words, _ in limits if at is not None and at < math.inf]
        raise ValueError(f"{name}= must be a finite number{' and'.join(rules)}, not {value:g}.")
    return value


def count(name: str, value: Any, at_least: int = 1) -> int:
    """A whole number; 1e6 will do."""
    checked = number(name, value, at_least=at_least)
    if not checked.is_integer():
        raise ValueError(f"{name}= must be a whole number, not {checked:g}.")
    return int(checked)


def names(name: str, value: Any) -> list[Hashable]:
    """One column name, or several."""
    if value is None:
        return []
    if isinstance(value, str | bytes) or not isinstance(value, Iterable):
        return [value]
    listed = list(value)
    if not all(isinstance(item, Hashable) for item in listed):
        raise TypeError(f"{name}= must list column names, not {value!r}.")
    return listed


def suggestion(word: object, known: Iterable[object]) -> str:
    """' Did you mean …?', or nothing if no known word is near."""
    spellings = {str(item).casefold(): item for item in known}
    near = difflib.get_close_matches(str(word).casefold(), spellings, n=1)
    return f" Did you mean {show(spellings[near[0]])}?" if near else ""


def show(value: object) -> str:
    if isinstance(value, np.generic) and not isinstance(value, np.datetime64):
        value = value.item()
    return repr(value) if isinstance(value, str) else str(value)


def listing(values: Iterable[object], most: int = 12) -> str:
    shown = [show(value) for value in values]
    more = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


class Notice(NamedTuple):
    message: str
    lasting: bool  # whether it could change the conclusion, so that a set must remember it
    is_quiet: bool = False


def warn(message: str, *, lasting: bool = False) -> None:
    """A warning that points at the user's line, however deep in the package it arose."""
    if (held := _held.get()) is not None:
        held.append(Notice(message, lasting))
        return
    package, frame, level = os.path.dirname(os.path.dirname(__file__)), inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith((package + os.sep, *_PLUMBING)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def note(message: str) -> None:
    """A guess that is usually right. It gives no warning, but is among the set's caveats."""
    if (held := _held.get()) is not None:
        held.append(Notice(message, lasting=True, is_quiet=True))


@contextlib.contextmanager
def holding(*, passes_on: bool = False) -> Iterator[list[Notice]]:
    """Collects the package's warnings. If it `passes_on`, it gives each once at the end."""
    token = _held.set(held := list[Notice]())
    try:
        yield held
    finally:
        _held.reset(token)
        repeat(held if passes_on else ())


def repeat(notices: Iterable[Notice]) -> None:
    for message, lasting, is_quiet in dict.fromkeys(notices):
        note(message) if is_quiet else warn(message, lasting=lasting)


def require(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which comes with the extra '{extra}' of "
            f'rps-jax. In the rps-jax folder, run: pip install ".[{extra}]"'
        ) from error
