"""From raw columns to a call of `fit`."""

import json

import numpy as np
import pandas as pd
import pytest
from studies import same_sets

import rps_jax
from rps_jax import simulate
from rps_jax._cli import cache, main
from rps_jax._discover import edges
from rps_jax._discover.order import in_order

pytestmark = pytest.mark.filterwarnings("ignore:Every other column is taken")
RAW = simulate.raw_trial(1500).table
FEW = RAW[["age", "active", "income", "spending", "group", "score"]]


def arguments(rps):
    return dict(rps._problem.call)


@pytest.mark.slow
def test_it_finds_the_subgroup_and_its_call_gives_the_same_set():
    study = simulate.raw_trial()
    with pytest.warns(UserWarning, match="measured before the treatment"):
        rps = rps_jax.discover(study.table, **study.columns)
    summary = rps.summary()
    assert (rps.n, rps.complete) == (len(study.table), True)
    assert set(rps.importance().query("p < 0.05")["feature"]) == {"age", "active"}
    assert np.abs(rps.predict(study.table) - study.truth["effect"]).mean() < 0.5
    assert "patient_id (an identifier) and consent (constant)" in " ".join(summary.split())
    again = eval(
        summary[summary.rindex("rps_jax.fit(") :], {"rps_jax": rps_jax, "data": study.table}
    )
    same_sets(rps, again, study.table)


def test_any_argument_overrides_a_choice():
    chosen = arguments(
        rps_jax.discover(
            FEW,
            "score",
            effect_of="group",
            bins={"age": 2},
            adjust="additive",
            penalty=0.1,
            max_features=1,
        )
    )
    assert "'age': 2" in chosen["bins"]
    assert (chosen["adjust"], chosen["max_features"], "alpha" in chosen) == (
        "'additive'",
        "1",
        False,
    )
    with pytest.raises(TypeError, match="max_features"):
        rps_jax.discover(FEW, "score", max_feature=1)


def test_bins_and_levels_ignore_the_outcome():
    one, other = (
        arguments(
            rps_jax.discover(
                RAW.assign(score=y), "score", ["age", "clinic", "enrolled"], max_features=1
            )
        )
        for y in (RAW.score, RAW.age + 20 * RAW.sleep)
    )
    assert (one["bins"], one["levels"]) == (other["bins"], other["levels"])
    assert "'other'" in one["levels"]


def test_it_says_what_it_leaves_out_and_warns_of_codes():
    frame = FEW[["age", "group", "score"]].assign(
        given=FEW.group.str.upper(),
        notes=[f"the patient said a good deal, in visit number {row % 500}" for row in range(1500)],
        age=FEW.age.mask(FEW.index < 20, -999),
    )
    with pytest.warns(UserWarning, match="-999 looks like a code"):
        summary = " ".join(rps_jax.discover(frame, "score", effect_of="group").summary().split())
    assert "given (it gives the treatment away) and notes (free text)" in summary
    assert "The baseline of group is control" in summary


@pytest.mark.parametrize("from_file", [False, True])
def test_words_among_numbers_are_missing_values(from_file, tmp_path):
    frame, refused = RAW[["bmi", "active", "score"]], RAW.index % 30 == 0
    data = frame.assign(bmi=frame.bmi.astype(object).mask(refused, "Refused"))
    if from_file:
        data.to_csv(data := tmp_path / "survey.csv", index=False)
    rps = rps_jax.discover(data, "score")
    blanked = frame.assign(bmi=frame.bmi.mask(refused))
    same_sets(rps, rps_jax.discover(blanked, "score"), blanked)
    assert "values of bmi, these are read as missing: 'Refused'" in " ".join(rps.summary().split())
    assert "Refused" in arguments(rps)["read"]


