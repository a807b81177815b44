"""Living in the caller's process."""

import contextlib
import dataclasses
import os
import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest
import samples

import rps_jax


@pytest.mark.parametrize(
    "setting",
    [
        lambda: jax.numpy_rank_promotion("raise"),
        lambda: jax.numpy_dtype_promotion("strict"),
        lambda: jax.set_mesh(jax.make_mesh((3,), ("data",))),
        lambda: jax.transfer_guard("disallow"),
        lambda: contextlib.redirect_stderr(None),
    ],
)
def test_the_callers_settings_do_not_matter(clean, setting):
    with setting():
        rps = samples.fit(samples.CLEAN, progress=True)
        samples.assert_same(rps, clean)
        assert rps.coverage == pytest.approx(clean.coverage)


@dataclasses.dataclass(slots=True)
class Ridge(rps_jax.Model):
    shrink: float
    extra = 0.0

    def statistics(self, y):
        return 1, y, y**2

    def loss(self, n, total, square):
        return square - total**2 / (n + self.shrink + self.extra)

    def estimate(self, n, total, square):
        return total / (n + self.shrink + self.extra)


def test_a_model_is_known_by_what_it_computes(monkeypatch):
    def best(shrink):
        return samples.fit(samples.CLEAN, model=Ridge(shrink), penalty=1e4).map

    plain, shrunk = best(0.0), best(50.0)
    assert shrunk.score > plain.score
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(shrunk)).predict(samples.CLEAN), shrunk.predict(samples.CLEAN)
    )
    monkeypatch.setattr(Ridge, "extra", 50.0)
    assert best(0.0).score == pytest.approx(shrunk.score)


def run(*arguments, **environment):
    return subprocess.run(
        [sys.executable, *arguments], env=os.environ | environment, capture_output=True, text=True
    )


@pytest.mark.slow
def test_a_forked_worker_is_told_to_spawn():
    code = """
import multiprocessing, rps_jax
study = rps_jax.simulate.two_drugs()
def fit(): rps_jax.fit(study.table, **study.columns)
fit()
worker = multiprocessing.get_context("fork").Process(target=fit, daemon=True)
worker.start()
worker.join(30)
"""
    assert "get_context('spawn')" in run("-c", code).stderr


@pytest.mark.slow
def test_platforms_without_a_device_are_named():
    done = run("-m", "rps_jax", "demo", JAX_PLATFORMS="cuda", CUDA_VISIBLE_DEVICES="")
    assert done.returncode == 2
    assert "JAX_PLATFORMS=cuda,cpu" in done.stderr


@pytest.mark.slow
def test_a_torn_entry_of_the_compilation_cache_heals(tmp_path):
    def demo():
        done = run("-m", "rps_jax", "demo", "--json", XDG_CACHE_HOME=str(tmp_path))
        assert not done.stderr
        return done.stdout

    first = demo()
    torn = max(tmp_path.rglob("*-cache"), key=lambda path: path.stat().st_size)
    torn.write_bytes(b"torn")
    assert demo() == first
    assert not torn.exists() or torn.read_bytes() != b"torn"
