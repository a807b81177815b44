"""`discover` warns of a table that does not mean what it seems to, and of no other."""

import warnings

import numpy as np
import pandas as pd
import pytest

import rps_jax

RANDOM, ROWS = np.random.default_rng(0), 900
CLEAN = pd.DataFrame(
    {
        "age": RANDOM.integers(20, 70, ROWS),
        "before": RANDOM.normal(50, 9, ROWS).round(1),
        "t": RANDOM.integers(2, size=ROWS),
    }
).assign(y=lambda t: (t.t + RANDOM.normal(size=ROWS)).round(2))
SITE = np.arange(ROWS) // 30
PERSON = np.arange(ROWS) // 3


def discover(frame, outcome="y", **more):
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", "Every other column")
        rps = rps_jax.discover(frame, outcome, effect_of="t", adjust="additive", **more)
    return rps, " ".join(str(each.message) for each in given)


def test_a_clean_table_gets_no_warning():
    rps, warned = discover(CLEAN)
    assert (warned, "Caveats" in str(rps)) == ("", False)
    assert "min_rows=10" in rps.summary()


@pytest.mark.parametrize(
    "names", [("No E-Mail", "E-Mail"), ("untreated", "treated"), ("without_aid", "aid")], ids=str
)
def test_a_control_is_known_by_its_negation(names):
    rps, _ = discover(CLEAN.assign(t=np.array(names)[CLEAN.t]))
    assert rps.average_effect().estimate[0] > 0.7


@pytest.mark.parametrize("names", [("Obs", "Lev"), ("red", "blue")], ids=str)
def test_a_baseline_that_is_guessed_is_called_a_guess(names):
    rps, warned = discover(CLEAN.assign(t=np.array(names)[CLEAN.t]))
    assert rps.average_effect().estimate[0] > 0.7 or "levels=" in warned + str(rps)


@pytest.mark.parametrize(
    "copy", [CLEAN.y, 100 * CLEAN.y + 3, np.exp(CLEAN.y), CLEAN.y.round(), CLEAN.y.rank()]
)
def test_a_copy_of_the_outcome_is_left_out(copy):
    rps, _ = discover(CLEAN.assign(other=copy))
    assert "other" not in rps.importance().feature.tolist()
    assert rps.average_effect().estimate[0] > 0.7


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"after": CLEAN.before + CLEAN.y}, "can be computed from"),
        ({"y": CLEAN.y.mask(CLEAN.index == 5, 4000)}, "extreme value"),
        ({"y": CLEAN.y.mask(CLEAN.index % 20 == 0, -99)}, "code for a missing value"),
        ({"y": CLEAN.y.mask((CLEAN.t == 1) & (CLEAN.y < 0))}, "attrition"),
        ({"site": SITE, "t": SITE % 2, "y": CLEAN.y + np.sin(SITE)}, "clusters="),
        ({"who": PERSON, "t": PERSON % 2, "y": CLEAN.y + 2 * np.sin(PERSON)}, "clusters="),
        ({"pid": PERSON, "y": CLEAN.y + 2 * np.sin(PERSON)}, "clusters="),
        ({"q": np.resize([1, 2, 3, 4, -8, -9], ROWS)}, "-9, -8 looks like a code"),
    ],
)
def test_a_warning_names_the_cause_and_stays_in_the_brief(change, words):
    rps, warned = discover(CLEAN.assign(**change))
    assert words in warned
    assert words in " ".join(str(rps).split())


@pytest.mark.parametrize("copy", [3 * CLEAN.y, np.exp(CLEAN.y), CLEAN.y > 0])
def test_a_copy_of_the_outcome_among_the_covariates_is_named(copy):
    _, warned = discover(CLEAN.assign(other=copy), covariates=["other"])
    assert "The covariate 'other' may hide" in warned


def test_a_measure_of_whole_clusters_stays_unless_it_decides_their_arm():
    distance = np.random.default_rng(1).uniform(0, 50, 30)[SITE]
    frame = CLEAN.assign(site=SITE, distance=distance)
    for t, stays in [(SITE % 2, True), (1 * (distance > 25), False)]:
        rps, _ = discover(frame.assign(t=t), clusters="site")
        assert ("distance" in rps.importance().feature.tolist()) == stays


@pytest.mark.parametrize("mark", ["<LOD", ">max", "≤ limit"])
def test_a_limit_without_a_number_is_named(mark):
    frame = CLEAN.assign(before=CLEAN.before.astype(object).mask(CLEAN.before < 40, mark))
    assert mark in discover(frame)[1]


def test_a_censored_time_is_not_taken_for_an_outcome_in_silence():
    frame = CLEAN.assign(months=np.exp(CLEAN.y / 2), died=CLEAN.index % 3 > 0).drop(columns="y")
    assert "event=" in discover(frame, "months")[1]


@pytest.mark.parametrize("error", ["#DIV/0!", "#VALUE!", "#REF!"])
def test_a_spreadsheets_error_costs_one_value(error):
    rps, warned = discover(
        CLEAN.assign(before=CLEAN.before.astype(object).mask(CLEAN.index == 3, error))
    )
    assert ("before" in rps.importance().feature.tolist(), rps.n, error in warned) == (
        True,
        ROWS,
        True,
    )
