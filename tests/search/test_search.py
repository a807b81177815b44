"""The engine against the brute force."""

import dataclasses
import functools
import math

import numpy as np
import pandas as pd
import pytest
import studies
from brute import Study
from hypothesis import given
from hypothesis import strategies as st
from studies import APART, EIGHTS, FOURS, KERNELS, PAIRS, check, fit, same_sets, table, thresholds

from rps_jax._base import tuning
from rps_jax._search.boxes import box_table, box_tree
from rps_jax._search.enumeration import segment_tree
from rps_jax._search.merges import merge_tree, merging

MODELS = {
    "unequal_variance": "unequal_variance",
    "bernoulli": "bernoulli",
    "linear": "linear",
    "basis": studies.curve,
    "poisson": studies.Poisson(),
    "not monotone": studies.Wavy(),
    "mean": "mean",
}
PRIORS = {
    "pools": "pools",
    "covariance": "covariance",
    "convex": lambda pools: pools**2 / 4,
    "concave": math.sqrt,
    "capped": lambda pools: pools if pools <= 5 else math.inf,
}


slow = functools.partial(pytest.param, marks=pytest.mark.slow)
EACH_KERNEL = [*KERNELS[:2], slow("boxes"), "presolve"]  # it compiles most


@pytest.mark.parametrize(
    ("kernel", "design"),
    [
        pytest.param(
            kernel, design, marks=[pytest.mark.slow] * (kernel == "boxes" and design != APART[0])
        )
        for kernel in KERNELS
        for design in APART
    ],
    ids=str,
)
@given(data=st.data(), threshold=thresholds)
def test_members_are_those_of_the_brute_force(kernel, design, data, threshold):
    check(data.draw(studies.studies([design])), threshold, kernel=kernel)


@pytest.mark.parametrize("kernel", EACH_KERNEL)
@pytest.mark.parametrize("designs", [PAIRS, FOURS, EIGHTS], ids=["2", "4", "8"])
@given(data=st.data(), threshold=thresholds)
def test_merged_members_are_those_of_the_four_rules(kernel, designs, data, threshold):
    check(data.draw(studies.studies(designs)), threshold, kernel=kernel)


@pytest.mark.parametrize("design", [*FOURS, *EIGHTS, *map(slow, studies.UNORDERED[5:])], ids=str)
@given(data=st.data(), threshold=thresholds, prior=st.sampled_from(["pools", "convex", "capped"]))
def test_grown_members_are_those_of_the_four_rules(design, data, threshold, prior):
    check(data.draw(studies.studies([design], prior=PRIORS[prior])), threshold, kernel="growth")


@pytest.mark.slow
def test_growth_agrees_with_layouts_beyond_the_brute_force(monkeypatch):
    shape, treatments = (3, 3, 2), (0, 1, 2)
    study = Study(
        table(shape, 300, seed=1),
        shape,
        controls=treatments,
        pool_across=treatments,
        penalty=0.03,
        eta=150,
    )
    grown = fit(study, "growth", top=30)
    monkeypatch.setattr(tuning, "GROWN_MOST", 0)
    laid_out = fit(study, top=30)
    assert "growth" in set(grown.stats.kernels) - set(laid_out.stats.kernels)
    same_sets(grown, laid_out, study.grid)


@pytest.mark.parametrize("kernel", [KERNELS[0], *map(slow, KERNELS[1:])])
@pytest.mark.parametrize("design", studies.UNORDERED, ids=str)
@given(data=st.data(), threshold=thresholds, prior=st.sampled_from(["pools", "covariance"]))
def test_unordered_features_in_every_role(kernel, design, data, threshold, prior):
    check(data.draw(studies.studies([design], prior=prior)), threshold, kernel=kernel)


