"""Unrolled hashes give JAX's own random numbers, bit for bit."""

from functools import partial

import jax
import numpy as np
import pytest
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P

from families import keys
from jaxdebias._core.jaxprs.threefry import unrolled


def numbers(key):
    first, second = jax.random.split(key)
    scanned = jax.lax.map(partial(jax.random.bits, shape=(2, 3)), jax.random.split(first, 2))
    widest = jax.dtypes.canonicalize_dtype("uint64")
    widths = [jax.random.bits(second, (3,), kind) for kind in ("uint8", "uint32", widest)]
    return scanned, *widths, jax.random.bits(key), jax.random.bits(key, (0,))


def assert_same(fn, other, *args):
    jax.tree.map(np.testing.assert_array_equal, jax.jit(fn)(*args), jax.jit(other)(*args))


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("partitionable", [False, True])
def test_the_bits_are_jaxs(x64, partitionable):
    def batched(fn):
        return jax.vmap(jax.vmap(fn), 1)

    with jax.enable_x64(x64), jax.threefry_partitionable(partitionable):
        assert_same(batched(partial(unrolled, numbers)), batched(numbers), keys(6).reshape(2, 3))


def test_another_generator_is_left_alone():
    assert_same(partial(unrolled, numbers), numbers, jax.random.key(0, impl="rbg"))


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
def test_keys_may_be_sharded(axis_type):
    ours = jax.vmap(partial(unrolled, numbers))
    expected = jax.vmap(numbers)(keys(8))[:-1]
    with jax.set_mesh(jax.make_mesh((4,), ("x",), axis_types=(axis_type,))):
        for fn in ours, jax.shard_map(ours, in_specs=P("x"), out_specs=P("x")):
            found = jax.jit(fn)(jax.device_put(keys(8), P("x")))[:-1]
            jax.tree.map(np.testing.assert_array_equal, found, expected)


def test_a_cpu_gets_no_loop():
    def lowered(fn):
        return jax.export.export(jax.jit(fn), platforms=["cpu"])(keys(1)[0]).mlir_module()

    assert "stablehlo.while" not in lowered(partial(unrolled, jax.random.normal))
