"""No bound exceeds the best score below its node, and every kernel lowers for accelerators."""

import functools
import itertools

import jax
import numpy as np
import pytest
import studies
from brute import Study
from hypothesis import given
from hypothesis import strategies as st
from studies import FOURS, PAIRS, fit, table

from rps_jax._base.arrays import binary
from rps_jax._kernels import boxes, segments, sweep
from rps_jax._runtime.devices import Devices
from rps_jax._runtime.process import host_device
from rps_jax._search import frontier
from rps_jax._search.merges import groups, prices
from rps_jax._search.nodes import LEAF
from rps_jax._search.profile import box_table
from rps_jax._search.profile.padding import Padding
from rps_jax._search.profile.segment_tree import SegmentTree
from rps_jax._search.shortlist import Goal, Shortlist

SHAPE = (2, 3, 4)  # ascending, so that bits run in the order of the features
CASES = [("mean", "pools"), ("mean", "covariance"), ("bernoulli", "pools"), ("linear", "pools")]


def setting(study, dtype):
    """The profile, and every Σ's score by the brute force, less the constant."""
    problem = fit(study, top=1)._problem
    grids = study.grids(study.profile(study.cells[0]))
    scores = np.array([study.score(pools) for pools in grids]) - problem.objective.constant
    devices = Devices(host_device(), dtype=dtype)
    return problem.blocks[0].tallies[0], problem.objective.scoring, devices, scores


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("model", "prior"), CASES)
@studies.few
@given(data=st.data())
def test_segment_bounds(model, prior, dtype, data):
    study = data.draw(studies.studies([(SHAPE, {})], model, prior, caps=False))
    tally, scoring, devices, scores = setting(study, dtype)
    tree = SegmentTree(tally, scoring, devices, Padding.around([tally]))
    nodes = np.array(list(itertools.product([0, 1, 2], repeat=6)))  # 2 is undecided
    below = ((nodes[:, None] == binary(6)) | (nodes[:, None] == 2)).all(-1)
    slack = np.where(below, scores, np.inf).min(1) - tree._bounds(nodes == 1, nodes == 2)
    assert slack.min() > -1e-11
    assert slack[(nodes != 2).all(1)].max() < (1e-11 if dtype == np.float64 else 1e-2)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("model", "prior"), [*CASES, (studies.Wavy(), "pools")])
@studies.few
@given(data=st.data())
def test_box_bounds(model, prior, dtype, data):
    study = data.draw(studies.studies([(SHAPE, {})], model, prior, caps=False))
    tally, scoring, devices, scores = setting(study, dtype)
    boxed = box_table.BoxTable(tally, scoring, devices, box_table.Padding.around([tally.grid]))
    for tolled in (False, True):
        if tolled:
            boxed.tighten(0.1, steps=3)
        for axis, (decided, bits) in enumerate([(0, 1), (1, 2), (3, 3)]):
            nodes = np.pad(binary(decided), [(0, 0), (0, 6 - decided)])
            bounds = boxed.bounds(nodes, axis, 0)[:, :: 2 ** (3 - bits)].ravel()
            slack = scores.reshape(len(bounds), -1).min(1) - bounds
            assert slack.min() > -1e-11
        assert slack.max() < (1e-11 if dtype == np.float64 else 1e-4)  # the last axis is exact


@given(study=studies.studies(PAIRS[:3] + FOURS, caps=False))
def test_merge_bounds(study):
    """With nothing pruned, every child's bound is checked against the leaves below it."""
    problem, checked = fit(study, top=1)._problem, []
    explore = frontier.explore

    def least_below(tree, node, shortlist):
        if node.depth[0] == LEAF:
            return node.bound[0]
        children = tree.expand(node, shortlist)
        least = min(least_below(tree, children[i : i + 1], shortlist) for i in range(len(children)))
        checked.append(least - node.bound[0])
        return least

    def spy(tree, shortlist):
        if type(tree).__name__ == "MergeTree":
            everything = Shortlist(Goal(slack=np.inf), shortlist.scale, shortlist.monitor)
            roots = tree.roots(everything)
            for index in range(0, len(roots), 5):
                checked.append(
                    least_below(tree, roots[index : index + 1], everything) - roots.bound[index]
                )
        explore(tree, shortlist)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("rps_jax._search.merges.block.explore", spy)
        fit(study, threshold=np.inf)
    assert checked or all(len(block.tallies) == 1 for block in problem.blocks)
    assert min(checked, default=0) > -1e-12


@given(seed=st.integers(0, 999))
def test_prices_of_a_pair_sum_to_the_best_matching(seed):
    shape = (2, 4, 3)
    study = Study(table(shape, 40, seed), shape, controls=(0,), pool_across=(0,), penalty=0.05)
    problem, devices = fit(study, top=1)._problem, Devices(host_device())
    [block], scoring = problem.blocks, problem.objective.scoring
    cuts = np.random.default_rng(seed).random((2, 1, 5)) < 0.3
    pools = groups.lay_out(block, cuts, scoring, devices)
    pairs, gains = groups.merges(block, pools, np.full(1, np.inf), scoring, devices)

    @functools.cache
    def best(edge, used):
        if edge == len(pairs):
            return 0
        ends = frozenset(pairs[edge].tolist())
        take = 0 if ends & used else gains[edge] + best(edge + 1, used | ends)
        return max(take, best(edge + 1, used))

    offered = prices.matching_prices(pools, pairs, gains, devices.monitor)
    assert offered.sum() == pytest.approx(best(0, frozenset()), abs=1e-12)
    assert (offered[pairs].sum(1) >= gains - 1e-12).all()


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize("model", ["mean", "bernoulli", "linear"])
def test_every_kernel_lowers(model, precision, platform, monkeypatch):
    """Record each call that real searches make, and lower it for the accelerator."""
    calls, run = {}, Devices.map

    def record(self, kernel, batch, *shared, size, out=None, **static):
        arguments = (*(array[:8] for array in batch), *jax.device_get(shared))
        calls[kernel, self.dtype, static.get("capacity", 0) is None] = arguments, static
        return run(self, kernel, batch, *shared, size=size, out=out, **static)

    monkeypatch.setattr(Devices, "map", record)
    shape = (3, 4)
    frame = table(shape, 40, 0, binary=True)
    study = Study(frame, shape, model=model)
    for kernel in studies.KERNELS:
        rps = fit(study, kernel, precision=precision)
    rps.predict(frame)
    assert {
        segments.bounds,
        segments.tile_scores,
        boxes.window_bounds,
        boxes.slab_costs,
        boxes.relax,
    } < {kernel for kernel, *_ in calls}
    arguments, static = calls[segments.bounds, np.float64, False]
    calls[segments.bounds, np.float64, True] = arguments, static | {"capacity": None}
    (slabs, *_), static = calls[boxes.slab_costs, np.float64, False]
    costs = np.zeros(boxes.size(shape))
    calls[boxes.slab_means, np.float64, False] = (slabs, costs[None]), static
    for kernel in (sweep.free_energy, sweep.pool_probabilities):
        calls[kernel, np.float64, False] = (costs,), {"shape": shape}

    for (kernel, dtype, _), (arguments, static) in calls.items():
        with jax.enable_x64():
            compiled = jax.jit(functools.partial(kernel, **static))
            exported = jax.export.export(compiled, platforms=[platform])(*arguments)
        assert exported.platforms == (platform,)
        if dtype == np.float32:
            assert "xf64" not in exported.mlir_module(), kernel.__name__
