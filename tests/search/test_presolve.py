"""The presolve and the incumbent against the brute force, on grids too small to need them."""

import dataclasses
import functools
import itertools
import math

import numpy as np
import pandas as pd
import pytest
import studies
from brute import Study
from hypothesis import given, settings
from hypothesis import strategies as st
from studies import check, fit, same_sets, thresholds

import rps_jax
from rps_jax import simulate
from rps_jax._base import tuning
from rps_jax._runtime.monitor import OutOfTime
from rps_jax._search.presolve import rules, tree
from rps_jax._search.presolve.balanced import Balanced

many = settings(max_examples=5 * settings().max_examples)


@pytest.fixture(autouse=True)
def branch_to_the_end(monkeypatch):
    monkeypatch.setattr(tuning, "PRESOLVE_DENSE", 0)
    monkeypatch.setattr(tuning, "HELMERT_ENTRIES", 0)


@st.composite
def planted(draw, **more):
    """Balanced, uneven or with empty cells; with a clear signal, none, or exact ties."""
    shape = draw(st.sampled_from([(5, 4), (3, 4, 3), (8,), (2, 3, 2, 3)]))
    random = np.random.default_rng(draw(st.integers(0, 2**16)))
    pieces = [np.cumsum(random.random(levels) < 0.5) for levels in shape]
    means = random.normal(size=[piece[-1] + 1 for piece in pieces])[np.ix_(*pieces)]
    cells = np.indices(shape).reshape(len(shape), -1).T.repeat(2, axis=0)
    y = draw(st.sampled_from([3, 1, 0])) * means[tuple(cells.T)] + random.normal(size=len(cells))
    frame = pd.DataFrame(cells).add_prefix("x").assign(y=y.round(draw(st.sampled_from([0, 9]))))
    if more.get("model") == "bernoulli":
        frame["y"] = 1.0 * (y > np.median(y))
    match draw(st.sampled_from(["balanced", "product", "uneven"])):
        case "product":
            frame["w"] = 1.5**frame.x0
        case "uneven":
            frame = frame.sample(frac=0.6, random_state=0)
    penalty = draw(st.sampled_from([1, 4, 12])) / len(frame)
    cap = draw(st.sampled_from([None, None, 6]))
    return Study(frame, shape, penalty=penalty, eta=len(frame) / 2, max_pools=cap, **more)


@many
@given(planted(), st.one_of(thresholds, st.just({"tau": 1 - 1e-9})))
def test_members_are_those_of_the_brute_force(study, threshold):
    assert "presolve" in check(study, threshold, kernel="presolve").stats.kernels


@many
@given(planted(), thresholds, st.sampled_from([100, 500, 2**19]))
def test_remainders_that_are_scored_whole(study, threshold, entries):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tuning, "PRESOLVE_DENSE", entries)
        patch.setattr(tuning, "HELMERT_ENTRIES", entries)
        check(study, threshold, kernel="presolve")


def tilings(levels):
    inner = range(1, levels)
    return [(0, *cuts, levels) for n in range(levels) for cuts in itertools.combinations(inner, n)]


