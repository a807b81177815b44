"""Searches that are stopped: partial sets, and checkpoints."""

import itertools
import json
import pickle
import subprocess
import sys
import time
import zipfile
from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest
from brute import Study
from studies import fit, same_sets, table

import rps_jax
from rps_jax._base import tuning
from rps_jax._runtime.monitor import Monitor, OutOfTime

APART = Study(table((3, 4), 40, 1), (3, 4), controls=(0,))
MERGED = Study(table((3, 4), 40, 1), (3, 4), controls=(0,), pool_across=(0,))
CAPPED = Study(table((3, 4), 40, 1), (3, 4), controls=(0,), max_pools=4)
SEARCHES = [
    (APART, "segments"),
    pytest.param(MERGED, "dense", marks=pytest.mark.slow),
    (CAPPED, "dense"),
    pytest.param(APART, "boxes", marks=pytest.mark.slow),
    pytest.param(MERGED, "alignment", marks=pytest.mark.slow),
]


def stop_at(monkeypatch, tick, error=OutOfTime):
    clock = itertools.count()

    def stop(monitor):
        if monitor.describe is not str and next(clock) == tick:  # only the fit's own search
            raise error

    monkeypatch.setattr(Monitor, "tick", stop)


@pytest.mark.parametrize(("study", "kernel"), SEARCHES)
def test_a_partial_set_is_true_as_far_as_it_goes(study, kernel, monkeypatch):
    best, stops = min(study.scores.values()), 0
    monkeypatch.setattr("rps_jax._search.partial._LAST_SECONDS", {OutOfTime: 1e-3})
    for tick in (0, 1, 2, 4, 8, 16, 32):
        stop_at(monkeypatch, tick)
        try:
            fit(study, kernel, tau=0.99)
        except TimeoutError as error:
            rps, stops = error.partial, stops + 1
            members = study.members_of(rps)
            assert len(set(members)) == len(members) > 0
            np.testing.assert_allclose(rps.scores, [study.scores[member] for member in members])
            assert not rps.complete
            assert -1e-9 <= study.eta * (rps.scores[0] - best) <= rps.gap + 1e-9 < np.inf
    assert stops > 1


@pytest.mark.parametrize("stop", [OutOfTime, KeyboardInterrupt])
def test_a_partial_set_says_so_everywhere(stop, monkeypatch, tmp_path):
    stop_at(monkeypatch, 1, stop)
    with pytest.warns(UserWarning, match="partial"):
        rps = fit(MERGED, partial=True)
    rps.save(tmp_path / "set")
    rps.report(tmp_path / "page")
    for copy in (
        rps,
        rps_jax.load(tmp_path / "set"),
        pickle.loads(pickle.dumps(rps)),
        rps.narrow(top=1),
    ):
        assert (copy.complete, copy.gap, copy.error_bound) == (False, rps.gap, None)
        assert all(
            "partial" in text.lower() for text in (repr(copy), str(copy), copy._repr_html_())
        )
        assert json.loads(copy._summary.as_json())["complete"] is False
    assert "partial" in (tmp_path / "page").read_text().lower()


def test_memory_leaves_a_partial_set_and_a_finished_search_is_complete(monkeypatch):
    monkeypatch.setattr(
        "rps_jax._search.partial._LAST_SECONDS", {rps_jax._base.errors.OutOfMemory: 0.1}
    )
    with pytest.raises(ValueError, match="memory") as caught:
        fit(MERGED, threshold=99, memory=1e-5)
    assert caught.value.partial.scores[0] == pytest.approx(min(MERGED.scores.values()))
    finished = fit(MERGED, partial=True)
    assert (finished.complete, finished.gap) == (True, 0)


