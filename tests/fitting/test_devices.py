"""Where a fit runs, and in which floats. An accelerator's branch is taken on the CPU."""

import jax
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxdebias as jd
from jaxdebias._core import devices
from jaxdebias.fitting.model.programs import Block
from jaxdebias.fitting.setting import in_widest_floats

KEY = jax.random.key(0)


def log_joint(mean, z, y):
    return norm.logpdf(z, mean) + norm.logpdf(y, z)


def fit(rows):
    y = np.random.default_rng(0).normal(1, 2**0.5, rows)
    found = jd.fit(KEY, log_joint, 0.0, y, 0.0)
    assert found.ok
    assert found.params == pytest.approx(y.mean(), abs=0.05 * (2 / rows) ** 0.5)
    return found


@pytest.fixture
def beside_a_gpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


def test_the_default_device_is_honoured(beside_a_gpu):
    assert devices.platform() == "gpu"
    for chosen in ("cpu", jax.devices()[1]):
        with jax.default_device(chosen):
            assert devices.is_cpu()


@pytest.mark.parametrize(("rows", "platform"), [(50, "cpu"), (2500, "gpu")])
def test_only_a_large_fit_goes_to_the_accelerator(rows, platform, beside_a_gpu, monkeypatch):
    seen, run = set(), Block.compiled

    def watched(*arguments, **settings):
        seen.add(devices.platform())
        return run(*arguments, **settings)

    monkeypatch.setattr(Block, "compiled", watched)
    fit(rows)
    assert seen == {platform}


def test_the_data_are_uploaded_once(accelerator, monkeypatch):
    y, uploads, put = np.random.default_rng(0).normal(1, 2**0.5, 2500), [], jax.device_put

    def watched(tree, *arguments):
        uploads.extend(x for x in jax.tree.leaves(tree) if np.isin(x, y).any())
        return put(tree, *arguments)

    monkeypatch.setattr(jax, "device_put", watched)
    assert jd.fit(KEY, log_joint, 0.0, y, 0.0).ok
    assert sum(map(np.size, uploads)) == len(y)


def test_a_sound_fit_works_where_a_nan_raises():
    with jax.debug_nans(True):
        fit(50)


def failing_once(message):
    calls = []

    def run(setting):
        calls.append(setting.is_wide)
        if len(calls) == 1:
            raise jax.errors.JaxRuntimeError(message)
        return calls

    return run


@pytest.mark.parametrize(
    "message",
    ["RESOURCE_EXHAUSTED: Out of memory allocating f64[9000,9000]", "INTERNAL: no stream"],
)
def test_other_faults_than_float64_are_not_tried_again_in_float32(message):
    with pytest.raises(jax.errors.JaxRuntimeError, match=message[:8]):
        in_widest_floats(failing_once(message))


def test_a_lack_of_float64_falls_back_with_a_warning():
    with pytest.warns(RuntimeWarning, match="float32"):
        assert in_widest_floats(failing_once("UNIMPLEMENTED: LU for F64")) == [True, False]


def test_intervals_keep_float64_beside_a_tpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    y, seen = 1e9 + np.arange(5.0), []

    def residual(mean, row):
        seen.append(devices.platform())
        return row - mean

    assert jd.intervals.root(residual, y, 0.0).estimate == pytest.approx(y.mean(), abs=1e-3)
    assert seen[-1] == "cpu"
