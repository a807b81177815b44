import dataclasses
import json
import math
import pickle
import pickletools
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import studies
from brute import Study
from studies import fit, table

import rps_jax

FORMATS = Path(__file__).parents[1] / "formats"
FRAME = table((3, 4), 30, 1, binary=True, weights=True)
MERGED = {"controls": (0,), "pool_across": (0,)}
STUDIES = {
    "mean": Study(FRAME, (3, 4), **MERGED),
    "unequal variance, covariance": Study(
        FRAME, (3, 4), model="unequal_variance", variance=1, prior="covariance"
    ),
    "bernoulli, capped": Study(FRAME, (3, 4), controls=(0,), model="bernoulli", max_pools=5),
    "linear": Study(FRAME, (3, 4), model="linear"),
    "functions": Study(
        FRAME, (3, 4), **MERGED, model=lambda x: studies.curve(x), prior=lambda h: h**2
    ),
    "own model": Study(FRAME, (3, 4), **MERGED, model=studies.Poisson()),
}


def answers(rps):
    tables = [rps.splits(), rps.contrast("x0", 1, 0), rps.best(), rps.cells(), rps[-1].pools]
    numbers = [
        rps.scores,
        rps.weights,
        rps.n_pools,
        rps.predict(FRAME, each=True),
        rps.narrow(top=2).scores,
    ]
    words = [rps.summary(), rps.stats, rps.coverage, rps.error_bound, rps.threshold, rps.left_out]
    return [
        *(frame.to_csv() for frame in tables),
        *(str(array.tolist()) for array in numbers),
        *words,
    ]


@pytest.mark.parametrize("name", STUDIES)
def test_a_saved_or_pickled_set_answers_alike(name, tmp_path):
    rps = fit(STUDIES[name], top=9)
    rps.save(tmp_path / "set")
    model = studies.Poisson() if name == "own model" else None
    for copy in (rps_jax.load(tmp_path / "set", model=model), pickle.loads(pickle.dumps(rps))):
        assert answers(copy) == answers(rps)
        assert model or copy.sample(3, 0).equals(rps.sample(3, 0))
    assert pickle.loads(pickle.dumps(rps[3])).pools.equals(rps[3].pools)


@pytest.mark.parametrize("threshold", [-1, math.inf])
def test_empty_and_whole_sets(threshold, tmp_path):
    rps = fit(STUDIES["linear"], threshold=threshold)
    rps.save(tmp_path / "set")
    assert repr(rps_jax.load(tmp_path / "set")) == repr(rps)


def test_ones_own_model_must_be_given_again(tmp_path):
    fit(STUDIES["own model"], top=2).save(tmp_path / "set")
    with pytest.raises(ValueError, match=r"model=Poisson\(\)"):
        rps_jax.load(tmp_path / "set")
    with pytest.raises(ValueError, match="other results"):
        rps_jax.load(tmp_path / "set", model=studies.Wavy())


