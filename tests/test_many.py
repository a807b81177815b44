"""`fit_many` gives what `fit` gives, one outcome at a time."""

import gc
import json
import pickle
import weakref
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import studies
from brute import Study
from statsmodels.stats.multitest import multipletests

import rps_jax
from rps_jax import _many, plot
from rps_jax._base import tuning
from rps_jax._cli import cache, main
from rps_jax._runtime.devices import Devices

RANDOM, FEATURES = np.random.default_rng(1), ["x0", "x1"]
OUTCOMES = [f"y{k}" for k in range(9)]
FRAME = studies.table((3, 4), 400, 0, weights=True).assign(
    t=RANDOM.integers(2, size=400), g=np.arange(400) % 40
)
for k, name in enumerate(OUTCOMES):
    FRAME[name] = k / 4 * (FRAME.x1 > 1) * FRAME.t + RANDOM.normal(size=400)
FRAME["y3"] = FRAME.y3.mask(FRAME.index % 7 == 0)
FRAME["y4"] = FRAME.y4.mask(FRAME.x0 == 2)  # a level fewer


@pytest.fixture(autouse=True)
def few_share_launches(monkeypatch):
    monkeypatch.setattr(tuning, "FEWEST_TOGETHER", 2)


@pytest.mark.parametrize(
    "settings",
    [
        {"weights": "w", "controls": ["x0"], "top": 9},
        {"effect_of": "t", "clusters": "g", "alpha": 0.05, "devices": 3},
        {"effect_of": "t", "holdout": 0.3, "adjust": "additive", "min_rows": 10},
        {"bins": {"x1": 2}, "model": "linear", "memory": 0.002},
        {"max_features": 1, "prior": "covariance", "penalty": 1e-4},
        {"controls": ["x0"], "pool_across": ["x0"], "top": 5},
    ],
    ids=str,
)
def test_each_set_is_fits(settings):
    sets = rps_jax.fit_many(FRAME, OUTCOMES, FEATURES, **settings)
    assert list(sets) == OUTCOMES
    for name, rps in sets.items():
        alone = rps_jax.fit(FRAME, name, FEATURES, **settings)
        studies.same_sets(rps, alone, FRAME.dropna())
        assert (rps.left_out, rps.coverage) == (alone.left_out, pytest.approx(alone.coverage))
    assert rps.summary() == alone.summary()


def test_a_matrix_of_outcomes_against_the_brute_force_in_one_launch():
    x, y = FRAME[FEATURES].to_numpy(), RANDOM.normal(size=(400, 6))
    with mock.patch.object(Devices, "launch", autospec=True, side_effect=Devices.launch) as launch:
        sets = rps_jax.fit_many(x, y, penalty=0.002, eta=200)
    assert launch.call_count == 1
    for column, rps in zip(y.T, sets.values(), strict=True):
        study = Study(FRAME[FEATURES].assign(y=column), (3, 4), penalty=0.002, eta=200)
        assert study.members_of(rps) == list(study.rashomon_set(tau=0.95))


def test_an_outcome_that_fails_costs_no_other(tmp_path):
    frame = FRAME.assign(words="some", blank=np.nan)
    with pytest.warns(UserWarning, match="'words', 'blank' and 'absent' could not be fitted"):
        sets = rps_jax.fit_many(frame, ["y0", "words", "blank", "absent", "y8"], FEATURES)
    assert (list(sets), list(sets.failed)) == (["y0", "y8"], ["words", "blank", "absent"])
    with pytest.raises(KeyError, match="could not be fitted"):
        sets["words"]
    sets.save(tmp_path / "sets")
    for again in (rps_jax.load(tmp_path / "sets"), pickle.loads(pickle.dumps(sets))):
        assert (str(again), again.failed) == (str(sets), sets.failed)
        assert again["y8"].summary() == sets["y8"].summary()
    assert "words" in str(sets)


@pytest.mark.parametrize(
    ("outcomes", "more", "words"),
    [([], {}, "at least one"), (["y0", "y0"], {}, "twice"), (["y0"], {"tua": 1}, "tau")],
)
def test_bad_arguments(outcomes, more, words):
    with pytest.raises((ValueError, TypeError), match=words):
        rps_jax.fit_many(FRAME, outcomes, FEATURES, **more)


def test_the_table_and_the_report(tmp_path):
    sets = rps_jax.fit_many(FRAME, OUTCOMES, FEATURES, effect_of="t")
    table = sets.table.set_index("outcome")
    smallest = [rps.importance()["p"].min() for rps in sets.values()]
    np.testing.assert_allclose(table["p"], smallest)
    np.testing.assert_allclose(table["p_adjusted"], multipletests(smallest, method="holm")[1])
    assert table.loc["y8", "estimate"] == sets["y8"].average_effect().estimate[0]
    assert ("x1" in table.cut["y8"], "x1" in table.cut["y0"]) == (True, False)
    assert len(str(sets).splitlines()) <= 30
    assert len(plot.outcomes(sets).get_yticklabels()) == len(OUTCOMES)
    sets.report(tmp_path / "page.html")
    assert all(name in (tmp_path / "page.html").read_text() for name in OUTCOMES)


def test_only_a_chunks_scores_are_held_at_once(monkeypatch):
    monkeypatch.setattr(tuning, "MOST_TOGETHER", 3)
    together, chunks = _many.score_together, []

    def watched(problems, runner):
        gc.collect()
        assert sum(scores() is not None for scores in chunks) <= 3
        ready = together(problems, runner)
        chunks.extend(weakref.ref(each.scored.scores) for each in ready.values())
        return ready

    monkeypatch.setattr(_many, "score_together", watched)
    sets = rps_jax.fit_many(FRAME[FEATURES].to_numpy(), RANDOM.normal(size=(400, 12)))
    assert len(chunks) == len(sets)


def test_discover_and_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cache, "enable", lambda: None)
    sets = rps_jax.discover(FRAME, ["y0", "y8"], FEATURES, effect_of="t", adjust="additive")
    alone = rps_jax.discover(FRAME, "y8", FEATURES, effect_of="t", adjust="additive")
    assert sets["y8"].summary() == alone.summary()
    FRAME.to_csv("t.csv", index=False)
    words = "fit t.csv --outcome y0 y8 --features x0 x1 --effect-of t --out sets --subgroups s.csv"
    assert main([*words.split(), "--json"]) == 0
    assert "y8" in json.dumps(json.loads(capsys.readouterr().out))
    assert pd.read_csv("s.csv")["outcome"].tolist() == ["y0"] * 7 + ["y8"] * 7
    assert main(["show", "sets"]) == 0
    assert capsys.readouterr().out.strip() == str(rps_jax.load("sets")).strip()
