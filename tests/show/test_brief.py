"""What a reader sees first: the brief, and the tables of pools and of subgroups."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from studies import table

import rps_jax
from rps_jax import plot, simulate
from rps_jax._cli import cache, main
from rps_jax._show.limits import phrased

TRIAL = simulate.trial("step", [5, 4, 4, 3] + [2] * 16, 9000)
LONG = "a very long name of a column, as surveys have them, that goes on and on " * 2


def crowded():
    """Many pools, long names, and many caveats."""
    frame = table((6, 6, 3), 500, 0, weights=True).assign(g=np.arange(500) % 25)
    frame = frame.assign(y=(3 * frame.y + 4 * frame.x0 * frame.x1).mask(frame.index % 5 == 0))
    names = {name: f"{name} {LONG}" for name in ("x0", "x1", "x2")}
    settings = {"weights": "w", "clusters": "g", "max_features": 2, "top": 2, "penalty": 0.01}
    return rps_jax.fit(frame.rename(columns=names), "y", names.values(), **settings)


def arms():
    frame = TRIAL.table.assign(t=np.arange(9000) % 12)
    frame["y"] += frame.t * (frame.x0 > 1)
    return rps_jax.fit(frame, "y", ["x0", "x1"], effect_of="t", unordered=["t"], holdout=0.3)


@pytest.fixture(scope="module")
def rps():
    return rps_jax.fit(TRIAL.table, **TRIAL.columns, max_features=3, alpha=0.05, holdout=0.3)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("make", [crowded, arms])
def test_the_brief_fits_a_screen_with_every_decisive_caveat(make):
    rps = make()
    lines, text = str(rps).splitlines(), " ".join(str(rps).split())
    assert (len(lines) <= 30, max(map(len, lines)) <= 100, "summary()" in text) == (True,) * 3
    for caveat in rps._summary.findings.caveats:
        assert not caveat.decisive or phrased(caveat).split(". ")[0] in text


def test_the_summary_says_each_thing_once(rps):
    sentences = [each for each in " ".join(rps.summary().split()).split(". ") if len(each) > 30]
    assert len(set(sentences)) == len(sentences)
    assert rps.summary().count(rps.map.pools["where"].iloc[-1]) == 1


def test_tables_of_pools_print_the_answer_among_many_features(rps):
    for pools, answer in [(rps.map.pools, "upper"), (rps.policy(0.3), "arm")]:
        assert {"x19", "where", answer} <= set(pools)
        assert ("..." in str(pools), "x19" in str(pools), answer in str(pools)) == (
            False,
            False,
            True,
        )
    assert "x19" not in str(rps.confirm().pools)


def test_printed_thousands_are_all_grouped():
    frame = pd.DataFrame({"x": [0, 1, 2] * 20})
    frame["y"] = frame.x.map({0: 5514, 1: 9999.7, 2: 18610}) + np.tile([-1, 1], 30)
    printed = str(rps_jax.fit(frame, "y", ["x"]).map.pools)
    assert [each in printed for each in ("5,514", "10,000", "18,610", "e+")] == [1, 1, 1, 0]


@pytest.mark.parametrize("effect", [False, True])
def test_subgroups_are_statsmodels(effect):
    data = TRIAL.table.assign(y=lambda t: t.y - 0.33 * t.x0).head(2000)
    rps = rps_jax.fit(data, "y", ["x0"], effect_of="t" if effect else None)
    term = "C(x0):t" if effect else "C(x0)"
    theirs = smf.ols(f"y ~ 0 + C(x0) + {term}", data).fit(cov_type="HC1")
    ours, alike = rps.subgroups(), np.eye(len(theirs.params))[-4:] - np.eye(len(theirs.params))[-5]
    assert ours.rows.tolist() == data.x0.value_counts().sort_index().tolist()
    assert_allclose(ours.estimate, theirs.params[-5:])
    assert_allclose(ours.se, theirs.bse[-5:], rtol=2e-3)
    assert ours.p[0] == pytest.approx(theirs.f_test(alike).pvalue, rel=0.1)
    assert ours.p_adjusted[0] == rps.importance().p[0]
    assert_allclose(ours.pooled, rps.cells()["mean"])


def test_the_forest_plot_shows_the_table(rps):
    ax, shown = plot.subgroups(rps, ["x0", "x1"]), rps.subgroups(["x0", "x1"])
    drawn = np.concatenate([each.get_offsets()[:, 0] for each in ax.collections])
    assert np.isclose(shown.estimate.to_numpy()[:, None], drawn).any(1).all()
    with pytest.raises(ValueError, match="features="):
        rps.subgroups(["x99"])


def test_exports_have_intervals_and_no_filler(rps, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cache, "enable", lambda: None)
    rps.save("set")
    assert main(["show", "set", "--pools", "pools.csv", "--subgroups", "levels.xlsx"]) == 0
    pools = pd.read_csv("pools.csv")
    assert ({"x0", "where", "lower"} <= set(pools), "x19" in pools) == (True, False)
    assert_allclose(
        pd.read_excel("levels.xlsx", engine="openpyxl").estimate, rps.subgroups().estimate
    )


def test_discover_remembers_that_less_is_better(tmp_path):
    rps = rps_jax.discover(
        TRIAL.table, "y", ["x0", "x1"], effect_of="t", lowest=True, adjust="cells"
    )
    rps.save(tmp_path / "set")
    assert rps_jax.load(tmp_path / "set").policy().arm.eq(0).all()
    assert rps.policy(lowest=False).arm.eq(1).all()
