from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec as P

from jaxdebias._core.jaxprs.loops import Slots, accumulate, lanes, only_if

COUNTS = jnp.array([0, 3, 1, 7, 0, 2, 5, 1, 1, 4, 0, 6, 2, 2, 9, 1, 0, 3, 3, 8])
SCALES = jnp.linspace(0.5, 1.5, COUNTS.size)


def looped(theta, scale, count):
    def step(i):
        return i + 1, jnp.sin(theta * scale * (i + 1)).sum()

    return accumulate(lambda i: i < count, step, 0)[1]


def padded(theta, scale, count):
    i = jnp.arange(10)
    return jnp.where(i < count, jnp.sin(theta[:, None] * scale * (i + 1)).sum(0), 0).sum()


def batched(fn):
    return jax.vmap(fn, (None, 0, 0))


def total(fn):
    return lambda theta, scales, counts: (batched(fn)(theta, scales, counts) * scales).sum()


def nested(fn):
    inner = jax.vmap(total(fn), (None, 0, 0))
    return lambda t, s, c: inner(t, s.reshape(10, 2), c.reshape(10, 2)).sum()


def runs(fn, differentiate):
    """Each of 4 runs has a θ of its own, and 5 rows. The rows' counts are the same in every run."""

    def over_runs(theta, scales, counts):
        thetas = theta * jnp.arange(1.0, 5.0)[:, None]
        return jax.vmap(differentiate(total(fn)), (0, 0, None))(
            thetas, scales.reshape(4, 5), counts[:5]
        )

    return over_runs


def scanned(fn):
    def add(theta, scales, counts):
        return jax.lax.scan(lambda s, row: (s + fn(theta, *row), None), 0.0, (scales, counts))[0]

    return add


TRANSFORMS = {
    "vmap": batched,
    "vmap of grad": lambda fn: batched(jax.grad(fn, (0, 1))),
    "grad of vmap": lambda fn: jax.grad(total(fn), (0, 1)),
    "grad of nested vmap": lambda fn: jax.grad(nested(fn), (0, 1)),
    "vmap of grad of vmap": lambda fn: runs(fn, partial(jax.grad, argnums=(0, 1))),
    "vmap of hessian of vmap": lambda fn: runs(fn, jax.hessian),
    "grad of vmap of grad": lambda fn: jax.grad(lambda *x: (runs(fn, jax.grad)(*x) ** 2).sum()),
    "forward mode": lambda fn: jax.jacfwd(total(fn), (0, 1)),
    "hessian": lambda fn: jax.hessian(total(fn)),
    "reverse over reverse": lambda fn: jax.jacrev(jax.grad(total(fn))),
    "reverse over forward": lambda fn: jax.jacrev(jax.jacfwd(total(fn))),
    "hessian of scan": lambda fn: jax.hessian(scanned(fn)),
    "checkpoint": lambda fn: jax.grad(jax.checkpoint(total(fn))),
}


@pytest.fixture(params=["one batch", "groups"])
def layout(request, monkeypatch):
    """With groups, every constant counts as too large to copy."""
    if request.param == "groups":
        monkeypatch.setattr(lanes, "_LARGE", 0)
        monkeypatch.setattr(lanes, "_FEW_LANES", 0)


@pytest.mark.usefixtures("layout")
@pytest.mark.parametrize("name", TRANSFORMS)
def test_agrees_with_a_padded_sum(name):
    arguments = jnp.array([0.3, -0.2]), SCALES, COUNTS
    actual, expected = (jax.jit(TRANSFORMS[name](fn))(*arguments) for fn in (looped, padded))
    for ours, theirs in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-4)


def test_devices_that_stop_at_different_times_share_a_gradient():
    mesh = jax.make_mesh((4,), ("x",), axis_types=(jax.sharding.AxisType.Auto,))

    @jax.shard_map(mesh=mesh, in_specs=(P(), P("x"), P("x")), out_specs=P())
    def sharded(theta, scales, counts):
        return jax.lax.psum(total(looped)(theta, scales, counts), "x")

    arguments = jnp.array([0.3, -0.2]), SCALES, COUNTS
    expected = jax.grad(total(padded))(*arguments)
    np.testing.assert_allclose(jax.jit(jax.grad(sharded))(*arguments), expected, rtol=1e-4)


def test_the_state_keeps_every_type_and_bit():
    start = {
        "done": jnp.bool_(False),
        "count": jnp.int32(-(2**31) + 1),
        "odd": jnp.array([jnp.nan, -jnp.inf, -0.0]),
        "half": jnp.float16(0.1),
        "large": jnp.arange(100.0),
    }
    end, _ = accumulate(lambda s: ~s["done"], lambda s: (s | {"done": ~s["done"]}, ()), start)
    for name, expected in (start | {"done": jnp.bool_(True)}).items():
        assert np.asarray(end[name]).tobytes() == np.asarray(expected).tobytes()


def test_a_step_that_changes_a_type_is_refused():
    with pytest.raises(TypeError, match="keep the state's types"):
        accumulate(lambda i: i < 3, lambda i: (i + 0.5, ()), jnp.int32(0))


def test_a_finished_lane_cannot_spoil_a_gradient():
    def roots(theta, x):
        return jax.vmap(lambda x: only_if(x > 0, lambda: jnp.sqrt(theta * x), lane_share=1))(
            x
        ).sum()

    assert jax.grad(roots)(1.0, jnp.array([-1.0, 4.0, 0.0])) == pytest.approx(1.0)


@pytest.mark.usefixtures("layout")
def test_a_finished_run_cannot_spoil_a_gradient():
    def roots(theta, own, xs):
        def root(x):
            return only_if(x > 0, lambda: jnp.sqrt(theta * own * x), lane_share=1)

        return jax.vmap(root)(xs).sum()

    xs = jnp.array([[-1.0, 0.0], [4.0, -1.0]])
    over_runs = jax.vmap(roots, (None, 0, 0))
    shared, own = jax.grad(lambda *x: over_runs(*x, xs).sum(), (0, 1))(1.0, jnp.ones(2))
    np.testing.assert_allclose([shared, *own], [1, 0, 1])


@pytest.mark.parametrize(
    ("count", "fill", "granted"),
    [(4, False, [0, 3, 0, 1, 0]), (8, False, [0, 3, 0, 2, 1]), (12, True, [0, 6, 0, 4, 2])],
)
def test_slots_go_to_the_first_lanes_and_spare_ones_repeat_or_fill(count, fill, granted):
    slots = Slots.share_out(jnp.array([0, 3, 0, 2, 1]), count, fill=fill)
    idle = partial(np.pad, pad_width=(0, count - sum(granted)))
    assert slots.granted.tolist() == granted
    np.testing.assert_array_equal(slots.owners, idle(np.repeat(range(5), granted), mode="edge"))
    offsets = np.concatenate(list(map(np.arange, granted)))
    np.testing.assert_array_equal(slots.offsets, idle(offsets, mode="edge"))
    np.testing.assert_array_equal(slots.is_busy, idle(np.ones(sum(granted))))


def test_one_long_lane_does_not_hold_the_whole_batch():
    stepped = []

    def record(i):
        stepped.append(i.size)
        return i + 1

    def run(count):
        def step(i):
            return jax.pure_callback(record, i, i, vmap_method="expand_dims"), ()

        return accumulate(lambda i: i < count, step, jnp.int32(0), lane_share=1 / 100)[0]

    counts = jnp.zeros(1000, jnp.int32).at[17].set(30)
    np.testing.assert_array_equal(jax.jit(jax.vmap(run))(counts), counts)
    assert sum(stepped) == 30 * 10
