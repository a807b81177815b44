"""The presolve and the incumbent against the brute force, on grids too small to need them."""

import dataclasses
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

many = settings(max_examples=5 * settings().max_examples)


@pytest.fixture(autouse=True)
def branch_to_the_end(monkeypatch):
    monkeypatch.setattr(tuning, "PRESOLVE_DENSE", 0)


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


def test_it_is_not_used_where_it_is_not_proved():
    study = Study(studies.table((3, 4), 40, 0), (3, 4))
    for change in ({"prior": "covariance"}, {"model": studies.Wavy()}, {"unordered": (0,)}):
        rps = check(dataclasses.replace(study, **change), {"top": 5}, kernel="presolve")
        assert rps.stats.kernels == ("segments",)


def test_a_large_clear_grid_takes_a_few_steps():
    study = simulate.planted([30, 30, 30], per_cell=20, seed=1)
    rps = rps_jax.fit(study.table, **study.columns)
    assert rps.stats.kernels == ("presolve",)
    assert rps.stats.visited < 100
    assert rps.map.n_pools == study.truth["pool"].nunique()


@pytest.mark.filterwarnings("ignore:The search met")
def test_a_search_that_stops_at_its_root_has_the_planted_partition(monkeypatch):
    def stop(*_):
        raise OutOfTime

    monkeypatch.setattr(tree.PresolveTree, "expand", stop)
    study = simulate.planted([7] * 6, per_cell=3, seed=1)
    rps = rps_jax.fit(study.table, **study.columns, partial=True)
    assert not rps.complete
    assert rps.map.n_pools == study.truth["pool"].nunique()
