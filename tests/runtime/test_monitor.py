"""Limits, progress, compilation and the caller's process."""

import gc
import itertools
import logging
import subprocess
import sys

import jax
import numpy as np
import pytest
import studies
from brute import Study
from door import FRAME, fit
from studies import table

import rps_jax
from rps_jax import simulate
from rps_jax._runtime.monitor import Monitor


@pytest.mark.slow
@pytest.mark.parametrize("kernel", studies.KERNELS)
@pytest.mark.parametrize("roles", [{}, studies.PAIRS[0][1]], ids=["apart", "merged"])
def test_a_second_fit_compiles_nothing(kernel, roles, caplog):
    def study(seed):
        return Study(table((3, 4), 20 + 9 * seed, seed), (3, 4), **roles, penalty=0.03 / seed)

    def compilations(*arguments, **threshold):
        caplog.clear()
        with jax.log_compiles(), caplog.at_level(logging.WARNING):
            studies.fit(*arguments, **threshold)
        return sum("Compiling" in record.getMessage() for record in caplog.records)

    studies.fit(study(1), kernel)
    for seed, threshold in [(2, {"tau": 0.99}), (3, {"epsilon": 0.05}), (4, {"top": 20})]:
        assert compilations(study(seed), kernel, **threshold) == 0
    assert compilations(Study(FRAME, (3, 4), model=type("New", (studies.Wavy,), {})())) > 0


@pytest.mark.slow
@pytest.mark.parametrize("kernel", studies.KERNELS)
@pytest.mark.parametrize(
    "roles", [{"controls": (0,)}, studies.PAIRS[0][1]], ids=["apart", "merged"]
)
def test_a_timeout_brackets_the_best_score_wherever_it_falls(kernel, roles, monkeypatch):
    """The clock is replaced by a count of its readings."""
    study = Study(table((3, 4), 40, 1), (3, 4), **roles)
    best, stops = min(study.scores.values()), 0
    for limit in (2**power for power in range(12)):
        clock = itertools.count()
        monkeypatch.setattr(Monitor, "seconds", property(lambda _, clock=clock: next(clock)))
        try:
            studies.fit(study, kernel, time_limit=limit / 2)
        except TimeoutError as error:
            words = str(error).split()
            found, bound = (
                float(words[words.index(w) + 2].rstrip(".")) for w in ("found", "bound")
            )
            assert -np.inf < bound - 1e-8 <= best <= found + 1e-8 < np.inf
            stops += 1
    assert 0 < stops < 12


@pytest.mark.parametrize(
    ("limit", "error"), [({"memory": 1e-4}, ValueError), ({"time_limit": 1e-9}, TimeoutError)]
)
def test_a_block_that_is_too_large_is_named(limit, error):
    shape = (2, 3, 4)
    study = Study(table(shape, 90, 0), shape, controls=(0,), pool_across=(0,))
    with pytest.raises(error, match=r"block of 2 profiles from 'x0 off' to 'x0 on'.*pool_across="):
        studies.fit(study, threshold=99, **limit)


@pytest.mark.slow
def test_the_kernel_follows_size_and_memory():
    study = simulate.planted([5] * 5, 3)
    roomy, cramped, tiny = (
        rps_jax.fit(study.table, **study.columns, memory=gb) for gb in (2, 3e-2, 3e-3)
    )
    kernels = [rps.stats.kernels for rps in (roomy, cramped, tiny)]
    assert kernels == [("dense",), ("presolve",), ("presolve",)]
    weak = simulate.planted([5] * 5, spread=0.3)
    assert "boxes" in rps_jax.fit(weak.table, **weak.columns, memory=3e-2).stats.kernels
    assert 0 < cramped.stats.pruned < cramped.stats.visited < 2**20
    studies.same_sets(roomy, cramped, study.truth)
    studies.same_sets(roomy, tiny, study.truth)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "settings",
    [
        {"kernel": "boxes"},
        {"kernel": "boxes", "time_limit": 1e-9, "partial": True},
        {"max_features": 1},
        {"penalty": "cv"},
        {"controls": ["x0"], "pool_across": ["x0"]},
    ],
    ids=str,
)
def test_a_search_frees_its_tables_without_the_cycle_collector(settings):
    def held():
        return sum(str(type(each).__module__).startswith("rps_jax.") for each in gc.get_objects())

    fit(**settings)  # fills the caches
    gc.collect()
    gc.disable()
    try:
        before = held()
        fit(**settings)
        assert held() <= before
    finally:
        gc.enable()


def test_only_progress_is_printed_and_only_when_asked(capsys):
    fit()
    assert capsys.readouterr() == ("", "")
    fit(progress=True)
    printed = capsys.readouterr()
    assert (printed.out, "nodes" in printed.err) == ("", True)


def test_a_bar_appears_by_itself_on_long_runs_in_a_terminal(capsys, monkeypatch):
    monkeypatch.setattr(Monitor, "seconds", 60.0)
    for terminal in (False, True):
        monkeypatch.setattr(sys.stderr, "isatty", lambda terminal=terminal: terminal)
        fit()
        assert ("nodes" in capsys.readouterr().err) == terminal


def test_no_global_state_changes():
    code = """
import os, sys, warnings, jax, numpy, pandas, scipy.sparse.csgraph, scipy.special, chex
state = lambda: (dict(jax.config.values), dict(os.environ), list(warnings.filters), numpy.geterr())
before = state()
import rps_jax
assert not jax._src.xla_bridge.backends_are_initialized()
assert state() == before
assert "tqdm.auto" not in sys.modules  # in a notebook, importing that may print a warning
study = rps_jax.simulate.two_drugs()
rps_jax.fit(study.table, **study.columns).summary()
assert jax.numpy.ones(1).dtype == "float32" and state()[0] == before[0]
"""
    subprocess.run([sys.executable, "-c", code], check=True)