def test_a_small_study_is_not_adjusted_away():
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(80, 16))).add_prefix("x").assign(t=np.arange(80) % 2)
    rps = rps_jax.discover(frame.assign(y=frame.t + random.normal(size=80)), "y", effect_of="t")
    [(estimate, error)] = rps.average_effect()[["estimate", "se"]].to_numpy()
    assert abs(estimate - 1) < 3 * error < 1


def test_durations_are_not_taken_for_identifiers():
    frame = FEW[["active", "score"]].assign(wait=pd.to_timedelta(FEW.index, "h"))
    frame["wait"] = frame.wait.sample(frac=1, random_state=0).to_numpy()
    assert "wait" in rps_jax.discover(frame, "score").importance()["feature"].tolist()
    few = frame.assign(wait=pd.to_timedelta(4 ** (FEW.index % 5), "h"))
    same_sets(
        rps_jax.discover(few, "score", ["wait"], alpha=None),
        rps_jax.fit(few, "score", ["wait"]),
        few,
    )


def test_an_arm_or_a_top_code_is_no_missing_value():
    frame = FEW.assign(
        age=FEW.age.astype(str).mask(FEW.age >= 60, "60+"),
        spending=(FEW.index % 50).astype(str).where(FEW.index > 9, "control"),
    )
    rps = rps_jax.discover(
        frame, "score", ["age", "spending"], effect_of="group", adjust="additive"
    )
    assert (rps.n, "read" in arguments(rps)) == (len(frame), False)


@pytest.mark.parametrize("argument", ["features", "covariates", "absorb", "clusters", "effect_of"])
def test_a_column_that_a_file_lacks_is_named(argument, tmp_path):
    FEW.to_csv(tmp_path / "trial.csv", index=False)
    name = "agee" if argument in ("clusters", "effect_of") else ["agee"]
    with pytest.raises(ValueError, match=f"{argument}= names the column 'agee'"):
        rps_jax.discover(tmp_path / "trial.csv", "score", **{argument: name})


@pytest.mark.parametrize(
    "order",
    [
        ["low", "medium", "high"],
        ["1 Person", "2 People", "5+ People"],
        ["under $9,000", "$9,000 - $20,000", "over $20,000"],
        ["1) none", "2) $100 - $200", "10) more"],
        ["Strongly disagree", "Neutral", "Agree"],
        ["$500", "$1k", "$20k", "$1M", "$2bn"],
        ["900 thousand", "2 million", "1 billion"],
        ["under 1 year", "1-2", "3-5", "6+"],
        ["0", "500 m", "2 km"],
    ],
)
def test_text_in_its_order(order):
    assert in_order(sorted(order)) == in_order(order[::-1]) == order
    assert in_order([*order, "Paris"]) is None


def test_edges_are_round_and_a_heap_has_its_own_bin():
    values, counts = np.unique(RAW.spending, return_counts=True)
    found = edges.of_numbers(values, counts, 4)
    sizes = pd.cut(RAW.spending, found).value_counts(sort=False)
    assert sizes.iloc[0] == (RAW.spending == 0).sum()
    assert sizes.min() > 150
    assert all(edge % 10 == 0 for edge in found[1:-1])


def test_fit_names_every_column_that_it_refuses():
    with pytest.raises(ValueError, match=r"(?s)discover.*region.*clinic"):
        rps_jax.fit(RAW, "score", ["sex", "region", "clinic"])


def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cache, "enable", lambda: None)
    FEW.to_csv("trial.csv", index=False)
    flags = "--outcome score --effect-of group --holdout 0.3 --cost 2 --max-features 2 --json"
    assert main(["discover", "trial.csv", *flags.split(), "--out", "set"]) == 0
    record, rps = json.loads(capsys.readouterr().out), rps_jax.load("set")
    assert (record["n"], record["confirmation"]["n"]) == (1050, 450)
    assert [pool["arm"] for pool in record["policy"]] == rps.policy(2)["arm"].tolist()
    assert main(["show", "set", "--confirm", "trial.csv"]) == 0
    assert "1,500 other rows" in capsys.readouterr().out
