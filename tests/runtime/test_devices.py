import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import pytest
from brute import Study
from studies import KERNELS, check, fit, table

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
