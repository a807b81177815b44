"""Sums for each cell."""

import math

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rps_jax._study.sums import sum_by


@given(seed=st.integers(0, 99))
def test_sums_are_the_same_in_any_order(seed):
    random = np.random.default_rng(seed)
    values, places = (
        random.normal(size=70_000) * 10.0 ** random.integers(-9, 9, 70_000),
        random.integers(3, size=70_000),
    )
    order = random.permutation(70_000)
    assert sum_by(places, values, 3).tolist() == sum_by(places[order], values[order], 3).tolist()
    np.testing.assert_allclose(
        sum_by(places, values, 3), [math.fsum(values[places == p]) for p in range(3)], rtol=1e-15
    )
