import json
import socket
import subprocess
import sys

import chex
import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType

import jaxdebias as jd
from support import LIMIT

KEY = jax.random.key(0)
N = 37
MESHES = {
    "none": lambda: None,
    "auto": lambda: jax.make_mesh((3,), ("devices",), axis_types=(AxisType.Auto,)),
    "explicit": lambda: jax.make_mesh((2, 2), ("a", "b"), axis_types=(AxisType.Explicit,) * 2),
}


def draw(key):
    return jax.random.uniform(key, (2,))


@pytest.fixture(scope="module")
def expected():
    return np.array([draw(jax.random.fold_in(KEY, number)) for number in range(N)])


@pytest.mark.parametrize(
    ("mesh", "n", "batch_size", "progress"),
    [
        ("none", N, None, False),
        ("auto", N, 4, False),
        ("explicit", N, 3, True),
        ("explicit", 2, None, False),
    ],
)
def test_results_do_not_depend_on_how_the_work_is_divided(expected, mesh, n, batch_size, progress):
    options = {"batch_size": batch_size, "mesh": MESHES[mesh](), "progress": progress}
    np.testing.assert_array_equal(jd.replicate(draw, KEY, n, **options), expected[:n])

    interval = jd.replicate_mean(draw, KEY, n, level=0.9, **options)
    stderr = expected[:n].std(axis=0, ddof=1) / np.sqrt(n)
    np.testing.assert_allclose(interval.estimate, expected[:n].mean(axis=0), rtol=1e-6)
    np.testing.assert_allclose(interval.high - interval.estimate, 1.644854 * stderr, rtol=1e-5)
    assert interval.n == n
    assert interval.ok.all()


def test_legacy_keys_and_pytrees(expected, strict_promotion):
    batch = jd.replicate(lambda key: {"x": draw(key), "one": 1}, jax.random.PRNGKey(0), N)
    np.testing.assert_array_equal(batch["x"], expected)
    np.testing.assert_array_equal(batch["one"], np.ones(N))


@pytest.mark.parametrize(
    ("mesh", "transform"), [("explicit", jax.grad), ("auto", lambda f: jax.jit(jax.grad(f)))]
)
def test_gradients_count_each_replicate_once(expected, mesh, transform):
    def loss(scale):
        arguments = (lambda key: scale * draw(key)[0]), KEY, N
        options = {"batch_size": 4, "mesh": MESHES[mesh]()}
        stacked = jd.replicate(*arguments, **options)
        return stacked.sum() + 100 * jd.replicate_mean(*arguments, **options).estimate

    assert transform(loss)(2.0) == pytest.approx((N + 100) * expected[:, 0].mean(), rel=1e-5)


def test_inside_an_explicit_mesh_context(expected):
    mesh = MESHES["explicit"]()
    with jax.set_mesh(mesh):
        np.testing.assert_array_equal(jd.replicate(draw, KEY, N, mesh=mesh), expected)
        scale = jnp.ones(2)
        with pytest.raises(TypeError, match=r"AxisType\.Auto"):
            jd.replicate(lambda key: scale * draw(key), KEY, N, mesh=mesh)


@pytest.mark.parametrize("run", [jd.replicate, jd.replicate_mean])
def test_devices_exchange_nothing_inside_the_loop(run):
    def equations(jaxpr, in_loop=False):
        for equation in jaxpr.eqns:
            yield equation.primitive.name, in_loop
            for inner in jax.extend.core.jaxprs_in_params(equation.params):
                yield from equations(inner, in_loop or equation.primitive.name == "scan")

    program = jax.make_jaxpr(lambda key: run(draw, key, N, mesh=MESHES["auto"]()))(KEY)
    collectives = {"all_gather", "psum", "pmax", "pmin", "ppermute", "all_to_all"}
    assert {one for one in equations(program.jaxpr) if one[0] in collectives} == {
        ("all_gather", False)
    }


@pytest.mark.parametrize("run", [jd.replicate, jd.replicate_mean])
def test_a_progress_bar_traces_once_and_leaves_standard_output_clean(run, capsys):
    chex.clear_trace_counter()
    run(chex.assert_max_traces(draw, n=1), KEY, N, batch_size=5, progress=True)
    output = capsys.readouterr()
    assert output.out == ""
    assert "100%" in output.err


@pytest.mark.parametrize("run", [jd.replicate, jd.replicate_mean])
def test_launching_from_the_host_changes_no_result(run):
    def call(key):
        return run(draw, key, 1000, batch_size=7)

    chex.assert_trees_all_equal(call(KEY), jax.jit(call)(KEY))


