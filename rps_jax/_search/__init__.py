"""The host's half of the engine: one frontier loop, the trees that it walks, and their product.

Scores here leave out the constant that no partition can change; `solve` adds it back.
"""

from rps_jax._search.boxes.box_table import slab_entries, table_bytes
from rps_jax._search.boxes.kernels import boxes as box_kernels
from rps_jax._search.boxes.kernels import sweep
from rps_jax._search.checkpoint import Checkpoint
from rps_jax._search.enumeration.enumeration import Census, Enumeration, Ready
from rps_jax._search.enumeration.factors import Factor
from rps_jax._search.enumeration.factors import whole as whole_factors
from rps_jax._search.enumeration.tables import largest_cap
from rps_jax._search.enumeration.together import held_bytes, score_together
from rps_jax._search.merges.aligned import Alignment
from rps_jax._search.merges.groups import touching
from rps_jax._search.merges.stack import padding_for
from rps_jax._search.nodes import LEAF, Merged, Nodes
from rps_jax._search.partial import Attempt, Stopped
from rps_jax._search.planner import KERNELS, Planner, is_small
from rps_jax._search.sampling.chains import Chains
from rps_jax._search.solve import Solution, Solver
from rps_jax._search.task import Block, Objective, Scoring, SufficientStats

__all__ = [
    "KERNELS",
    "LEAF",
    "Alignment",
    "Attempt",
    "Block",
    "Census",
    "Chains",
    "Checkpoint",
    "Enumeration",
    "Factor",
    "Merged",
    "Nodes",
    "Objective",
    "Planner",
    "Ready",
    "Scoring",
    "Solution",
    "Solver",
    "Stopped",
    "SufficientStats",
    "box_kernels",
    "held_bytes",
    "is_small",
    "largest_cap",
    "padding_for",
    "score_together",
    "slab_entries",
    "sweep",
    "table_bytes",
    "touching",
    "whole_factors",
]
