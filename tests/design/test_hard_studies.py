"""Designs in which a plain calculation is confidently wrong."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from rps_jax import fit


def villages(count=48, size=30):
    random = np.random.default_rng(3)
    village = np.arange(count).repeat(size)
    y = random.normal(size=count)[village] + random.normal(size=len(village))
    return pd.DataFrame({"village": village, "g": random.integers(2, size=len(y)), "y": y})


@pytest.mark.parametrize("adjust", ["cells", "additive", "learned"])
def test_a_fixed_effect_that_swallows_the_treatment_is_refused(adjust):
    with pytest.raises(ValueError, match="village"):
        fit(
            villages().eval("t = village % 2"),
            "y",
            ["g"],
            effect_of="t",
            absorb="village",
            adjust=adjust,
        )


def test_one_treated_cluster_is_as_unsure_as_one_cluster():
    frame = villages().eval("t = 1 * (village == 0)")
    with pytest.warns(UserWarning, match="One of the clusters"):
        rps = fit(frame, "y", ["g"], effect_of="t", clusters="village")
    assert_allclose(rps.cells()["direct_se"], np.sqrt(1 + 1 / 15), rtol=0.3)


def test_a_panel_weighs_only_the_variation_that_is_left():
    random = np.random.default_rng(1)
    panel = pd.DataFrame({"unit": np.arange(200).repeat(6), "wave": np.tile(np.arange(6), 200)})
    panel["g"], panel["t"] = (
        panel.unit % 2,
        1 * (panel.wave >= random.integers(9, size=200)[panel.unit]),
    )
    panel["y"] = panel.t + random.normal(size=200)[panel.unit] + random.normal(size=1200)
    with pytest.warns(UserWarning, match="cannot be told"):
        rps = fit(panel, "y", ["g"], effect_of="t", absorb=["unit", "wave"])
    reference = smf.ols("y ~ t + C(unit) + C(wave)", panel).fit(cov_type="HC1")
    [found] = rps.cells(average=["g"]).itertuples()
    assert found.direct_se == pytest.approx(reference.bse["t"], rel=0.1)
    assert (found.upper - found.lower) / 3.92 == pytest.approx(reference.bse["t"], rel=0.15)


@pytest.mark.filterwarnings("ignore:.*cannot be told")
def test_effects_nested_in_clusters_cost_no_degrees_of_freedom():
    pairs = villages(300, 2).assign(t=np.arange(600) % 2, g=np.arange(600) // 300)
    change = pd.Series(np.diff(pairs.y)[::2])
    rps = fit(pairs, "y", ["g"], effect_of="t", absorb="village", clusters="village")
    assert_allclose(rps.cells()["direct_se"], change.groupby(change.index // 150).sem(), rtol=0.02)


def test_intervals_follow_each_pools_own_noise():
    random, g = np.random.default_rng(0), np.arange(4000) % 2
    frame = pd.DataFrame({"g": g, "y": 5 * g + random.normal(size=4000) * (1 + 5 * g)})
    with pytest.warns(UserWarning, match="unequal_variance"):
        cells = fit(frame, "y", ["g"]).cells()
    assert_allclose((cells["upper"] - cells["lower"]) / 3.92, frame.groupby("g").y.sem(), rtol=0.01)


@pytest.mark.parametrize("role", ["strata", "controls"])
@pytest.mark.parametrize("model", ["mean", "linear"])
def test_an_offset_between_blocks_changes_no_member(role, model):
    random = np.random.default_rng(5)
    frame = pd.DataFrame(random.integers([2, 5, 3], size=(9000, 3)), columns=["s", "a", "b"])
    y = random.normal(size=9000) + 0.08 * (frame.a > 2)
    near, far = (
        fit(
            frame.assign(y=y + offset * frame.s),
            "y",
            list(frame),
            **{role: "s"},
            model=model,
            tau=0.999,
        )
        for offset in (0, 1e6)
    )
    assert_allclose(far.weights, near.weights, atol=1e-5)


def test_a_warning_where_float64_cannot_tell_members_apart():
    frame = villages().eval("s = village % 2").eval("y = y + 1e7 * s")
    with pytest.warns(UserWarning, match="float64 cannot tell"):
        assert len(fit(frame, "y", ["s", "g"]))


@pytest.mark.parametrize("seed", range(3))
def test_slopes_over_distant_levels_keep_the_map(seed):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {"t": random.integers(2, size=500), "x": random.choice([0, 3, 4, 5000, 5002], 500)}
    )
    frame["y"] = random.normal(size=500) + 2 * np.cos(frame.x)
    options = {"controls": "t", "pool_across": "t", "model": "linear"}
    best = fit(frame, "y", ["t", "x"], **options, epsilon=0).map
    assert best.score == pytest.approx(
        fit(frame, "y", ["t", "x"], **options, threshold=np.inf).scores[0]
    )


def test_frequencies_past_the_largest_integer_are_refused():
    with pytest.raises(ValueError, match="frequencies="):
        fit(villages().assign(f=2.0**53), "y", ["g"], frequencies="f")


def test_a_covariate_of_numbers_in_text_is_not_taken_for_groups_in_silence():
    frame = villages().assign(z=np.sin(np.arange(1440)).round(2).astype(str))
    with pytest.warns(UserWarning, match="holds numbers as text"):
        fit(frame, "y", ["g"], covariates="z")


def test_a_covariates_declared_level_is_not_missing():
    frame = villages().assign(continent=["NA", "SA"] * 720)
    assert (
        fit(frame, "y", ["g"], covariates="continent", levels={"continent": ["NA", "SA"]}).n == 1440
    )