@pytest.mark.parametrize("threshold", [{"tau": 0.99}, {"top": 30}], ids=str)
@pytest.mark.parametrize(("study", "kernel"), SEARCHES)
def test_a_search_goes_on_from_any_stop(study, kernel, threshold, monkeypatch, tmp_path):
    whole, path = fit(study, kernel, batch_limit=2, **threshold), tmp_path / "checkpoint"
    monkeypatch.setattr(tuning, "UNSAVED_SECONDS", 0)
    monkeypatch.setattr("rps_jax._search.partial._LAST_SECONDS", {OutOfTime: 0})
    for tick in (int(1.4**power) for power in range(30)):
        stop_at(monkeypatch, tick)
        try:
            resumed = fit(study, kernel, batch_limit=2, checkpoint=path, **threshold)
            break
        except TimeoutError:
            continue
    assert tick >= (1 if kernel == "dense" else 2)
    same_sets(resumed, whole, study.grid)
    monkeypatch.undo()
    again = fit(study, kernel, batch_limit=2, checkpoint=path, **threshold)
    same_sets(again, whole, study.grid)
    assert again.stats.visited == 0


@pytest.mark.parametrize(
    ("study", "kernel", "settings"),
    [
        (Study(table((5, 5, 4), 300, 1), (5, 5, 4)), "dense", {}),
        (Study(table((3, 2, 4, 3), 90, 1), (3, 2, 4, 3)), None, {"max_features": 2}),
        (APART, "segments", {}),
        *(
            pytest.param(*each, marks=pytest.mark.slow)
            for each in [
                (Study(table((3, 3, 4), 90, 1), (3, 3, 4)), "boxes", {}),
                (MERGED, "dense", {}),
                (MERGED, "alignment", {}),
                (
                    Study(table((2, 2, 2), 40, 1), (2, 2, 2), controls=(0, 1), pool_across=(0, 1)),
                    "growth",
                    {"top": 6},  # its default set is too large to compare at every step
                ),
            ]
        ),
    ],
    ids=["dense", "capped", "segments", "boxes", "layouts", "alignment", "growth"],
)
def test_a_stop_at_every_step_goes_on_to_the_same_set(
    study, kernel, settings, monkeypatch, tmp_path
):
    for name in ("UNSAVED_SECONDS", "COMPILING_WORK", "JOINING_WORK"):
        monkeypatch.setattr(tuning, name, -(2**40))
    monkeypatch.setattr("rps_jax._search.partial._LAST_SECONDS", {})
    whole = fit(study, kernel, **settings)
    for tick in itertools.count():
        path = tmp_path / str(tick)
        with monkeypatch.context() as patch:
            stop_at(patch, tick)
            if fit_or_stop(study, kernel, checkpoint=path, **settings):
                break
        same_sets(fit(study, kernel, checkpoint=path, **settings), whole, study.grid)
    assert tick >= (1 if kernel == "dense" else 2)


def fit_or_stop(*arguments, **settings):
    try:
        return fit(*arguments, **settings)
    except TimeoutError:
        return None


def test_a_checkpoint_that_cannot_be_written_only_warns(monkeypatch, tmp_path):
    monkeypatch.setattr("rps_jax._base.archive.write", mock.Mock(side_effect=OSError("disk full")))
    with pytest.warns(UserWarning, match="goes on without: disk full"):
        assert fit(APART, checkpoint=tmp_path / "checkpoint").complete


