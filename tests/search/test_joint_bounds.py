"""Joint bounds, bands and multipliers together, along axes that take several steps."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from studies import pruning_in

from rps_jax._base import tuning
from rps_jax._geometry.axis import Axis
from rps_jax._geometry.grid import Grid
from rps_jax._kernels.scoring import Price
from rps_jax._models.gaussian import SquaredError
from rps_jax._runtime.devices import Devices
from rps_jax._runtime.process import host_device, own_settings
from rps_jax._search import Nodes, Scoring, SufficientStats
from rps_jax._search.boxes import box_table
from rps_jax._search.boxes.box_table import BoxTable
from rps_jax._search.boxes.box_tree import BoxTree
from rps_jax._search.nodes import LEAF
from rps_jax._search.solutions import Goal, Solutions

slow = functools.partial(pytest.param, marks=pytest.mark.slow)
PENALTY = 0.7


def sparse_stats(shape, seed):
    """The long axis may be anywhere. Whole numbers make ties, and a negative size is unordered."""
    random, grid = np.random.default_rng(seed), Grid(tuple(Axis(abs(n), n > 0) for n in shape))
    cells = np.argwhere(random.random(grid.shape) < 0.7)
    totals = random.integers([1, -3], [4, 4], (len(cells), 2)).astype(float)
    totals *= 1 + seed % 2 * cells.sum(1, keepdims=True) // 3  # which turns a long axis round
    return SufficientStats(grid, cells, totals)


def scores_by_definition(stats, paths):
    cuts, (weights, sums) = stats.grid.unpack(paths), stats.totals.T
    scores = PENALTY * stats.grid.pools(cuts)
    for index, pool in enumerate(stats.grid.labels(cuts, stats.cells)):
        means = np.bincount(pool, sums)[pool] / np.bincount(pool, weights)[pool]
        scores[index] -= sums @ means
    return scores


def slacks(table, stats, stage):
    """For each depth, with nothing pruned: each node's best score less its bound."""
    tree = BoxTree(table, stage)
    solutions = Solutions(Goal(slack=np.inf), 1, table.devices.monitor)
    levels = [tree.roots(solutions)]
    while (nodes := levels[-1]).depth[0] != LEAF:
        width = tree.width(nodes, solutions)
        parts = (nodes[first : first + width] for first in range(0, len(nodes), width))
        levels.append(Nodes.join([tree.expand(part, solutions) for part in parts]))
    leaves = levels[-1]
    assert len(set(leaves.keys)) == len(leaves) == stats.grid.sigmas
    scores = scores_by_definition(stats, leaves.path)
    np.testing.assert_allclose(leaves.bound, scores, atol=1e-11)
    found = []
    for nodes in levels[:-1]:
        decided = np.bitwise_or.reduce(nodes.path)
        best = {}
        for key, score in zip(map(bytes, leaves.path & decided), scores):
            best[key] = min(score, best.get(key, np.inf))
        found.append([best[bytes(path)] for path in nodes.path] - nodes.bound)
    return np.concatenate(found)


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [
        ((10, 2, 3), np.float64),
        slow((10, 2, 3), np.float32),
        slow((10, 3), np.float32),
        slow((3, 10, 2), np.float64),
        slow((10, 2, 2, 2), np.float64),
        slow((3, 10, 2, 2), np.float64),
        slow((-3, 2, -4), np.float64),
    ],
    ids=str,
)
def test_each_improvement_is_a_bound(shape, dtype):
    scoring = Scoring(SquaredError(), Price(1.0, PENALTY, 0.0), 1)
    for seed in range(2):
        with own_settings():
            stats = sparse_stats(shape, seed)
            table = BoxTable.of(stats, scoring, pruning_in(dtype))
            shared, apart = slacks(table, stats, 0), slacks(table, stats, 1)
            jointly = slacks(table := table.joined(), stats, 2)
            charged = slacks(table.tightened(PENALTY, 4), stats, 3)
        assert min(shared.min(), apart.min(), jointly.min(), charged.min()) > -1e-11
        assert jointly.mean() < apart.mean()


class Overflowing(SquaredError):
    def loss(self, totals):
        return jnp.where(totals[0] == 2, jnp.inf, super().loss(totals))


@pytest.mark.parametrize("stored", [True, False])
def test_an_infinite_loss_is_refused_even_if_no_good_partition_has_it(stored, monkeypatch):
    monkeypatch.setattr(tuning, "UNCOMPILED_SUMS", 100 * stored)
    grid = Grid((Axis(2), Axis(3)))
    stats = SufficientStats(grid, np.argwhere(np.ones(grid.shape)), np.ones((6, 2)))
    with pytest.raises(ValueError, match="NaN or infinite"):
        BoxTable.of(
            stats, Scoring(Overflowing(), Price(1.0, PENALTY, 0.0), 1), Devices(host_device())
        )


@pytest.mark.parametrize("shape", [(3, 2, 7), slow((3, 2, 10))], ids=str)
def test_a_band_of_short_intervals_is_a_bound(shape, monkeypatch):
    monkeypatch.setattr(tuning, "BANDS", (2,))
    monkeypatch.setattr(tuning, "JOINT_ENTRIES", 1000)
    monkeypatch.setattr(tuning, "QUICK_STREAM", 0)
    monkeypatch.setattr(tuning, "STREAMED", 150)
    monkeypatch.setattr(box_table, "table_bytes", lambda *_, stored: 1e12 if stored else 0)
    scoring = Scoring(SquaredError(), Price(1.0, PENALTY, 0.0), 1)
    for seed in range(4):
        with own_settings():
            stats, devices = sparse_stats(shape, seed), Devices(host_device())
            devices.monitor.memory = 1e9
            table = BoxTable.of(stats, scoring, devices)
            table = table.joined()
            assert table.stored is None
            assert table.joint.band.longest == 2
            assert slacks(table, stats, 2).min() > -1e-11
            assert slacks(table.tightened(PENALTY, 4), stats, 3).min() > -1e-11
