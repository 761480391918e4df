"""Tests run under strict promotion, in float64 unless they take the `dtype` fixture."""

import gc
import importlib.metadata
import os
import re
from pathlib import Path

# Most of the suite's time is compilation, which these shorten. They must be set before JAX starts.
FLAGS = ["--xla_backend_optimization_level=0", "--xla_llvm_disable_expensive_passes=true"]
if importlib.metadata.version("jaxlib").startswith("0.10."):  # Later versions refuse this one.
    FLAGS.append("--xla_cpu_use_fusion_emitters=false")
FLAGS.append("--xla_force_host_platform_device_count=4")
os.environ["XLA_FLAGS"] = " ".join([os.environ.get("XLA_FLAGS", ""), *FLAGS])
os.environ["MPLBACKEND"] = "Agg"

import jax  # noqa: E402
import numpy as np  # noqa: E402
import pytest  # noqa: E402

jax.config.update("jax_enable_x64", True)
# Tracing makes many small objects, and records where each came from.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000, 20, 20)


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="also run those in tests/thorough.txt")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--thorough"):
        return
    lines = Path(__file__).with_name("thorough.txt").read_text().splitlines()
    slow = re.compile("|".join(line for line in lines if line and not line.startswith("#")))
    config.hook.pytest_deselected(items=[item for item in items if slow.search(item.nodeid)])
    items[:] = [item for item in items if not slow.search(item.nodeid)]


@pytest.fixture(autouse=True)
def strict_promotion(request):
    if request.node.get_closest_marker("lenient"):
        yield
        return
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def dtype(request):
    """Each dtype as users meet it: float32 with x64 off."""
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture(autouse=True, scope="module")
def release_compiled_code():
    """Each compiled program holds memory maps, of which a process may have only so many."""
    yield
    jax.clear_caches()
