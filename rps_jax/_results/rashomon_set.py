"""Pickles of a set name this module and its one function, so both must stay."""

from typing import Any

import rps_jax
from rps_jax._results import storage


def _from_bytes(content: bytes, model: Any) -> Any:
    return rps_jax.RashomonSet(*storage.from_bytes(content, model))