def test_the_file_does_not_grow_with_the_rows(tmp_path):
    for rows in (100, 100_000):
        fit(Study(table((3, 4), rows, 0), (3, 4)), top=5).save(tmp_path / str(rows))
    assert (tmp_path / "100000").stat().st_size < 1.2 * (tmp_path / "100").stat().st_size


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    rps, path = fit(STUDIES["mean"], top=9), tmp_path / "set"
    rps.narrow(top=2).save(path)

    def full_disk(file, *_, **__):
        file.write(b"half")
        raise OSError("No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="No space"):
        rps.save(path)
    assert (len(rps_jax.load(path)), list(tmp_path.iterdir())) == (2, [path])


def test_bad_files(tmp_path):
    path = tmp_path / "set"
    fit(STUDIES["mean"], top=9).save(path)
    whole = path.read_bytes()
    flipped = whole[:200] + bytes([whole[200] ^ 1]) + whole[201:]
    for content, words in [
        *((whole[:size], "truncated or damaged") for size in (5, len(whole) // 2, len(whole) - 1)),
        (flipped, "truncated or damaged"),
        (b"", "is empty"),
        (b"x0,y\n1,2\n", "not a saved rps-jax set"),
        (pickle.dumps([1]), "not a saved rps-jax set"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=words):
            rps_jax.load(path)
    for entry, words in [
        ("other.json", "not a saved rps-jax set"),
        ("rps-jax.json", "newer rps-jax"),
    ]:
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr(entry, json.dumps({"format": "rps-jax set", "version": 999}))
        with pytest.raises(ValueError, match=words):
            rps_jax.load(path)


@pytest.mark.parametrize(
    ("change", "subject"),
    [
        (lambda members: {"scores": members.scores + 1}, "the scores"),
        (lambda members: {"scores": members.scores[:-1]}, "the members"),
        (lambda members: {"choices": {b: c + 99 for b, c in members.choices.items()}}, "members"),
    ],
)
def test_parts_that_disagree(tmp_path, change, subject):
    rps = fit(STUDIES["mean"], top=9)
    rps._members = dataclasses.replace(rps._members, **change(rps._members))
    rps.save(tmp_path / "set")
    with pytest.raises(ValueError, match=f"disagree about .*{subject}"):
        rps_jax.load(tmp_path / "set")


def version_1_study():
    """What `formats/version-1.rps` was fitted to. It uses every optional part of the format."""
    frame = table((3, 2, 3), 120, 7, weights=True)
    frame["x1"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(frame.x1, "D")
    frame["x0"] = np.array(["off", "$5", "$10"])[frame.x0]
    frame.loc[0, "y"] = np.nan
    return frame, {
        "outcome": "y",
        "features": ["x0", "x1", "x2"],
        "levels": {"x0": ["off", "$5", "$10"]},
        "bins": {"x2": [-math.inf, 0, 2]},
        "controls": ["x0"],
        "pool_across": ["x0"],
        "weights": "w",
        "model": "linear",
        "prior": lambda pools: pools**1.5,
        "max_pools": 6,
        "penalty": 0.01,
        "top": 25,
        "variance": pickle.loads(
            (FORMATS / "version-1.pickle").read_bytes()
        )._problem.likelihood.variance,
    }


@pytest.mark.parametrize("name", ["version-1.rps", "version-1.pickle"])
def test_format_version_1_opens_whole(name):
    frame, arguments = version_1_study()
    path, new = FORMATS / name, rps_jax.fit(frame, **arguments)
    old = rps_jax.load(path) if path.suffix == ".rps" else pickle.loads(path.read_bytes())
    studies.same_sets(old, new, frame)
    settings = (rps.summary().split("\n\n")[-2].partition("Cells")[2] for rps in (old, new))
    assert next(settings) == next(settings)
    np.testing.assert_allclose(old.predict(frame), new.predict(frame), atol=1e-12)
    before, after = (rps.contrast("x0", "$5", "off") for rps in (old, new))
    pd.testing.assert_frame_equal(before.iloc[:, :-1], after.iloc[:, :-1])
    # The file lacks the squared weights that make this robust.
    np.testing.assert_allclose(before["direct_se"], after["direct_se"], rtol=0.3)


def version_2_study():
    """What `formats/version-2.rps` was fitted to: all that format 2 added, but for a gap."""
    frame = table((4, 3, 2, 30), 600, 8, weights=True)
    frame["z"] = np.sin(np.arange(600))
    return frame, {
        "outcome": "y",
        "features": ["x0", "x1"],
        "unordered": ["x0"],
        "bins": {"x1": 2},
        "effect_of": "x2",
        "covariates": ["z"],
        "absorb": ["x3"],
        "clusters": "x3",
        "weights": "w",
        "top": 20,
    }


def test_format_version_2_opens_whole():
    frame, arguments = version_2_study()
    old, new = (
        rps_jax.load(FORMATS / "version-2.rps"),
        rps_jax.fit(frame, **arguments).narrow(max_pools=3),
    )
    studies.same_sets(old, new, frame)
    before, after = (rps.contrast("x0", 1, 0).loc[:, :"undefined"] for rps in (old, new))
    pd.testing.assert_frame_equal(before, after)
    np.testing.assert_allclose(old.cells()["direct_se"], new.cells()["direct_se"], rtol=0.15)
    assert "The cuts have not been tested, because this set was saved in format" in old.summary()
    with pytest.raises(ValueError, match="format 1 or 2"):
        old.confirm(frame)


def version_3_study():
    """What the files of formats 3 and 4 were fitted to."""
    frame = table((4, 3, 2, 3, 3, 25), 500, 9, weights=True)
    frame["x1"] = frame.x1.where(frame.index % 9 > 0)
    frame["x4"] = np.array(["control", "a", "b"])[frame.x4]
    frame["y"] += 2 * (frame.x4 == "a") * (frame.x0 > 1)
    return frame, {
        "outcome": "y",
        "features": ["x0", "x1", "x2", "x3"],
        "missing": "level",
        "effect_of": "x4",
        "clusters": "x5",
        "weights": "w",
        "holdout": 0.3,
        "alpha": 0.05,
        "max_features": 2,
        "top": 10,
    }


def numbers(rps):
    """What `formats/version-N.json` recorded of that file, when it was written."""
    frame = version_3_study()[0].head(10)
    tables = {
        "importance": rps.importance()[["probability", "p", "direct"]],
        "average": rps.average_effect("treated")[["estimate", "se", "lower"]],
        "confirmed": rps.confirm().pools[["estimate", "se", "lower"]],
        "policy": rps.policy()[["probability", "gain"]],
        "cells": rps.cells()[["mean", "lower", "direct_se"]].head(20),
        "predicted": rps.predict(frame, interval=0.9, blend=True),
        "members": pd.DataFrame({"score": rps.scores, "coverage": rps.coverage}),
    }
    return {name: table.to_numpy(float).ravel().tolist() for name, table in tables.items()}


@pytest.mark.parametrize("version", [3, 4])
def test_later_formats_open_with_their_numbers(version):
    rps = rps_jax.load(FORMATS / f"version-{version}.rps")
    recorded = json.loads((FORMATS / f"version-{version}.json").read_text())
    for copy in (rps, pickle.loads(pickle.dumps(rps))):
        for name, values in numbers(copy).items():
            np.testing.assert_allclose(values, recorded[name], rtol=1e-6, atol=1e-9, err_msg=name)
    assert rps.confirm(version_3_study()[0]).n == 500
    assert len(rps.subgroups()) == 2 * 13


def test_a_pickled_partition_names_no_class():
    names = {arg for _, arg, _ in pickletools.genops(pickle.dumps(fit(STUDIES["mean"]).map))}
    assert len({n for n in names if isinstance(n, str) and n.startswith("rps_jax")}) == 1


MEASURES = {
    "hazard": {"event": "x2"},
    "rmst": {"event": "x2", "measure": "rmst", "horizon": 1},
    "instrument": {"instrument": "x2"},
}


def version_4_sets(name):
    """What `formats/version-4-NAME.rps` was fitted to: two outcomes, of which one fails."""
    frame = table((3, 2, 2, 2), 400, 5)
    frame = frame.assign(y=np.exp(frame.y / 2), t=frame.x1 | frame.x2 & frame.x3, flat=1)
    with pytest.warns(UserWarning, match="'flat' could not be fitted"):
        return rps_jax.fit_many(
            frame, ["y", "flat"], ["x0"], effect_of="t", **MEASURES[name], top=3
        )


@pytest.mark.parametrize("name", MEASURES)
def test_format_version_4_holds_several_outcomes_and_each_measure(name):
    old, new = rps_jax.load(FORMATS / f"version-4-{name}.rps"), version_4_sets(name)
    assert (list(old.failed), list(old["y"])) == (["flat"], list(new["y"]))
    for read in (rps_jax.RashomonSet.subgroups, rps_jax.RashomonSet.cells):
        pd.testing.assert_frame_equal(read(old["y"]), read(new["y"]), rtol=1e-4)
