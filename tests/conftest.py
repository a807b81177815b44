import os
import sys

import pytest
from hypothesis import HealthCheck, Phase, settings

# Several devices in one process. This must come before JAX starts its backend.
# Tests run small problems, for which optimising a kernel costs more than it saves.
os.environ["XLA_FLAGS"] = (
    "--xla_force_host_platform_device_count=3 --xla_backend_optimization_level=0"
)
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["MPLBACKEND"] = "agg"

pytest.register_assert_rewrite("studies")

common = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile(
    "quick", max_examples=12, derandomize=True, phases=[Phase.generate], **common
)
settings.register_profile("thorough", max_examples=300, **common)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def clean():
    import samples  # not before JAX is set up

    return samples.fit(samples.CLEAN)


@pytest.fixture
def file(tmp_path):
    def write(content, name="table.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
