import dataclasses
import functools
import hashlib
import http.server
import os
import threading

import numpy as np
import pytest

import rps_jax
from rps_jax import datasets, simulate

CONTENT = b"a small file"


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A source on a local server, with an empty cache."""
    (tmp_path / "study.rda").write_bytes(CONTENT)
    monkeypatch.delenv("RPS_JAX_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr("pooch.os_cache", lambda _: tmp_path / "cache")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        url = f"http://127.0.0.1:{server.server_port}/study.rda"
        yield datasets._Source(url, hashlib.sha256(CONTENT).hexdigest(), "")
        server.shutdown()


def test_a_download_is_checked_and_cached(served, tmp_path):
    with pytest.raises(ValueError, match="SHA256"):
        datasets._fetch(dataclasses.replace(served, sha256="0" * 64))
    assert datasets._fetch(served).read_bytes() == CONTENT
    (tmp_path / "study.rda").unlink()
    assert datasets._fetch(served).read_bytes() == CONTENT


def test_a_failed_download_says_how_to_work_offline(served, tmp_path):
    (tmp_path / "study.rda").unlink()
    with pytest.raises(ConnectionError, match=r"study\.rda.*RPS_JAX_DATA"):
        datasets._fetch(served)


def test_a_folder_of_raw_files(served, tmp_path, monkeypatch):
    monkeypatch.setenv("RPS_JAX_DATA", str(tmp_path))
    assert datasets._fetch(served) == tmp_path / "study.rda"
    (tmp_path / "study.rda").write_bytes(b"another file")
    with pytest.raises(ValueError, match="not the published file"):
        datasets._fetch(served)
    with pytest.raises(FileNotFoundError, match=r"has no charitable\.rda"):
        datasets._fetch(datasets._CHARITY)


@pytest.mark.skipif("RPS_JAX_DATA" not in os.environ, reason="needs the raw files")
@pytest.mark.parametrize(
    ("name", "shape"),
    {"charity": (50_083, 6), "telomere": (5_298, 8), "microcredit": (6_863, 19)}.items(),
)
def test_the_studies(name, shape):
    frame = getattr(datasets, name)()
    assert (frame.shape, bool(frame.attrs["source"])) == (shape, True)
    assert all(column.dtype.kind in "if" or column.cat.ordered for _, column in frame.items())


@pytest.mark.parametrize(
    "name", ["two_drugs", "planted", "treatment_effects", "best_profile", "slopes"]
)
def test_simulations_are_seeded_and_true_to_their_truth(name):
    make = functools.partial(getattr(simulate, name), *[[3, 4]] * (name == "planted"), 400)
    study = make(seed=1)
    assert study.table.equals(make(seed=1).table)
    assert not study.table.equals(make(seed=2).table)
    features = study.columns["features"]
    np.testing.assert_allclose(
        study.table.groupby(features)["y"].mean(), study.truth["mean"], atol=0.25
    )
    grid = study.truth["pool"].to_numpy().reshape(study.truth[features].nunique())
    assert rps_jax.check_partition(grid, controls=map(features.index, study.columns["controls"]))


@pytest.mark.parametrize(("failures", "status", "asked"), [(2, 503, 3), (9, 503, 3), (9, 404, 1)])
def test_only_a_transient_failure_is_retried(served, monkeypatch, failures, status, asked):
    handler, requests = http.server.SimpleHTTPRequestHandler, []
    serve = handler.do_GET

    def flaky(self):
        requests.append(self.path)
        return self.send_error(status) if len(requests) <= failures else serve(self)

    monkeypatch.setattr(handler, "do_GET", flaky)
    monkeypatch.setattr(datasets, "_PAUSES", (0, 0))
    if failures < asked:
        assert datasets._fetch(served).read_bytes() == CONTENT
    else:
        with pytest.raises(ConnectionError, match=f"replied {status}"):
            datasets._fetch(served)
    assert len(requests) == asked


def test_a_cache_that_cannot_be_written_is_named(served, tmp_path):
    (tmp_path / "cache").write_text("a file, where a folder should be")
    with pytest.raises(OSError, match="cache folder"):
        datasets._fetch(served)
