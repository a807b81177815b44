"""Local search: good partitions of a block, found quickly and with no promise."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from rps_jax._base import tuning
from rps_jax._base.arrays import as_keys
from rps_jax._runtime.devices import Devices
from rps_jax._search.enumeration.padding import Padding
from rps_jax._search.merges.stack import padding_for
from rps_jax._search.nodes import Merged, Nodes
from rps_jax._search.sampling.chains import Chains
from rps_jax._search.search import Search
from rps_jax._search.task import Block, Objective


class LocalSearch:
    def __init__(self, blocks: Sequence[Block], objective: Objective, devices: Devices) -> None:
        self.scoring, self._eta = objective.scoring, objective.eta
        self._surcharge = objective.for_one_of(len(blocks))
        self._blocks, self._devices, self._runs = blocks, devices, 0

    @functools.cached_property
    def padding(self) -> Padding:
        return padding_for(self._blocks)

    def improve(self, block: Block, search: Search, goes_on: Callable[[int], bool]) -> None:
        """Start from the best that `search` has seen, and give it what is found."""
        paths = np.zeros((1, block.columns[-1]), np.uint8)
        if seen := distinct(block, search.seen):
            quick = (len(block.profile_stats) == 1) | (
                block.counts(seen.path).sum(1) <= tuning.LOCAL_POOLS
            )
            paths = seen.path[quick][: tuning.STARTS] if quick.any() else paths
        pools = int(block.counts(paths).sum(1).max())
        chains = Chains(
            block,
            self.scoring,
            self._surcharge,
            self.padding,
            self._devices,
            max(pools, 6 * len(block.profile_stats)),
        )
        self._runs += 1
        if found := distinct(block, chains.search(paths, self._eta, goes_on, seed=self._runs)):
            search.warm_start(found)


def distinct(block: Block, batches: Sequence[Nodes]) -> Nodes | None:
    """Leaves from any source, each once, best first, and with paths that hold only their Σs."""
    if not (batches := [leaves for leaves in batches if len(leaves)]):
        return None
    kind: type[Nodes] = Merged if len(block.profile_stats) > 1 else Nodes
    width = block.columns[-1]
    columns = (
        {name: vars(b)[name] for name in kind.__dataclass_fields__} | {"path": b.path[:, :width]}
        for b in batches
    )
    leaves = kind.join([kind(**each) for each in columns])
    merges = [leaves.groups.view(np.uint8)] if isinstance(leaves, Merged) else []
    leaves = leaves[np.unique(as_keys(np.hstack([leaves.path, *merges])), return_index=True)[1]]
    return leaves[np.argsort(leaves.bound, kind="stable")]
