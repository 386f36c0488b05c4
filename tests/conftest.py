import gc
import os
from importlib.metadata import version
from pathlib import Path

# Most tests take longer to compile than to run, and these make compiling five times as fast. XLA
# aborts on a flag that it does not know, so that is given only to the releases that have it.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
if version("jaxlib").startswith("0.10."):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

# In the environment, so that commands that tests start keep out of the user's own cache folder.
os.environ["JAX_COMPILATION_CACHE_DIR"] = str(Path(__file__).parents[1] / ".cache" / "jax")

# Tracing makes millions of long-lived objects, which the collector would scan again and again.
gc.set_threshold(100_000, 50, 100)

import jax  # noqa: E402
import pytest  # noqa: E402

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Carries out the mark `optimised`, for the test and for the fixtures that it sets up."""
    flag = "jax_disable_most_optimizations"
    before = jax.config.read(flag)
    jax.config.update(flag, before and not item.get_closest_marker("optimised"))
    try:
        return (yield)
    finally:
        jax.config.update(flag, before)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def strict_promotion():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture
def accelerator(monkeypatch):
    """Takes a GPU's branch of every choice that depends on the device."""
    monkeypatch.setattr("jaxdebias._core.devices.platform", lambda: "gpu")