def test_a_device_that_runs_out_leaves_a_partial_set_and_a_checkpoint(monkeypatch, tmp_path):
    stop_at(monkeypatch, 2, jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory"))
    with pytest.warns(UserWarning, match="device's memory"):
        assert not fit(APART, "segments", partial=True, checkpoint=tmp_path / "checkpoint").complete
    assert (tmp_path / "checkpoint").exists()


def test_a_hopeless_search_says_so(monkeypatch):
    monkeypatch.setattr(tuning, "HOPELESS_SECONDS", 0)
    monkeypatch.setattr(tuning, "DENSE_SCORES", 1)
    study = Study(table((2,) * 9, 600, 1), (2,) * 9, penalty=0.02, eta=300)
    with pytest.warns(UserWarning, match="max_features=3.*bins="):
        fit(study, "segments")


def test_an_earlier_versions_checkpoint_is_not_trusted(tmp_path, monkeypatch):
    settings = {"outcome": "y", "features": ["x0"], "checkpoint": tmp_path / "checkpoint"}
    monkeypatch.setattr(tuning, "UNSAVED_SECONDS", 0)
    with monkeypatch.context() as patch:
        patch.setattr("rps_jax._search.checkpoint._VERSION", 1)
        rps_jax.fit(APART.table, **settings)
    with pytest.warns(UserWarning, match="starts afresh"):
        assert rps_jax.fit(APART.table, **settings).stats.visited


def test_another_fits_checkpoint_is_refused(tmp_path):
    fit(APART, checkpoint=(path := tmp_path / "checkpoint"))
    assert all(name.endswith((".json", ".npy")) for name in zipfile.ZipFile(path).namelist())
    for change in ({"tau": 0.5}, {"penalty": 0.03}, {"data": APART.table[1:]}, {"controls": []}):
        with pytest.raises(ValueError, match="other data or settings"):
            fit(APART, checkpoint=path, **change)
    path.write_text("my notes")
    with pytest.raises(ValueError, match="not a saved rps-jax checkpoint"):
        fit(APART, checkpoint=path)
    assert path.read_text() == "my notes"


JOB = """
import sys, rps_jax
from rps_jax._base import tuning
tuning.CHECKPOINT_PAUSE = 0.05
study = rps_jax.simulate.planted([2] * 18, per_cell=1)
rows = study.table.sample(6000, random_state=0)
settings = dict(variance=1, penalty=1e-4, max_pools=64, top=5, memory=0.05)
rps_jax.fit(rows, **study.columns, **settings, checkpoint=sys.argv[1]).save(sys.argv[2])
"""


@pytest.mark.slow
def test_a_killed_process_loses_little(tmp_path):
    def start(name):
        return subprocess.Popen(
            [sys.executable, "-c", JOB, tmp_path / name, tmp_path / f"{name}.rps"]
        )

    assert start("unbroken").wait(600) == 0
    random, checkpoint = np.random.default_rng(0), tmp_path / "killed"
    for _ in range(3):
        before, job = checkpoint.exists() and checkpoint.stat().st_mtime_ns, start("killed")
        while job.poll() is None and before == (
            checkpoint.exists() and checkpoint.stat().st_mtime_ns
        ):
            time.sleep(0.02)
        time.sleep(random.uniform(0.2, 0.6))
        job.kill()
        job.wait()
    assert start("killed").wait(600) == 0
    whole, resumed = (rps_jax.load(tmp_path / f"{name}.rps") for name in ("unbroken", "killed"))
    np.testing.assert_array_equal(resumed.scores, whole.scores)
    assert [str(member.sigmas) for member in resumed] == [str(member.sigmas) for member in whole]
    assert resumed.stats.visited < whole.stats.visited


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("treatments", [32, 34, pytest.param(70, marks=pytest.mark.slow)])
def test_chains_over_many_treatments_in_one_hot_columns(treatments):
    arm = np.arange(20 * (treatments + 1)) % (treatments + 1)
    frame = pd.get_dummies(arm, dtype=int).iloc[:, 1:].add_prefix("t")
    names, noise = list(frame), np.random.default_rng(0).normal(0, 0.1, len(arm))
    roles = {"controls": names, "pool_across": names, "partial": True, "time_limit": 1e-9}
    rps = rps_jax.fit(frame.assign(y=noise + 9 * (arm % 2)), "y", names, **roles, top=3)
    assert np.abs(rps.map.predict(frame) - 9 * (arm % 2)).max() < 0.2
    assert rps.assess(rps.map.labels).permissible
