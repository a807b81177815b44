"""The host's half of the engine: one frontier loop, the trees that it walks, and their product.

Scores here leave out the constant that no partition can change; `solve` adds it back.
"""

from rps_jax._search.merges.groups import touching
from rps_jax._search.merges.merge_tree import MergeNodes
from rps_jax._search.profile.planner import Planner, is_small
from rps_jax._search.profile.slabs import Slabs, table_bytes
from rps_jax._search.solve import Objective, Solution, Solver
from rps_jax._search.task import Block, Scoring, Tally

__all__ = [
    "Block",
    "MergeNodes",
    "Objective",
    "Planner",
    "Scoring",
    "Slabs",
    "Solution",
    "Solver",
    "Tally",
    "is_small",
    "table_bytes",
    "touching",
]
