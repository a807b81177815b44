"""No bound exceeds the best score below its node."""

import functools

import numpy as np
import pytest
import studies
from brute import Study
from hypothesis import given
from hypothesis import strategies as st
from studies import ALIGNED, EIGHTS, FOURS, PAIRS, UNORDERED, fit, table

from rps_jax._base import tuning
from rps_jax._runtime.devices import Devices
from rps_jax._runtime.process import host_device
from rps_jax._search import frontier, padding_for
from rps_jax._search.boxes.box_table import BoxTable
from rps_jax._search.boxes.box_tree import BoxTree
from rps_jax._search.enumeration.padding import Padding
from rps_jax._search.enumeration.segment_tree import SegmentTree
from rps_jax._search.merges import duals, groups
from rps_jax._search.merges.aligned import AlignedTree, Alignment
from rps_jax._search.merges.growth import GrowthTree
from rps_jax._search.merges.layouts import LAID_OUT, LayoutTree
from rps_jax._search.nodes import LEAF
from rps_jax._search.planner import Planner, ProfileSearch
from rps_jax._search.solutions import Goal, Solutions

slow = functools.partial(pytest.param, marks=pytest.mark.slow)
DESIGNS = [((2, 3, 4), {}), slow(UNORDERED[0])]
CASES = [
    ("mean", "pools"),
    ("mean", "covariance"),
    slow("bernoulli", "pools"),
    slow("linear", "pools"),
]


def every_sigma(block, scoring, devices):
    planner, share = Planner([block], devices), scoring.share(1 / len(block.profile_stats))
    return [
        ProfileSearch("", t, share, planner).candidates(Goal(np.inf)) for t in block.profile_stats
    ]


class Setting:
    """The first block, and the best score of each of its layouts by the brute force."""

    def __init__(self, study, dtype=np.float64):
        everything = fit(study, threshold=np.inf)
        self.problem, members = everything._problem, everything._members
        self.block, self.scoring = self.problem.blocks[0], self.problem.objective.scoring
        self.devices = studies.pruning_in(dtype)
        scores = np.array([study.scores[member] for member in study.members_of(everything)])
        assert len(scores) == len(study.scores)
        paths = members.candidates[0].sigmas[members.choices[0]]
        self.best = {
            p.tobytes(): s
            for p, s in zip(paths[::-1], scores[::-1] - self.problem.objective.constant)
        }

    def slacks(self, tree):
        """Under every node, with nothing pruned: the best score less the node's bound."""
        # A finite ceiling makes a tree work out its tables, and this one prunes nothing.
        solutions = Solutions(
            Goal(slack=np.inf, ceiling=1e6), self.scoring.scale, self.devices.monitor
        )
        found, reached = {"inner": [], "last": []}, []

        def least_below(node):
            if node.depth[0] in (LEAF, LAID_OUT):
                reached.append(node.path.tobytes())
                least, kind = self.best[reached[-1]], "last"
            else:
                least, kind = lowest(tree.expand(node, solutions)), "inner"
            found[kind].append(least - node.bound[0])
            return least

        def lowest(nodes):
            return min(least_below(nodes[i : i + 1]) for i in range(len(nodes)))

        lowest(tree.roots(solutions))
        assert sorted(reached) == sorted(self.best)
        return np.array(found["inner"] or [0]), np.array(found["last"])


@pytest.mark.parametrize("dtype", [np.float64, slow(np.float32)])
@pytest.mark.parametrize(("model", "prior"), CASES)
@pytest.mark.parametrize("design", DESIGNS, ids=str)
@studies.few
@given(data=st.data())
def test_segment_bounds(design, model, prior, dtype, data):
    setting = Setting(data.draw(studies.studies([design], model, prior, caps=False)), dtype)
    [stats] = setting.block.profile_stats
    inner, last = setting.slacks(
        SegmentTree(stats, setting.scoring, setting.devices, Padding.around([stats]))
    )
    assert inner.min() > -1e-11
    assert np.abs(last).max() < 1e-11


@pytest.mark.parametrize("dtype", [np.float64, slow(np.float32)])
@pytest.mark.parametrize(("model", "prior"), [*CASES, slow(studies.Wavy(), "pools")])
@pytest.mark.parametrize("design", DESIGNS, ids=str)
@studies.few
@given(data=st.data())
def test_box_bounds(design, model, prior, dtype, data):
    setting = Setting(data.draw(studies.studies([design], model, prior, caps=False)), dtype)
    [stats] = setting.block.profile_stats
    boxed = BoxTable.of(stats, setting.scoring, setting.devices)
    for stage in range(4):
        boxed = boxed.joined() if stage == 2 else boxed.tightened(0.1, 3) if stage == 3 else boxed
        tree = BoxTree(boxed, stage)
        inner, last = setting.slacks(tree)
        assert inner.min() > -1e-11
        assert np.abs(last).max() < 1e-11


