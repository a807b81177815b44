"""`discover`: choosing `fit`'s arguments from the raw columns, as an experienced analyst would."""

from rps_jax._discover.discover import discover

__all__ = ["discover"]
