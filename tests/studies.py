"""Random small studies, and the comparison of a fitted set with the brute force."""

import contextlib
import dataclasses
import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from brute import Study
from hypothesis import settings
from hypothesis import strategies as st
from jax.scipy.special import xlogy

import rps_jax
from rps_jax._runtime import hardware
from rps_jax._runtime.devices import Devices
from rps_jax._runtime.process import host_device

KERNELS = ["dense", "segments", "boxes", "presolve"]
few = settings(max_examples=settings().max_examples // 4)


class Poisson(rps_jax.Model):
    """Without the terms in y alone, so its loss is often negative."""

    monotone = True

    def statistics(self, y):
        return 1, y

    def loss(self, weight, total):
        return total - xlogy(total, total / weight)

    def estimate(self, weight, total):
        return total / weight

    def loss_of_rows(self, y, weights):
        rate = np.average(y, weights=weights)
        return weights @ (rate - y * np.log(rate or 1))


class Wavy(rps_jax.Model):
    """Splitting a pool may raise this loss or lower it, so only the table's bound holds."""

    def statistics(self, y):
        return 1, y

    def loss(self, weight, total):
        return 1 + jnp.cos(total + weight)

    def estimate(self, weight, total):
        return total / weight

    def loss_of_rows(self, y, weights):
        return 1 + np.cos(weights @ y + weights.sum())


def curve(x):
    return {"square": x["x0"] ** 2, "wave": np.sin(x["x0"] + 2 * x["x1"])}


def table(shape, rows, seed, *, ties=False, weights=False, binary=False):
    """Random rows, so that cells and whole profiles are often empty."""
    random = np.random.default_rng(seed)
    x = np.column_stack([random.integers(length, size=rows) for length in shape])
    y = 0.4 * x @ random.normal(size=len(shape)) + random.normal(size=rows)
    if ties:
        y = random.integers(3, size=rows).astype(float)
    if binary:
        y = (y > np.median(y)).astype(float)
    if y.min() == y.max():
        y[0] = 1 - min(y[0], 1)
    frame = pd.DataFrame(x).add_prefix("x").assign(y=y)
    return frame.assign(w=random.uniform(0.2, 3, rows)) if weights else frame


@st.composite
def studies(draw, designs, model="mean", prior="pools", caps=True):
    """`designs` lists a shape and its roles. Each new shape compiles, so they are few."""
    shape, roles = draw(st.sampled_from(designs))
    frame = table(
        shape,
        rows=draw(st.sampled_from([40, 14, 5])),
        seed=draw(st.integers(0, 2**16)),
        ties=draw(st.booleans()) or isinstance(model, Poisson),
        weights=draw(st.booleans()),
        binary=model == "bernoulli",
    )
    penalty = draw(st.sampled_from([0.03, 0.004, 0.2, 0.0])) / (20 if prior == "covariance" else 1)
    return Study(
        frame,
        shape,
        **roles,
        model=model,
        prior=prior,
        penalty=penalty,
        variance=0.7 if model == "unequal_variance" else None,
        max_pools=draw(st.sampled_from([None, None, 3, 6]) if caps else st.none()),
    )


thresholds = st.sampled_from(
    [
        {"tau": 0.95},
        {"tau": 0.0},
        {"epsilon": 0.0},
        {"epsilon": 0.15},
        {"threshold": 0.9},
        {"threshold": -50.0},
        {"top": 1},
        {"top": 7},
        {"top": 90},
    ]
)


@contextlib.contextmanager
def forced(**overrides):
    token = hardware.overrides.set(dataclasses.replace(hardware.overrides.get(), **overrides))
    try:
        yield
    finally:
        hardware.overrides.reset(token)


def fit(study, kernel=None, batch_limit=None, **arguments):
    with forced(kernel=kernel, batch_limit=batch_limit), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The feature .* is constant|.* has no rows at")
        return rps_jax.fit(**(study.arguments() | arguments))


def check(study, threshold, **arguments):
    """The set has exactly the brute force's members, each once, with their scores."""
    if not study.scores:
        with pytest.raises(ValueError, match="max_pools="):
            fit(study, **threshold, **arguments)
        return None
    if "epsilon" in threshold and min(study.scores.values()) < 1e-6:
        threshold = {"tau": 0.5}  # a multiple of a score of zero, or less, means nothing
    rps = fit(study, **threshold, **arguments)
    members = study.members_of(rps)
    assert len(set(members)) == len(members)
    if "top" in threshold:
        expected = list(study.scores.values())[: threshold["top"]]
        np.testing.assert_allclose(rps.scores, expected, rtol=1e-9, atol=1e-12)
    else:
        limit = rps.threshold
        if abs(limit) > 1e-6:
            assert set(members) == set(study.rashomon_set(**threshold))
        else:  # a relative tolerance is lost in rounding
            assert set(members) == set(study.rashomon_set(threshold=limit + 1e-13))
    expected = [study.scores[member] for member in members]
    np.testing.assert_allclose(rps.scores, expected, rtol=1e-9, atol=1e-12)
    assert rps.n_pools.tolist() == list(map(len, members))
    assert (np.diff(rps.scores) >= 0).all()
    if len(rps):
        assert study.pools_of(rps[-1]) == members[-1]
    return rps


def same_sets(one, other, rows, atol=0):
    """The same members in the same order, judged through the public interface."""
    np.testing.assert_allclose(one.scores, other.scores, rtol=1e-10, atol=atol)
    for a, b in zip(one, other, strict=True):
        assert a.labels(rows).tolist() == b.labels(rows).tolist()


APART = [
    ((3, 4), {}),
    ((3, 2, 4), {}),
    ((4, 1, 3), {}),
    ((8,), {}),
    ((3, 4), {"controls": (0,)}),
    ((3, 4), {"controls": (0, 1)}),
    ((2, 3, 3), {"strata": (0,)}),
    ((2, 3, 3), {"strata": (0,), "controls": (1, 2)}),
]
PAIRS = [
    ((2, 4), {"controls": (0,), "pool_across": (0,)}),
    ((3, 3), {"controls": (0,), "pool_across": (0,)}),
    ((2, 2, 2), {"controls": (0,), "pool_across": (0,)}),
    ((2, 2, 2), {"controls": (0,), "strata": (1,), "pool_across": (0,)}),
    ((2, 3), {"controls": (0, 1), "pool_across": (0,)}),
]
FOURS = [
    ((3, 3), {"controls": (0, 1), "pool_across": (0, 1)}),
    ((2, 2, 2), {"controls": (0, 1), "pool_across": (0, 1)}),
]
EIGHTS = [((2, 2, 2), {"controls": (0, 1, 2), "pool_across": (0, 1, 2)})]


UNORDERED = [
    ((4, 3), {"unordered": (0,)}),
    ((3, 2, 4), {"unordered": (0, 1, 2)}),
    ((5, 2), {"unordered": (0,), "controls": (0,)}),
    ((2, 4), {"unordered": (1,), "strata": (0,)}),
    ((2, 3), {"unordered": (1,), "controls": (0,), "pool_across": (0,)}),
    ((4, 2), {"unordered": (0,), "controls": (0,), "pool_across": (0,)}),
    ((3, 3), {"unordered": (0,), "controls": (0, 1), "pool_across": (0, 1)}),
]
ALIGNED = [
    ((2, 5), {"controls": (0,), "pool_across": (0,)}),
    ((3, 3), {"controls": (0,), "pool_across": (0,)}),
    ((2, 2, 3), {"controls": (0,), "pool_across": (0,)}),
    ((3, 3), {"unordered": (0,), "controls": (0,), "pool_across": (0,)}),
]


def pruning_in(dtype):
    rough = None if dtype == np.float64 else Devices(host_device(), dtype=dtype)
    return Devices(host_device(), float32=rough)
