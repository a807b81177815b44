"""A small table, and `fit` on it."""

from studies import table

import rps_jax

FRAME = table((3, 4), 200, 0, weights=True)


FEATURES = ["x0", "x1"]


def fit(data=FRAME, outcome="y", features=FEATURES, **arguments):
    return rps_jax.fit(data, outcome, features, **arguments)
