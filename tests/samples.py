"""One clean table, which the tests of reading spell in many ways."""

import numpy as np
import pandas as pd

import rps_jax

RANDOM = np.random.default_rng(0)


SIZES = ["None", "petit", "très grand"]


CLEAN = pd.DataFrame({"dose": RANDOM.choice([1, 2, 10], 90), "size": RANDOM.choice(SIZES, 90)})

CLEAN["income"] = (400 * CLEAN.dose - 900 + 900 * RANDOM.normal(size=90)).round(2)
CLEAN["note"] = "seen, twice"
CSV = CLEAN.to_csv(index=False)


DATES = CLEAN.dose.map({1: "2023-12-30", 2: "2024-01-02", 10: "2024-11-01"}).pipe(pd.to_datetime)


def fit(data, outcome="income", features=("dose", "size"), **arguments):
    arguments.setdefault("levels", {features[1]: SIZES})
    return rps_jax.fit(data, outcome, features, **{"top": 16} | arguments)


def assert_same(rps, clean, unit=1):
    np.testing.assert_allclose(
        rps.scores, clean.scores * unit**2, rtol=1e-6 if unit != 1 else 1e-12
    )
    np.testing.assert_allclose(rps.cells()["mean"], clean.cells()["mean"] * unit, rtol=1e-6)
    assert rps.left_out == {}
