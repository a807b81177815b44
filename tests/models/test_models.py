"""Slopes, bases and users' own models."""

import math

import numpy as np
import pytest
import studies
from door import FRAME, fit


@pytest.mark.parametrize(
    "levels", [[2019, 2020, 2021, 2022], [25_000, 50_000, 75_000, 100_000], [1e-3, 1e-2, 1, 1e3]]
)
def test_slopes_stay_accurate(levels):
    frame = FRAME.assign(x1=np.array(levels)[FRAME.x1])
    rps = fit(frame, model="linear", threshold=math.inf)
    for member in rps:
        for pool, rows in frame.groupby(member.labels(frame)):
            if rows.x0.nunique() == 1 and rows.x1.nunique() > 1:
                slope = np.polyfit(rows.x1 - rows.x1.min(), rows.y, 1)[0]
                assert member.pools["slope x1"][pool] == pytest.approx(slope, rel=1e-7)
                assert np.isnan(member.pools["slope x0"][pool])


def test_a_polynomial_basis_in_years_equals_one_in_ranks():
    def quadratic(x):
        return {"line": x["x1"], "square": x["x1"] ** 2}

    years = fit(FRAME.assign(x1=FRAME.x1 + 2019), model=quadratic, top=32)
    np.testing.assert_allclose(years.scores, fit(model=quadratic, top=32).scores, rtol=1e-9)


def test_a_changed_model_is_not_served_from_the_cache():
    class Scaled(studies.Poisson):
        def loss(self, weight, total):
            return self.factor * super().loss(weight, total)

    model, frame = Scaled(), FRAME.assign(y=FRAME.x0)
    scores = []
    for model.factor in (1, 2):
        scores.append(fit(frame, model=model, penalty=0, top=1).map.score)
    assert scores[1] == pytest.approx(2 * scores[0])
