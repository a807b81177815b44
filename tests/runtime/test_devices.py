import itertools
import json
import os
import socket
import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest
from brute import Study
from studies import KERNELS, check, fit, table

from rps_jax._base import tuning
from rps_jax._posterior import whole
from rps_jax._runtime import devices, hardware
from rps_jax._runtime.devices import Devices
from rps_jax._runtime.monitor import Monitor
from rps_jax._runtime.process import host_device

MERGED = Study(table((3, 4), 40, 2), (3, 4), controls=(0,), pool_across=(0,))


@pytest.mark.parametrize("precision", ["float64", pytest.param("float32", marks=pytest.mark.slow)])
@pytest.mark.parametrize("kernel", KERNELS)
def test_several_devices_find_the_same_set(kernel, precision):
    rps = check(MERGED, {"tau": 0.8}, kernel=kernel, devices=3, batch_limit=2, precision=precision)
    assert len(set(rps.stats.devices)) == 3
    assert MERGED.members_of(rps) == MERGED.members_of(fit(MERGED, tau=0.8))


def test_chosen_devices_are_used():
    last = jax.devices()[-1]
    assert fit(MERGED, devices=[last]).stats.devices == (str(last),)
    with jax.default_device(last):
        assert fit(MERGED).stats.devices == (str(last),)


HOST = """
import itertools
import json, sys, jax
jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1],
                           cluster_detection_method="deactivate")
from test_devices import KERNELS, MERGED, fit
sets = [fit(MERGED, kernel, 2, devices="all", tau=0.8, time_limit=600) for kernel in KERNELS]
try:  # only one host is late, and neither may be left waiting
    fit(MERGED, devices="all", time_limit=1e-9 if jax.process_index() else 600)
except TimeoutError:
    labels = [[member.labels(MERGED.grid).tolist() for member in rps] for rps in sets]
    with open(sys.argv[3], "w") as file:
        json.dump([labels, len(sets[0].stats.devices), sets[0].coverage], file)
"""


@pytest.mark.slow
def test_two_processes_find_the_same_set(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    folders = os.pathsep.join(map(str, Path(__file__).parents[:2]))
    environment = os.environ | {"PYTHONPATH": folders, "XLA_FLAGS": ""}
    outputs = [tmp_path / rank for rank in "01"]
    commands = ([sys.executable, "-c", HOST, address, path.name, path] for path in outputs)
    hosts = [subprocess.Popen(command, env=environment) for command in commands]
    try:
        assert [host.wait(timeout=400) for host in hosts] == [0, 0]
    finally:
        for host in hosts:
            host.kill()
    rps = fit(MERGED, tau=0.8)
    expected = [member.labels(MERGED.grid).tolist() for member in rps]
    for output in outputs:
        labels, devices, coverage = json.loads(output.read_text())
        assert labels == [expected] * len(KERNELS)
        assert (devices, coverage) == (2, pytest.approx(rps.coverage))


@pytest.mark.parametrize("wide", [False, True])
def test_only_finite_entries_under_the_limit_survive(wide, monkeypatch):
    monkeypatch.setattr(tuning, "PAGE", 4)
    bounds, runner = np.random.default_rng(0).normal(size=(6, 7)), Devices(host_device(), wide=wide)
    bounds[1, :3] = np.inf
    for limit in (-9, 0.2, np.inf):
        row, column = np.nonzero(np.isfinite(bounds[:5]) & (bounds[:5] <= limit))
        found = runner.under(runner.share(bounds), 5, limit)
        np.testing.assert_array_equal(found, [row, column, bounds[row, column]])


def test_the_budget_is_no_more_than_the_device_has():
    device = mock.Mock(process_index=0, memory_stats=lambda: {"bytes_limit": 1e9})
    assert hardware._budget(5e8, [device]) == 5e8
    with pytest.warns(UserWarning, match="memory= is 2 GB, but JAX may use only 1 GB"):
        assert hardware._budget(2e9, [device]) == 1e9


def test_hosts_seldom_wait_for_each_other():
    with mock.patch(
        "jax.experimental.multihost_utils.process_allgather", side_effect=np.atleast_1d
    ) as gather:
        monitor = Monitor(time_limit=600, many_hosts=True)
        for _ in range(1000):
            monitor.tick()
    assert 1 < gather.call_count < 50


def test_an_option_that_the_compiler_has_dropped_costs_only_itself(monkeypatch):
    monkeypatch.setitem(
        devices._CPU_OPTIONS, "plain", {"xla_gone": True, "xla_backend_optimization_level": 1}
    )
    with mock.patch.object(devices, "_compile", wraps=devices._compile) as compiled:
        assert devices.host().launch(jax.numpy.negative, (), np.float32(1)) == -1
    assert compiled.call_args.args[4] == (("xla_backend_optimization_level", 1),)


def test_the_sampler_runs_on_the_gpu_that_found_the_set(monkeypatch):
    gpus = [mock.Mock(platform="gpu", __str__=lambda _, d=d: str(d)) for d in jax.devices()]
    rps = fit(MERGED, devices=[jax.devices()[-1]])
    monkeypatch.setattr(whole, "local_devices", lambda: gpus)
    with mock.patch.object(whole, "_budgeted") as budgeted:
        rps._posterior._sampled((0,))
    budgeted.assert_called_once_with(gpus[-1:])


@pytest.mark.filterwarnings("ignore:The search met")
@pytest.mark.parametrize("kernel", ["segments", "boxes", "presolve"])
def test_hosts_whose_clocks_differ_launch_the_same_kernels(kernel):
    """One run gives what the hosts agreed on. Another, on a faster clock, is told just that."""
    study, agreed = Study(table((6, 5, 4), 200, 1), (6, 5, 4), penalty=0.002), []

    def launches(tick, gather):
        clock = (tick * turn for turn in itertools.count())
        with (
            mock.patch("time.perf_counter", clock.__next__),
            mock.patch("jax.experimental.multihost_utils.process_allgather", gather),
            mock.patch.object(hardware, "Monitor", lambda **k: Monitor(**k | {"many_hosts": True})),
            mock.patch.object(Devices, "launch", autospec=True, side_effect=Devices.launch) as spy,
        ):
            rps = fit(study, kernel, 2, top=50, time_limit=3, partial=True)
        assert not rps.complete
        return [call.args[1].__name__ for call in spy.call_args_list]

    def recorded(value):
        agreed.append(np.array([value]))
        return agreed[-1]

    assert launches(0.1, recorded) == launches(0.003, lambda _: agreed.pop(0))
    assert not agreed
