"""Keeping compiled kernels between runs. Only the command may change JAX's settings."""

import contextlib
import os
import re
import warnings
from pathlib import Path
from typing import Any

import jax

_UNREADABLE = r"Error reading persistent compilation cache entry for '([\w.<>-]+)'"


def enable() -> None:
    """Compiling is most of a small fit."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        with contextlib.suppress(OSError, RuntimeError):  # no home, or a read-only one
            home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
            (folder := home / "rps-jax" / "jax").mkdir(parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
            _heal(folder)


def _heal(folder: Path) -> None:
    """JAX warns of a torn entry, and compiles again, but never writes over it."""
    show = warnings.showwarning

    def remove_or_show(message: Warning | str, *details: Any, **more: Any) -> None:
        if not (torn := re.match(_UNREADABLE, str(message))):
            return show(message, *details, **more)
        for entry in folder.glob(f"{torn[1]}-*"):
            with contextlib.suppress(OSError):
                entry.unlink()

    warnings.filterwarnings("always", _UNREADABLE)
    warnings.showwarning = remove_or_show
