import collections
import itertools
import math

import numpy as np
import pytest
import studies
from brute import Study
from hypothesis import assume, given
from hypothesis import strategies as st
from studies import APART, FOURS, PAIRS, fit, table

import rps_jax


def full(shape, **roles):
    return Study(table(shape, 400, 0), shape, **roles)


def labelling(study, partition):
    return [next(i for i, pool in enumerate(partition) if cell in pool) for cell in study.cells]


def set_partitions(count):
    """Every way to group so many items, as labels."""
    if count == 1:
        return [[0]]
    return [[*rest, new] for rest in set_partitions(count - 1) for new in range(max(rest) + 2)]


@pytest.mark.parametrize(("shape", "roles"), APART, ids=str)
def test_counts_agree_with_enumeration(shape, roles):
    by_pools = collections.Counter(map(len, full(shape, **roles).scores))
    assert rps_jax.count_partitions(shape, **roles) == by_pools.total()
    for pools in range(math.prod(shape) + 2):
        assert rps_jax.count_partitions(shape, **roles, pools=pools) == by_pools[pools]
        at_most = sum(by_pools[fewer] for fewer in range(pools + 1))
        assert rps_jax.count_partitions(shape, **roles, max_pools=pools) == at_most


def test_counts_are_exact_integers():
    assert rps_jax.count_partitions({"age": 66, "sex": 2, "education": 3, "income": 5}) == 2**72
    assert rps_jax.count_partitions([200], pools=100) == math.comb(199, 99)


@given(study=studies.studies(APART[:2], caps=False))
def test_the_pool_cap_bounds_the_set(study):
    assume(study.penalty)
    rps = fit(study, tau=0.99)
    least = sum(study.loss({cell}) for cell in study.cells) / len(study.table)
    cap = rps_jax.pool_cap(rps.threshold, rps.penalty, least_loss=least)
    assert rps.n_pools.max() <= cap <= rps_jax.pool_cap(rps.threshold, rps.penalty)
    assert len(rps) <= rps_jax.count_partitions(study.shape, max_pools=cap)
    assert rps_jax.pool_cap(0.3, 0.1) == 3


@pytest.mark.parametrize(
    ("shape", "roles"),
    [
        ((2, 3), {}),
        ((2, 3), {"controls": (0,)}),
        PAIRS[4],
        ((3, 2), PAIRS[0][1]),
        studies.EIGHTS[0],
    ],
    ids=str,
)
@pytest.mark.slow
def test_exactly_the_permissible_labellings_pass(shape, roles):
    study, passed = full(shape, **roles), set()
    for labels in set_partitions(math.prod(shape)):
        verdict = rps_jax.check_partition(np.reshape(labels, shape), **roles)
        assert bool(verdict) == (verdict.reason is None) == (verdict.sigmas is not None)
        if verdict:
            pools = itertools.groupby(sorted(zip(labels, study.cells)), lambda pair: pair[0])
            passed.add(frozenset(frozenset(cell for _, cell in pool) for _, pool in pools))
    assert passed == set(study.scores)


def test_verdicts_give_the_sigma_or_the_reason():
    verdict = rps_jax.check_partition([["a", "a", "b"], ["a", "a", "b"]])
    assert {name: row.tolist() for name, row in verdict.sigmas["all"].items()} == {
        "axis 0": [1],
        "axis 1": [1, 0],
    }
    assert "only some of the cells" in rps_jax.check_partition([[0, 0], [0, 1]]).reason
    assert "'a' is not one box" in rps_jax.check_partition(["a", "b", "a"]).reason


@given(study=studies.studies([APART[4], PAIRS[1], FOURS[0]], caps=False), data=st.data())
def test_scores_and_ranks_of_ones_own_partition(study, data):
    rps = fit(study, top=8)
    members = study.members_of(rps)
    for partition in (members[-1], data.draw(st.sampled_from(list(study.scores)))):
        verdict = rps.assess(labelling(study, partition))
        assert verdict.score == pytest.approx(study.scores[partition], abs=1e-12)
        assert verdict.rank == (members.index(partition) if partition in members else None)


def test_an_impermissible_partition_still_has_a_score():
    study = full((3, 4), prior="covariance", penalty=1e-3)
    corner = frozenset({(0, 0)})
    verdict = fit(study).assess(lambda cells: cells.x0 + cells.x1 > 0)
    assert (verdict.permissible, verdict.rank) == (False, None)
    assert verdict.score == pytest.approx(study.score([corner, frozenset(study.cells) - corner]))


@pytest.mark.parametrize("threshold", [{"tau": 0.999}, {"epsilon": 0.1}, {"top": 9}])
def test_comparing_controls(threshold):
    frame, choices = table((3, 4), 80, 3), [(), (0,), (0, 1)]
    named = [[f"x{m}" for m in choice] for choice in choices]
    result = rps_jax.compare_controls(frame, "y", ["x0", "x1"], named, **threshold)
    [(eta, penalty, limit)] = {(rps.eta, rps.penalty, rps.threshold) for rps in result.sets}
    brutes = [Study(frame, (3, 4), controls=c, eta=eta, penalty=penalty) for c in choices]
    scores = sorted(score for study in brutes for score in study.scores.values())
    expected = {
        "tau": scores[0] + math.log(1000) / eta,
        "epsilon": scores[0] * 1.1,
        "top": scores[8],
    }
    assert limit == pytest.approx(expected[next(iter(threshold))])
    for study, rps in zip(brutes, result.sets):
        assert set(study.members_of(rps)) == set(study.rashomon_set(threshold=limit))
    assert result.table["size"].tolist() == list(map(len, result.sets))
    assert result.table["map_score"].tolist() == pytest.approx(
        [min(s.scores.values()) for s in brutes]
    )


@pytest.mark.parametrize(("shape", "roles"), studies.UNORDERED, ids=str)
def test_unordered_partitions_are_counted_and_checked(shape, roles):
    study = Study(studies.table(shape, 200, 0), shape, **roles)
    if not study.pool_across:
        assert rps_jax.count_partitions(shape, **roles) == len(study.scores)
        assert rps_jax.count_partitions(shape, **roles, max_pools=4) == sum(
            len(p) <= 4 for p in study.scores
        )
    if study.strata:
        return
    random = np.random.default_rng(0)
    for partition in itertools.islice(study.scores, 0, None, 1 + len(study.scores) // 15):
        labels = np.zeros(shape, int)
        for label, pool in enumerate(partition):
            labels[tuple(zip(*pool))] = label
        assert rps_jax.check_partition(labels, **roles)
        labels[labels == random.integers(len(partition))] = 0  # one more merge, which may be wrong
        pools = frozenset(
            frozenset(map(tuple, np.argwhere(labels == label).tolist()))
            for label in np.unique(labels)
        )
        assert bool(rps_jax.check_partition(labels, **roles)) == (pools in study.scores)
