import os

import pytest
from hypothesis import HealthCheck, Phase, settings

# Several devices in one process. This must come before JAX starts its backend.
os.environ["XLA_FLAGS"] = "--xla_force_host_platform_device_count=3"
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["MPLBACKEND"] = "agg"

pytest.register_assert_rewrite("studies")

common = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile(
    "quick", max_examples=12, derandomize=True, phases=[Phase.generate], **common
)
settings.register_profile("thorough", max_examples=300, **common)
settings.load_profile("quick")