@pytest.mark.parametrize("run", [jd.replicate, jd.replicate_mean])
def test_an_interrupt_leaves_no_work_running(run, monkeypatch):
    done = []

    def counted(key):
        jax.debug.callback(done.append, draw(key))
        return draw(key)

    def interrupt(_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(jax, "block_until_ready", interrupt)
        with pytest.raises(KeyboardInterrupt):
            jax.block_until_ready(run(counted, KEY, 2000, batch_size=4))
    jax.effects_barrier()
    assert len(done) == 4


def test_flagged_replicates_are_counted_and_kept(expected):
    def estimates(key):
        first, second = draw(key)
        status = jnp.where(first > 0.5, jd.Status.TRUNCATED.value, 0)
        other = jnp.where(second > 0.2, jd.Status.HIGH_VARIANCE.value, 0)
        plain = jd.Estimate({"x": first}, 1, 1.0, status)
        return plain, jd.ReciprocalEstimate(-1.0, jnp.log(second) - 60, 1, 1.0, other), first > 0.5

    interval = jd.replicate_mean(estimates, KEY, N, batch_size=4, mesh=MESHES["auto"]())

    first, second = expected.T.astype(float)
    plain, reciprocal, share = interval.estimate
    assert (plain["x"], share) == pytest.approx((first.mean(), np.mean(first > 0.5)))
    # The squares of these values are below the range of float32.
    scaled = np.exp(60) * np.array([reciprocal, interval.stderr[1]])
    np.testing.assert_allclose(scaled, [-second.mean(), second.std(ddof=1) / N**0.5], rtol=1e-4)
    assert {flag: count for flag, count in interval.flagged.items() if count} == {
        jd.Status.TRUNCATED: np.sum(first > 0.5),
        jd.Status.HIGH_VARIANCE: np.sum(second > 0.2),
    }
    with pytest.warns(RuntimeWarning, match="TRUNCATED"):
        jd.check(interval)


def test_one_bad_replicate_voids_its_own_component(expected):
    def spoiled(key):
        return jnp.where(draw(key) == expected[5, 0], jnp.inf, draw(key))

    interval = jd.replicate_mean(spoiled, KEY, N, batch_size=4)
    np.testing.assert_array_equal(interval.status, [jd.Status.NOT_FINITE, 0])
    np.testing.assert_allclose(interval.estimate, [np.nan, expected[:, 1].mean()], rtol=1e-6)


def test_long_runs_take_constant_memory_and_do_not_drift():
    def compiled(n):
        def run(key):
            return jd.replicate_mean(lambda key: 100 + jax.random.uniform(key), key, n)

        return jax.jit(run).lower(KEY).compile()

    assert compiled(10**8).memory_analysis().temp_size_in_bytes < 100_000
    interval = compiled(4 * 10**6)(KEY)
    assert interval.stderr == pytest.approx(np.sqrt(1 / 12) / 2000, rel=1e-3)
    assert abs(interval.estimate - 100.5) < LIMIT * interval.stderr


WORKER = """
import json, sys
import jax, numpy as np, pytest
jax.config.update("jax_num_cpu_devices", 2)
address, process = sys.argv[1], int(sys.argv[2])
jax.distributed.initialize(
    address, 2, process, coordinator_bind_address=address, cluster_detection_method="deactivate"
)
import jaxdebias as jd
mesh = jax.make_mesh((jax.device_count(),), ("replicates",))
arguments = lambda key: jax.random.uniform(key, (2,)), jax.random.key(0), 37
stacked = jd.replicate(*arguments, mesh=mesh)
mean = jd.replicate_mean(*arguments, mesh=mesh, batch_size=4, progress=True)
jd.check(mean)
y = jax.random.normal(jax.random.key(1), (2, 10)).tolist()
log_joint = lambda mean, z, y: -((z - mean) ** 2) - (y - z) ** 2
fit = lambda y: jd.fit(arguments[1], log_joint, 0.0, y, 0.0, mesh=mesh)
assert abs(fit(np.array(y[0])).params - np.mean(y[0])) < 1e-3
with pytest.raises(ValueError, match="Each needs all the rows"):
    fit(np.array(y[process]))
print(json.dumps([mesh.size, stacked.tolist(), mean.estimate.tolist()]))
"""


def test_two_processes_each_get_the_whole_result(expected):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    workers = [
        subprocess.Popen([sys.executable, "-c", WORKER, address, process], **options)
        for process in "01"
    ]
    try:
        outputs = [worker.communicate(timeout=180) for worker in workers]
    finally:
        for worker in workers:
            worker.kill()

    for worker, (out, err) in zip(workers, outputs, strict=True):
        assert worker.returncode == 0, err
        devices, stacked, mean = json.loads(out.splitlines()[-1])
        assert devices == 4
        np.testing.assert_array_equal(stacked, expected)
        np.testing.assert_allclose(mean, expected.mean(axis=0), rtol=1e-6)
    assert ["100%" in err for _, err in outputs] == [True, False]


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: jd.replicate(draw, KEY, 0), ValueError, "n must be at least 1"),
        (lambda: jd.replicate_mean(draw, KEY, 1), ValueError, "n must be at least 2"),
        (lambda: jd.replicate(draw, KEY, 2**31), ValueError, "at most"),
        (lambda: jd.replicate(draw, KEY, 4, batch_size=0), ValueError, "batch_size"),
        (lambda: jd.replicate(draw, 0, 4), TypeError, "key must be a PRNG key"),
        (lambda: jd.replicate(KEY, draw, 4), TypeError, "fn must be a function"),
        (lambda: jd.replicate(draw, KEY, 4, mesh=jax.devices()), TypeError, "mesh must be"),
        (lambda: jd.replicate_mean(draw, KEY, 4, level=95), ValueError, "level"),
        (lambda: jd.replicate_mean(lambda key: key, KEY, 4), TypeError, "real numbers"),
        (jax.jit(lambda: jd.replicate(draw, KEY, 4, progress=True)), TypeError, "progress=False"),
    ],
)
def test_bad_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call()
