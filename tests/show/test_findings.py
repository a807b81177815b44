"""The summary says what is true of designs whose truth is known."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import studies
from brute import Study
from hypothesis import given
from hypothesis import strategies as st

import rps_jax
from rps_jax._show.runners_up import describe_changes

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        name: RANDOM.integers(count, size=1200)
        for name, count in {"dose": 4, "site": 3, "t": 2}.items()
    }
)
NOISE = RANDOM.normal(size=1200)


def words(rps):
    return " ".join(rps.summary().split())


def test_a_step_is_found_sized_and_put_first():
    table = TABLE.assign(y=NOISE + 2 * (TABLE.dose > 1))
    rps = rps_jax.fit(table, "y", ["dose", "site"])
    text = words(rps)
    assert "y is higher at dose 2 to 3 than at 0 to 1" in text
    assert "pools all levels of site" in text
    assert text.index("is higher") < text.index("Best partition") < text.index("penalty")
    [found] = rps._summary.findings.differences.itertuples()
    regression = smf.ols("y ~ I(1 * (dose > 1)) + C(site)", table).fit(cov_type="HC1")
    assert (found.direct, found.direct_se) == pytest.approx(
        (regression.params.iloc[-1], regression.bse.iloc[-1]), rel=0.01
    )


def test_noise_gives_no_finding():
    assert "No difference between levels holds" in words(
        rps_jax.fit(TABLE.assign(y=NOISE), "y", ["dose", "site"])
    )


def test_effects_are_called_effects_and_the_call_reproduces_them():
    data = TABLE.assign(y=NOISE + TABLE.dose - TABLE.t * (1 + 2 * (TABLE.site == 1)))
    rps = rps_jax.fit(data, "y", ["dose", "site"], effect_of="t", unordered=["site"])
    assert "The effect is stronger (more negative) at site 1 than at 0, 2" in words(rps)
    assert "site (unordered): 0, 1, 2" in words(rps)
    call = rps.summary()[rps.summary().index("rps_jax.fit(") :]
    assert eval(call).summary() == rps.summary()


def test_limits_are_named():
    missed = TABLE.assign(y=np.where(TABLE.index < 5, np.nan, NOISE + 0.4 * TABLE.t))
    text = words(rps_jax.fit(missed, "y", ["dose", "t"], max_pools=1))
    assert "residuals still depend on t" in text
    assert "5 rows of 1,200 were left out" in text
    assert "whole=True" in words(
        rps_jax.fit(TABLE.assign(y=NOISE), "y", ["dose", "site"], penalty=0, top=1)
    )
    cluster = TABLE.index % 20 * 2 + TABLE.t
    shared = TABLE.assign(y=NOISE + RANDOM.normal(size=40)[cluster], cluster=cluster)
    assert "If t is a treatment, move it to effect_of=" in words(
        rps_jax.fit(shared, "y", ["dose", "t"], clusters="cluster")
    )


@given(
    study=studies.studies([*studies.PAIRS[1:3], studies.FOURS[1], studies.UNORDERED[4]], caps=False)
)
def test_no_two_runners_up_read_the_same(study):
    rps = studies.fit(study, top=9)
    described = list(map(tuple, describe_changes(rps.map, rps[1:])))
    assert len(set(described) - {()}) == len(rps) - 1
    assert "Best partition" in rps.summary()


@given(seed=st.integers(0, 99), most=st.integers(3, 7))
def test_narrowing_by_cuts(seed, most):
    study = Study(studies.table((3, 4), 40, seed), (3, 4), controls=(0,))
    rps = studies.fit(study, top=60)
    left = rps.narrow(require=("x1", 0, 2), forbid=[("x1", 2, 3, "x0 on")], max_pools=most)

    def apart(member, a, b):
        return not any({a, b} <= pool for pool in member)

    expected = [
        member
        for member in study.members_of(rps)
        if all(apart(member, (t, 0), (t, 2)) for t in (0, 1))
        and not apart(member, (1, 2), (1, 3))
        and len(member) <= most
    ]
    assert study.members_of(left) == expected
    assert "narrowed to members with a cut at x1 0 | 2" in words(left)
    with pytest.raises(ValueError, match=r"require= names x0 0 \| 1.*within one profile"):
        rps.narrow(require=("x0", 0, 1))


def test_a_cut_whose_place_is_unknown_is_not_called_pooling():
    """Levels 1 to 38 have no rows, so each of 39 boundaries is cut in under 3% of the weight."""
    table = TABLE.assign(x=39 * TABLE.t, y=NOISE + TABLE.t)
    with pytest.warns(UserWarning, match="no rows"):
        text = words(rps_jax.fit(table, "y", ["x"], levels={"x": range(40)}))
    assert "pools all levels" not in text
    assert "y is higher at x" in text