@pytest.mark.parametrize(
    "design", [PAIRS[1], FOURS[1], slow(UNORDERED[5]), slow(UNORDERED[6]), slow(EIGHTS[0])], ids=str
)
@given(data=st.data(), prior=st.sampled_from(["pools", "covariance"]))
def test_bounds_from_pairs_of_profiles(design, data, prior):
    setting = Setting(data.draw(studies.studies([design], prior=prior, caps=False)))
    block, scoring = setting.block, setting.scoring
    if len(setting.problem.blocks) > 1 or len(block.profile_stats) == 1:
        return
    lists = every_sigma(block, scoring, setting.devices)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tuning, "PAIRS_TO_LAUNCH", 2)
        slacks = setting.slacks(
            LayoutTree(block, lists, scoring, padding_for([block]), setting.devices)
        )
    assert np.concatenate(slacks).min() > -1e-11


@pytest.mark.parametrize("design", [FOURS[1], slow(UNORDERED[6]), slow(EIGHTS[0])], ids=str)
@studies.few
@given(data=st.data())
def test_bounds_on_growing_partitions(design, data):
    """Along a few random routes to a leaf."""
    problem = fit(data.draw(studies.studies([design], caps=False)), top=1)._problem
    block, scoring, devices = problem.blocks[0], problem.objective.scoring, Devices(host_device())
    if len(block.profile_stats) == 1:
        return
    tree = GrowthTree(block, every_sigma(block, scoring, devices), scoring, devices)
    for random in map(np.random.default_rng, range(2)):
        nodes = tree.roots(Solutions(Goal(), scoring.scale, devices.monitor))
        while len(nodes):
            node = nodes[random.integers(len(nodes), size=1)]
            everything = Solutions(Goal(np.inf, ceiling=1e6), scoring.scale, devices.monitor)
            for _ in frontier.explore(tree, everything, [node]):
                pass
            if below := everything.result():
                assert below.bound.min() - node.bound[0] > -1e-11
                assert below.pools.min() >= node.pools[0]
            nodes = tree.expand(node, everything)


@pytest.mark.parametrize("design", list(map(slow, ALIGNED)), ids=str)
@studies.few
@given(data=st.data(), prior=st.sampled_from(["pools", "covariance"]))
def test_an_alignments_bounds_and_sum_are_exact(design, data, prior):
    study = data.draw(studies.studies([design], prior=prior, caps=False))
    setting = Setting(study)
    if not (aligned := Alignment.of(setting.block)):
        return
    slacks = setting.slacks(AlignedTree(aligned, setting.scoring, setting.devices))
    assert np.abs(np.concatenate(slacks)).max() < 1e-11
    scores = np.array(list(study.scores.values())) - setting.problem.objective.constant
    summed = aligned.log_evidence(setting.scoring, study.eta, setting.devices)
    assert summed == pytest.approx(np.logaddexp.reduce(-study.eta * scores))


@given(study=studies.studies(PAIRS[:3] + FOURS, caps=False))
def test_merge_bounds(study):
    """With nothing pruned, every child's bound is checked against the leaves below it."""
    problem, checked = fit(study, top=1)._problem, []
    exhaust = frontier.exhaust

    def least_below(tree, node, solutions):
        if node.depth[0] == LEAF:
            return node.bound[0]
        children = tree.expand(node, solutions)
        least = min(least_below(tree, children[i : i + 1], solutions) for i in range(len(children)))
        checked.append(least - node.bound[0])
        return least

    def spy(tree, solutions, beam):
        if type(tree).__name__ == "MergeTree":
            everything = Solutions(Goal(slack=np.inf), solutions.scale, solutions.monitor)
            roots = tree.roots(everything)
            for index in range(0, len(roots), 5):
                checked.append(
                    least_below(tree, roots[index : index + 1], everything) - roots.bound[index]
                )
        exhaust(tree, solutions, beam=beam)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("rps_jax._search.merges.merging.exhaust", spy)
        fit(study, threshold=np.inf)
    assert checked or all(len(block.profile_stats) == 1 for block in problem.blocks)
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

    offered = duals.matching_duals(pools, pairs, gains, devices.monitor)
    assert offered.sum() == pytest.approx(best(0, frozenset()), abs=1e-12)
    assert (offered[pairs].sum(1) >= gains - 1e-12).all()