@pytest.mark.parametrize(
    "design",
    [studies.ALIGNED[0], *(pytest.param(d, marks=pytest.mark.slow) for d in studies.ALIGNED[1:])],
    ids=str,
)
@given(data=st.data(), threshold=thresholds, prior=st.sampled_from(["pools", "covariance"]))
def test_aligned_members_are_those_of_the_four_rules(design, data, threshold, prior):
    rps = check(data.draw(studies.studies([design], prior=prior)), threshold, kernel="alignment")
    assert (
        rps is None
        or "alignment" in rps.stats.kernels
        or len(rps.map.sigmas if len(rps) else ()) < 2
    )


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(7,), (7, 2), (10, 2)], ids=str)
@studies.few
@given(data=st.data(), threshold=thresholds)
def test_axes_too_long_to_list(shape, data, threshold):
    design = (shape, {"unordered": (0,)} if shape[0] == 7 else {})
    check(data.draw(studies.studies([design])), threshold, kernel="boxes")


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(3, 4, 3), (2, 3, 48)], ids=str)
def test_a_table_that_is_not_stored(shape, monkeypatch):
    study = Study(table(shape, 900, seed=1), shape, penalty=0.01, eta=300)
    stored = fit(study, "boxes", top=20)
    monkeypatch.setattr(tuning, "STREAMED", 150 * shape[-1] ** 2 // 30)
    monkeypatch.setattr(box_table, "table_bytes", lambda *_, stored: 1e12 if stored else 0)
    monkeypatch.setattr(tuning, "JOINING_WORK", -(2**40))
    monkeypatch.setattr(tuning, "COMPILING_WORK", 0)
    monkeypatch.setattr(tuning, "ASCENT_STEP_WORK", -(2**40))
    monkeypatch.setattr(tuning, "ASCENT_STEPS", (2,))
    same_sets(fit(study, "boxes", top=20, memory=0.0008 * shape[-1]), stored, study.grid)


@pytest.mark.slow
def test_a_table_that_is_stored_during_the_search(monkeypatch):
    shape, calls, kept = (3, 14, 15), [], box_table.BoxTable.kept
    study = Study(table(shape, 900, seed=1), shape, penalty=0.004, eta=300)
    stored = fit(study, "boxes", top=50)
    monkeypatch.setattr(box_table.BoxTable, "kept", lambda self: calls.append(self) or kept(self))
    for name in ("UNCOMPILED_SUMS", "COMPILING_WORK", "JOINING_WORK"):
        monkeypatch.setattr(tuning, name, 0)
    monkeypatch.setattr(tuning, "MAKING", 1e-3)
    same_sets(fit(study, "boxes", top=50), stored, study.grid)
    assert calls[0].stored is None


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [*KERNELS, "alignment"])
@studies.few
@given(study=studies.studies([APART[1], PAIRS[1], FOURS[0]]), threshold=thresholds)
def test_batches_shaped_for_an_accelerator(kernel, study, threshold):
    with studies.forced(wide=True):
        check(study, threshold, kernel=kernel)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("model", MODELS)
@studies.few
@given(data=st.data(), threshold=thresholds)
def test_every_model_and_prior(model, prior, kernel, data, threshold):
    designs = [APART[0], APART[4], PAIRS[1], FOURS[0], studies.UNORDERED[0]]
    study = data.draw(studies.studies(designs, MODELS[model], PRIORS[prior]))
    check(study, threshold, kernel=kernel)


@pytest.mark.parametrize("kernel", EACH_KERNEL)
@given(study=studies.studies([APART[1], APART[3], PAIRS[1], FOURS[0]]), threshold=thresholds)
def test_frontiers_finished_in_chunks(kernel, study, threshold):
    trees = [box_tree.BoxTree, segment_tree.SegmentTree, merging.MergingTree, merge_tree.MergeTree]
    with pytest.MonkeyPatch.context() as patch:
        for tree in trees:
            patch.setattr(tree, "width", lambda *_: 2)
        chunked = check(study, threshold, kernel=kernel)
    if chunked is not None and "epsilon" not in threshold:
        assert study.members_of(chunked) == study.members_of(fit(study, **threshold))


@pytest.mark.parametrize("kernel", EACH_KERNEL[1:])
@given(study=studies.studies([APART[0], APART[3], APART[4], PAIRS[1]]), threshold=thresholds)
def test_pruning_in_float32(kernel, study, threshold):
    check(study, threshold, kernel=kernel, precision="float32")


@pytest.mark.parametrize("kernel", KERNELS[1:3])
def test_float32_tells_near_ties_apart(kernel):
    study = Study(table((3, 4), 60, seed=3), (3, 4))
    for rank, score in list(enumerate(study.scores.values()))[::3]:
        for nudge, size in [(-1e-10, rank), (1e-10, rank + 1)]:
            assert len(fit(study, kernel, threshold=score + nudge, precision="float32")) == size


@pytest.mark.slow
@pytest.mark.parametrize("kernel", KERNELS[1:])
@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_float32_survives_outcomes_beyond_its_range(kernel, unit):
    frame = table((3, 4), 60, seed=3)
    study = Study(frame.assign(y=frame.y * unit), (3, 4), penalty=0.02 * unit**2, eta=20 / unit**2)
    rps = fit(study, kernel, precision="float32")
    assert study.members_of(rps) == list(study.rashomon_set(tau=0.95))


