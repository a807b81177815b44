"""Exact Rashomon Partition Sets: every near-optimal way to pool a table's combinations."""

import lazy_loader as _lazy

__version__ = "0.1.0"

# Importing JAX takes seconds, so each name in __init__.pyi is loaded on first use (SPEC 1).
__getattr__, __dir__, _names = _lazy.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name not in ("datasets", "plot", "simulate")]