@pytest.mark.parametrize("shape", [(4,), (4, 5), (3, 4, 4), (3, 3, 2, 3)])
@pytest.mark.parametrize("share", [0.02, 0.3])
def test_a_cut_gains_what_it_is_assured_under_every_tiling_that_loses_little(shape, share):
    random = np.random.default_rng(len(shape))
    weights = functools.reduce(np.multiply.outer, [random.uniform(1, 3, n) for n in shape])
    pieces = [np.arange(levels) * 2 // 3 for levels in shape]
    means = 3 * random.normal(size=shape)[np.ix_(*pieces)] + 0.3 * random.normal(size=shape)
    sums, finest = np.array([weights, weights * means]), [range(n + 1) for n in shape]

    def explained(edges):
        pooled = sums
        for axis, ends in enumerate(edges, 1):
            pooled = np.add.reduceat(pooled, list(ends)[:-1], axis)
        return np.sum(pooled[1] ** 2 / pooled[0])

    most_loss = (share - 1) * explained(finest)
    others = [
        [t for t in tilings(n) if -explained([*finest[:m], t, *finest[m + 1 :]]) <= most_loss]
        for m, n in list(enumerate(shape))[1:]
    ]
    cuts = np.array(list(itertools.combinations(finest[0], 3)))
    allowed = [~np.tri(n + 1, dtype=bool) for n in shape]
    assured = Balanced(sums, 1.0)._least_gains(0, cuts.T, allowed, most_loss)
    least = [
        min(
            explained([sorted({0, *cut, shape[0]}), *rest])
            - explained([sorted({0, *cut[::2], shape[0]}), *rest])
            for rest in itertools.product(*others)
        )
        for cut in cuts
    ]
    assert (assured <= np.add(least, 1e-9)).all()
    assert share > 0.1 or assured.max() > 0.7 * max(least)


@pytest.mark.parametrize(
    "more",
    [{"model": "bernoulli"}, {"model": "linear"}, {"prior": math.sqrt}],
    ids=["bernoulli", "linear", "prior"],
)
@given(data=st.data(), threshold=thresholds)
def test_other_models_and_priors(more, data, threshold):
    check(data.draw(planted(**more)), threshold, kernel="presolve")


@pytest.mark.parametrize("rule", ["count", "dominance"])
@many
@given(study=planted(), threshold=thresholds)
def test_each_rule_without_the_other(rule, study, threshold):
    count = rules._Rules._count

    def uncounted(self, least):
        return [each._replace(most=np.full(len(each.most), 1e300)) for each in count(self, least)]

    def undominated(self, m):
        return rules.Tilings(self._domains[m].allowed, self._fine[m])

    with pytest.MonkeyPatch.context() as patch:
        other = ("_undominated", undominated) if rule == "count" else ("_count", uncounted)
        patch.setattr(rules._Rules, *other)
        check(study, threshold, kernel="presolve")


@pytest.mark.parametrize("wide", [False, True])
def test_the_compiled_kernel(wide, monkeypatch):
    study = Study(studies.table((5, 6, 3), 400, 1), (5, 6, 3), eta=200)
    expected = fit(study, top=20)
    monkeypatch.setattr(tuning, "UNCOMPILED_LINES", 0)
    monkeypatch.setattr(tuning, "SHEET_ENTRIES", 2**7)
    with studies.forced(wide=wide):
        same_sets(fit(study, "presolve", top=20, devices=3), expected, study.grid)


def test_the_compiled_kernel_of_contrasts(monkeypatch):
    study = simulate.planted([4, 3, 5], spread=0.5)
    expected = rps_jax.fit(study.table, **study.columns, top=20)
    monkeypatch.setattr(tuning, "UNCOMPILED_LINES", 0)
    monkeypatch.setattr(tuning, "PRESOLVE_DENSE", 2**19)
    rps = rps_jax.fit(study.table, **study.columns, top=20, kernel="presolve", devices=3)
    assert list(rps) == list(expected)
    np.testing.assert_allclose(rps.scores, expected.scores, rtol=1e-12)


def test_it_is_not_used_where_it_is_not_proved():
    study = Study(studies.table((3, 4), 40, 0), (3, 4))
    for change in ({"prior": "covariance"}, {"model": studies.Wavy()}, {"unordered": (0,)}):
        rps = check(dataclasses.replace(study, **change), {"top": 5}, kernel="presolve")
        assert rps.stats.kernels == ("segments",)


def test_a_large_clear_grid_takes_a_few_steps():
    study = simulate.planted([30, 30, 30], per_cell=20, seed=1)
    rps = rps_jax.fit(study.table, **study.columns)
    assert rps.stats.kernels == ("presolve",)
    assert len(rps.stats.trace) < 100
    assert rps.map.n_pools == study.truth["pool"].nunique()


def test_assured_cuts_settle_a_fainter_grid_as_the_table_of_boxes_does():
    study = simulate.planted([30, 24], spread=1, seed=1)
    rps, by_boxes = (
        rps_jax.fit(study.table, **study.columns, tau=0.9999, kernel=kernel)
        for kernel in ("presolve", "boxes")
    )
    assert list(rps) == list(by_boxes)
    np.testing.assert_allclose(rps.scores, by_boxes.scores, rtol=1e-12)


def test_a_near_bound_keeps_the_presolve_from_giving_way_to_a_hopeless_search(monkeypatch):
    study = simulate.planted([29] * 3, per_cell=15, seed=1)
    table = study.table.sample(frac=0.7, random_state=0)
    stats = rps_jax.fit(table, **study.columns, time_limit=60).stats
    assert stats.kernels == ("presolve",)
    assert len(stats.trace) * tuning.PRESOLVE_NODE > tuning.PRESOLVE_TRY


def test_a_costly_first_step_is_taken_if_the_incumbent_has_many_pools(monkeypatch):
    monkeypatch.setattr(tuning, "UNCOMPILED_LINES", 0)
    study = simulate.planted([25] * 3, seed=1)
    table = study.table.sample(frac=0.7, random_state=0)
    assert rps_jax.fit(table, **study.columns, time_limit=60).stats.kernels == ("presolve",)


@pytest.mark.filterwarnings("ignore:The search met")
def test_a_search_that_stops_at_its_root_has_the_planted_partition(monkeypatch):
    def stop(*_):
        raise OutOfTime

    monkeypatch.setattr(tree.PresolveTree, "expand", stop)
    study = simulate.planted([7] * 6, per_cell=3, seed=1)
    rps = rps_jax.fit(study.table, **study.columns, partial=True)
    assert not rps.complete
    assert rps.map.n_pools == study.truth["pool"].nunique()