@pytest.mark.parametrize("kernel", EACH_KERNEL)
@given(study=studies.studies([APART[1], APART[4], PAIRS[1]], caps=False), seed=st.integers(0, 99))
def test_the_set_ignores_what_should_not_matter(kernel, study, seed):
    study = dataclasses.replace(study, penalty=study.penalty + 0.02)
    for threshold in ({"tau": 0.9}, {"top": 12}):
        members = study.members_of(fit(study, **threshold))
        shuffled = study.table.sample(frac=1, random_state=seed)
        assert study.members_of(fit(study, kernel, data=shuffled, **threshold)) == members
        assert study.members_of(fit(study, kernel, batch_limit=3, **threshold)) == members
    rps = fit(study, kernel, top=12)
    assert fit(study, kernel, top=12, data=shuffled).scores.tolist() == rps.scores.tolist()

    members = set(study.members_of(rps := fit(study, kernel, tau=0.9)))
    shifted = fit(study, kernel, tau=0.9, data=study.table.assign(y=study.table.y + 1e6))
    assert set(study.members_of(shifted)) == members
    np.testing.assert_allclose(shifted.scores, rps.scores, rtol=1e-7)
    reordered = fit(study, kernel, tau=0.9, features=study.features[::-1])
    np.testing.assert_allclose(reordered.scores, rps.scores, rtol=1e-10)
    assert {study.pools_of(member) for member in reordered[:20]} <= members


@pytest.mark.parametrize("kernel", KERNELS)
def test_exact_ties_are_all_kept(kernel):
    """Levels 1 to 3 have no rows, so four places for the one cut tie."""
    frame = pd.DataFrame({"x0": [0, 0, 4, 4], "y": [0.1, 0.3, 5.1, 5.3]})
    rps = check(Study(frame, (5,)), {"epsilon": 0.0}, kernel=kernel)
    assert rps.n_pools.tolist() == [2] * 4


def test_a_merge_brings_a_member_back_under_the_threshold():
    """Thresholding each profile first would lose the partition that cuts both at a loss."""
    frame = pd.DataFrame({"x0": [0, 0, 1, 1], "x1": [0, 1, 0, 1], "y": [0, 1, 0, 1.0]})
    apart = Study(frame, (2, 2), controls=(0,), penalty=0.2)
    merged = dataclasses.replace(apart, pool_across=(0,))
    member = frozenset(frozenset({(0, level), (1, level)}) for level in (0, 1))
    assert member in merged.members_of(check(merged, {"threshold": 0.46}))
    assert len(fit(apart, threshold=0.46)) == 0
    assert all(pools == 2 for pools in fit(apart, tau=0.5).n_pools)  # neither profile is cut


def test_top_among_astronomically_many_ties():
    """Each of 40 treated pools may merge with either of two empty ones, for the same score."""
    cells = [(t, site, dose) for site in range(40) for t, dose in [(0, 0), (0, 3), (1, 1)]]
    frame = pd.DataFrame(cells, columns=["x0", "x1", "x2"])
    frame["y"] = 10.0 * np.arange(len(frame))
    study = Study(frame, (2, 40, 4), controls=(0,), pool_across=(0,), penalty=0.01, eta=1e4)
    rps = fit(study, top=50)
    assert len(set(study.members_of(rps))) == 50
    same_sets(rps.narrow(top=5), fit(study, top=5), study.grid)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(7, 7, 6), (3, 14), (2, 3, 40)], ids=str)
def test_kernels_agree_beyond_the_brute_force(shape):
    """Long axes take several windows, and weak signals need joint bounds and multipliers."""
    study = Study(table(shape, 1500, seed=1), shape, penalty=0.004, eta=600, max_pools=8)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tuning, "JOINING_WORK", -(2**40))
        patch.setattr(tuning, "COMPILING_WORK", 0)
        patch.setattr(tuning, "ASCENT_STEP_WORK", -(2**40))
        by_boxes = fit(study, "boxes", top=30, max_pools=4)
    same_sets(by_boxes, fit(study, "segments", top=30, max_pools=4), study.grid)


def test_members_with_more_pools_than_segments():
    """In a wide design with next to no penalty, pools far outnumber the rows."""
    shape = (2,) * 13
    study = Study(table(shape, 30, seed=2), shape, penalty=1e-9)
    rps = fit(study, "segments", threshold=math.inf)
    assert len(rps) == 2**13
    for member in (rps[0], rps[4000], rps[int(rps.n_pools.argmax())]):
        errors = study.table.y - member.predict(study.table)
        assert member.score == pytest.approx((errors**2).mean() + 1e-9 * member.n_pools, abs=1e-13)
