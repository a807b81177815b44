"""Pictures of a set, on matplotlib. Each function returns what it drew on, and never shows it."""

from rps_jax._base import checks

checks.require("matplotlib", "plot")

from rps_jax.plot._checks import importance, outcomes, overlap  # noqa: E402
from rps_jax.plot._curves import contrast, lines, thresholds  # noqa: E402
from rps_jax.plot._estimates import estimates  # noqa: E402
from rps_jax.plot._forest import forest, subgroups  # noqa: E402
from rps_jax.plot._hasse import hasse  # noqa: E402
from rps_jax.plot._heatmaps import confidence, pairs, pools, splits  # noqa: E402
from rps_jax.plot._search import frontier, path  # noqa: E402
from rps_jax.plot._survival import survival  # noqa: E402

__all__ = [
    "confidence",
    "contrast",
    "estimates",
    "forest",
    "frontier",
    "hasse",
    "importance",
    "lines",
    "outcomes",
    "overlap",
    "pairs",
    "path",
    "pools",
    "splits",
    "subgroups",
    "survival",
    "thresholds",
]
