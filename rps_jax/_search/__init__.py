"""The host's half of the engine: one frontier loop, the trees that it walks, and their product.

Scores here leave out the constant that no partition can change; `solve` adds it back.
"""

from rps_jax._search.journal import Journal
from rps_jax._search.merges.aligned import Alignment
from rps_jax._search.merges.chains import Chains
from rps_jax._search.merges.groups import touching
from rps_jax._search.merges.stack import padding_for
from rps_jax._search.nodes import Merged, Nodes, as_keys
from rps_jax._search.partial import Attempt, Stopped
from rps_jax._search.profile.box_table import slab_entries, table_bytes
from rps_jax._search.profile.planner import Planner, is_small
from rps_jax._search.solve import Solution, Solver
from rps_jax._search.task import Block, Objective, Scoring, Tally

__all__ = [
    "Alignment",
    "Attempt",
    "Block",
    "Chains",
    "Journal",
    "Merged",
    "Nodes",
    "Objective",
    "Planner",
    "Scoring",
    "Solution",
    "Solver",
    "Stopped",
    "Tally",
    "as_keys",
    "is_small",
    "padding_for",
    "slab_entries",
    "table_bytes",
    "touching",
]
