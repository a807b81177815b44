"""Tiling one axis with its pieces.

A *recursion* gives the cost of the best tiling, or a soft minimum over all: `whole`, and `to_go`
from each state; `piece_multipliers` turns multipliers on bits into charges on pieces. A *walk*
decides a row of Σ in `steps`, each with so many `choices`: `options` bounds them, and `extend`
makes one; `chances` says which pieces it would favour. The modules here share those names.
"""

from types import ModuleType

from rps_jax._base import tuning
from rps_jax._geometry.axis import Axis
from rps_jax._kernels.axes import intervals, listed, subsets


def recursion(axis: Axis) -> ModuleType:
    return intervals if axis.ordered else subsets


def walk(axis: Axis) -> ModuleType:
    return listed if axis.rows <= tuning.LISTED_ROWS else recursion(axis)
