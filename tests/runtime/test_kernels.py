"""What real searches ask of an accelerator: kernels that lower for it, within the budget."""

import functools

import jax
import numpy as np
import pytest
import studies
from brute import Study
from studies import fit, table

import rps_jax
from rps_jax._base import tuning
from rps_jax._runtime.devices import Devices

pytestmark = pytest.mark.slow


@pytest.fixture
def launches(monkeypatch):
    """Each distinct call, in batches shaped for an accelerator."""
    calls, launch = {}, Devices.launch

    def record(self, kernel, batch, *shared, **static):
        if static.get("code") == "uncompiled":
            return launch(self, kernel, batch, *shared, **static)
        own = {key: value for key, value in static.items() if key not in ("code", "donate")}
        arguments = jax.device_get((*batch, *shared))
        key = (kernel, self.dtype, str(jax.tree.map(np.shape, arguments)), *own.items())
        calls[key] = functools.partial(kernel, **own), arguments, self.dtype
        return launch(self, kernel, batch, *shared, **static)

    monkeypatch.setattr(Devices, "launch", record)
    with studies.forced(wide=True):
        yield calls


@pytest.mark.parametrize(
    ("model", "precision"), [("mean", "float32"), ("bernoulli", "float64"), ("linear", "float64")]
)
def test_every_kernel_lowers(model, precision, launches):
    for kernel in studies.KERNELS:
        fit(
            Study(table((3, 4), 40, 0, binary=True), (3, 4), model=model),
            kernel,
            precision=precision,
        )
    merged = Study(table((2, 4), 40, 0, binary=True), (2, 4), **studies.PAIRS[0][1], model=model)
    fit(merged, "alignment")
    with pytest.raises(TimeoutError):
        fit(merged, time_limit=1e-9)
    assert {"bounds", "scores", "piece_costs", "children", "tabulate", "advance"} < {
        key[0].__name__ for key in launches
    }
    for function, arguments, dtype in {key[:2]: call for key, call in launches.items()}.values():
        with jax.enable_x64():
            exported = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*arguments)
        assert dtype == np.float64 or "xf64" not in exported.mlir_module(), function.func.__name__


@pytest.mark.parametrize(
    ("kernel", "shape", "rows"), [("segments", (2,) * 13, 9000), ("boxes", (6, 6, 14), 2000)]
)
def test_scratch_memory_keeps_to_the_budget(kernel, shape, rows, launches):
    budget = 0.04
    study = Study(table(shape, rows, 0), shape, penalty=2e-3, eta=100, max_pools=16)
    fit(study, kernel, memory=budget, top=2000)
    with jax.enable_x64():
        compiled = (jax.jit(f).lower(*arguments).compile() for f, arguments, _ in launches.values())
        most = max(each.memory_analysis().temp_size_in_bytes for each in compiled)
    assert budget * 1e9 / 100 < most <= budget * 1e9 / 2


def test_new_data_compile_nothing(launches, monkeypatch):
    monkeypatch.setattr(tuning, "HOPELESS_SECONDS", np.inf)

    def search(seed):
        study = rps_jax.simulate.planted([9, 9, 9, 9], spread=0.4, seed=seed)
        rps_jax.fit(study.table, **study.columns)
        return set(launches)

    assert len(first := search(1)) <= 12
    assert search(2) == first
