"""What every target promises under every method: transformations, dtypes, scales and flags."""

from functools import cache, partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxdebias as jd
from families import TARGETS, THETA, keys, log_normal, over_keys
from support import assert_bias_would_show, assert_unbiased, slow

KEY = jax.random.key(0)
METHODS = {
    "clipped": jd.ClippedCycling(),
    "adaptive": jd.AdaptiveCycling(),
    "cycling": jd.Cycling(max_terms=40),
    "multilevel": jd.Multilevel(),
    "sumo": jd.SUMO(),
    "plug-in": jd.PlugIn(),
}
DEFAULT, *OTHERS = METHODS.values()
DATA = jnp.linspace(-1.5, 2.5, 12)


def log_likelihood(theta, key, data=DATA, **options):
    def log_weight(key, y):
        return jax.scipy.stats.norm.logpdf(y, theta + jax.random.normal(key))

    return jd.log_likelihood(key, log_weight, data, **{"budget": 12, **options})


@cache
def shifted_by_lane(estimator, name):
    def value(theta, key, shift):
        def log_draw(key):
            return log_normal(theta, key) + shift

        estimate = estimator(key, log_draw, budget=12, method=METHODS[name])
        return estimate.value if estimator is jd.log_mean else estimate.log_abs, estimate

    return partial(jax.jit(jax.vmap(jax.grad(value, has_aux=True), (None, 0, 0))), THETA, keys(16))


SHIFT_CASES = [
    *[(jd.log_mean, name) for name in METHODS if name != "adaptive"],
    (jd.reciprocal_mean, "adaptive"),
    *slow([(jd.log_mean, "adaptive")]),
    *slow((jd.reciprocal_mean, name) for name in ("cycling", "multilevel")),
]


@pytest.mark.parametrize(("estimator", "name"), SHIFT_CASES)
@pytest.mark.parametrize("shift", [-1000.0, 1000.0])
def test_shifting_every_log_weight_only_shifts_the_log(estimator, name, shift):
    run = shifted_by_lane(estimator, name)
    (gradient, plain), (moved_gradient, moved) = run(jnp.zeros(16)), run(jnp.full(16, shift))
    # float32 holds a log-weight near 1000 to 3e-5.
    if estimator is jd.log_mean:
        np.testing.assert_allclose(moved.value - shift, plain.value, atol=1e-3)
    else:
        np.testing.assert_allclose(moved.log_abs + shift, plain.log_abs, atol=1e-3)
    np.testing.assert_allclose(moved_gradient, gradient, atol=1e-3, rtol=1e-3)
    np.testing.assert_allclose(moved.ess, plain.ess, rtol=1e-3)
    chex.assert_trees_all_equal((moved.draws, moved.status), (plain.draws, plain.status))


@pytest.mark.parametrize(("estimator", "name"), SHIFT_CASES)
def test_a_bad_lane_is_flagged_alone(estimator, name):
    run = shifted_by_lane(estimator, name)
    gradient, estimate = run(jnp.zeros(16).at[:3].set([jnp.nan, jnp.inf, -jnp.inf]))
    assert estimate.status[:3].tolist() == [jd.Status.NOT_FINITE] * 2 + [jd.Status.ALL_ZERO]
    all_zero = -np.inf if estimator is jd.log_mean else np.nan
    np.testing.assert_array_equal(estimate.value[:3], [np.nan, np.nan, all_zero])
    assert np.isnan(gradient[0])
    others = partial(jax.tree.map, lambda x: x[3:])
    chex.assert_trees_all_close(others((gradient, estimate)), others(run(jnp.zeros(16))), atol=1e-6)


@pytest.mark.parametrize("name", ["adaptive", "multilevel", "plug-in"])
def test_ratios_flag_bad_draws_and_take_any_scale(name):
    def estimate(a, b):
        def draw(key):
            x = 1 + jax.random.uniform(key)
            return a * x, b * x

        return jd.ratio_of_means(KEY, draw, budget=8, method=METHODS[name])

    a, b = jnp.array([[2, 2e-30, 2e30, jnp.inf, 1, 1], [1, 1e-30, 1e30, 1, -1, 0]])
    estimates = jax.jit(jax.vmap(estimate))(a, b)
    np.testing.assert_allclose(estimates.value, [2, 2, 2, np.nan, np.nan, np.nan], rtol=1e-5)
    assert estimates.status.tolist() == [0, 0, 0, *[jd.Status.NOT_FINITE] * 2, jd.Status.ALL_ZERO]


def test_h_is_ignored_where_the_weight_is_zero():
    def value(theta, key):
        def draw(key):
            z = jax.random.uniform(key, minval=-1.0)
            return jnp.log(z > 0), jnp.sqrt(theta * z)

        return jd.weighted_mean(key, draw, budget=16).value

    values, gradients = over_keys(partial(jax.value_and_grad(value), 1.0), 4000)
    assert_unbiased(values, 2 / 3)
    assert_unbiased(gradients, 1 / 3)


@pytest.mark.usefixtures("strict_promotion")
@pytest.mark.parametrize(
    ("dtype", "x64"),
    [("float32", False), ("float32", True), ("float64", True), ("bfloat16", False)],
)
@pytest.mark.parametrize(
    ("target", "method"),
    [
        ("log", DEFAULT),
        ("weighted", DEFAULT),
        *slow(("log", method) for method in [*OTHERS, jd.MVUE(jd.Fixed(x0=2.0), 20)]),
        *slow([("reciprocal", METHODS["cycling"]), ("weighted", METHODS["adaptive"])]),
        *slow([("ratio", METHODS["multilevel"])]),
    ],
)
def test_the_samplers_dtype_is_kept(dtype, x64, target, method):
    def value(theta, key):
        estimate = TARGETS[target][0](key, theta, budget=8, method=method)
        return estimate.value, estimate

    with jax.enable_x64(x64):
        batched = jax.vmap(jax.grad(value, has_aux=True), (None, 0))
        gradient, estimate = jax.eval_shape(batched, jnp.asarray(THETA, dtype), keys(3))
    assert (gradient.dtype, estimate[0].dtype) == (dtype, dtype)
    assert (estimate.draws.dtype, estimate.status.dtype) == ("int32", "int32")


@pytest.mark.parametrize("name", ["clipped", *slow(["cycling"])])
def test_every_way_to_the_gradient_agrees(name):
    def value(theta, key):
        return log_likelihood(theta, key, method=METHODS[name]).value

    def scanned(theta):
        return jax.lax.scan(lambda total, key: (total + value(theta, key), None), 0.0, keys(3))[0]

    def summed(theta):
        return jax.vmap(value, (None, 0))(theta, keys(3)).sum()

    expected = jax.jit(jax.vmap(jax.grad(value), (None, 0)))(THETA, keys(3)).sum()
    for gradient in jax.grad(summed), jax.jacfwd(summed), jax.grad(scanned):
        np.testing.assert_allclose(jax.jit(gradient)(THETA), expected, atol=1e-4)


def test_eager_jit_and_a_legacy_key_agree():
    eager = jd.log_mean(jax.random.PRNGKey(0), jax.random.normal, budget=8)
    jitted = jax.jit(lambda key: jd.log_mean(key, jax.random.normal, budget=8))(KEY)
    chex.assert_trees_all_close(eager, jitted, rtol=1e-5)


def test_an_rbg_key_gives_the_gradient_the_same_draws_as_the_value():
    def value(theta, key):
        return TARGETS["log"][0](key, theta, budget=6, method=jd.Multilevel()).value

    batch = jax.random.split(jax.random.key(0, impl="rbg"), 20)
    run = jax.jit(jax.vmap(jax.value_and_grad(value), (None, 0)))
    slopes = (run(THETA + 0.01, batch)[0] - run(THETA - 0.01, batch)[0]) / 0.02
    np.testing.assert_allclose(run(THETA, batch)[1], slopes, atol=2e-3)


@pytest.mark.parametrize("name", METHODS)
def test_the_sampler_is_traced_once(name):
    chex.clear_trace_counter()
    log_draw = chex.assert_max_traces(log_normal, n=1)
    estimate = partial(jd.log_mean, KEY, method=METHODS[name])
    jax.eval_shape(jax.grad(lambda theta: estimate(partial(log_draw, theta)).value), THETA)


def test_a_sampler_may_have_a_custom_vjp():
    @jax.custom_vjp
    def doubled_slope(x):
        return x

    doubled_slope.defvjp(lambda x: (x, None), lambda _, cotangent: (2 * cotangent,))

    def total(theta, wrap):
        def log_weight(key, scale):
            return wrap(log_normal(theta, key) * scale)

        return jd.log_likelihood(KEY, log_weight, DATA, budget=8).value

    gradient = jax.jit(jax.grad(total), static_argnums=1)
    plain = gradient(THETA, jnp.asarray)
    np.testing.assert_allclose(gradient(THETA, doubled_slope), 2 * plain, rtol=1e-4)


@pytest.mark.parametrize("name", ["clipped", *slow(["adaptive"])])
def test_a_sampler_may_branch_on_its_draw_and_its_row(name):
    def total(theta, choose):
        def log_weight(key, y):
            first = choose(jax.random.bernoulli(key), lambda: theta**2, lambda: jnp.sin(theta))
            return choose(y > 0, lambda: first * y, lambda: theta)

        return jd.log_likelihood(KEY, log_weight, DATA, budget=8, method=METHODS[name]).value

    gradient = jax.jit(jax.grad(total), static_argnums=1)
    expected = gradient(THETA, lambda test, yes, no: jnp.where(test, yes(), no()))
    np.testing.assert_allclose(gradient(THETA, jax.lax.cond), expected, rtol=1e-4)


def test_forward_mode_ends_when_a_sampler_loops_and_some_weights_are_zero():
    def value(theta):
        def log_draw(key):
            u = jax.random.uniform(key, maxval=0.9)
            total, _ = jax.lax.while_loop(
                lambda c: c[1] > 1e-3, lambda c: (c[0] + theta * c[1], c[1] * u), (0 * theta, 1.0)
            )
            return jnp.where(u > 0.5, jnp.log(total), -jnp.inf)

        return jd.log_mean(KEY, log_draw, budget=16, method=jd.PlugIn()).value

    np.testing.assert_allclose(jax.jit(jax.jacfwd(value))(2.0), 1 / 2, rtol=1e-5)


def test_reverse_mode_twice_when_no_slope_depends_on_the_draw():
    def value(theta):
        def draw(key):
            return theta**2 + jax.random.normal(key), 2.0

        return jd.ratio_of_means(KEY, draw, budget=4, method=jd.PlugIn()).value

    np.testing.assert_allclose(jax.grad(jax.grad(value))(THETA), 1.0, rtol=1e-5)


def test_an_overflow_is_flagged_with_its_cause():
    def flags_of_nans(method):
        uneven = partial(jd.log_mean, log_draw=partial(log_normal, 60.0), method=method)
        estimates = over_keys(uneven, 200)
        return set(estimates.status[np.isnan(estimates.value)])

    # Whether the second overflows depends on how XLA orders its divisions.
    overflowed = flags_of_nans(jd.Cycling()) | flags_of_nans(jd.AdaptiveCycling(max_draws=64))
    assert overflowed == {jd.Status.NOT_FINITE | jd.Status.HIGH_VARIANCE}

    rows = jnp.full(1000, -100, jnp.float16)
    total = jd.log_likelihood(KEY, lambda key, row: row, rows, budget=2, method=jd.PlugIn())
    assert total.status == jd.Status.NOT_FINITE


def test_the_log_likelihood_and_its_gradient_are_unbiased():
    def replicates(method):
        def value(theta, key):
            return log_likelihood(theta, key, method=method).value

        return np.transpose(over_keys(partial(jax.value_and_grad(value), 0.0), 3000))

    truth = [jax.scipy.stats.norm.logpdf(DATA, 0, np.sqrt(2)).sum(), DATA.sum() / 2]
    ours = replicates(jd.ClippedCycling())
    assert_unbiased(ours, truth)
    assert_bias_would_show(replicates(jd.PlugIn()), ours, truth)


def test_rows_are_independent_and_their_diagnostics_combine():
    def log_weight(key, row):
        return row["scale"] * jax.random.normal(key) + row["shift"]

    estimate = jax.jit(partial(jd.log_likelihood, KEY, log_weight, budget=8, method=jd.PlugIn()))
    twins = estimate({"scale": jnp.array([1.0, 1.0]), "shift": jnp.zeros(2)})
    first = estimate({"scale": jnp.array([1.0, 0.0]), "shift": jnp.zeros(2)})
    mixed = estimate({"scale": jnp.array([50.0, 0.0]), "shift": jnp.array([0.0, -jnp.inf])})
    assert abs(twins.value - 2 * first.value) > 1e-3
    assert (first.draws, mixed.ess) == (16, 0)
    assert 1 < first.ess < 8
    assert mixed.status == jd.Status.HIGH_VARIANCE | jd.Status.ALL_ZERO


@pytest.mark.parametrize("name", ["clipped", *slow(["cycling", "multilevel"])])
def test_sharded_data_gives_the_same_estimate_and_gradient(name):
    def value(theta, data):
        estimate = log_likelihood(theta, KEY, data, method=METHODS[name])
        return estimate.value, estimate

    compiled = jax.jit(jax.grad(value, has_aux=True))
    expected = compiled(THETA, DATA)
    spoiled = DATA.at[-1].set(jnp.nan)
    for axis_type in AxisType.Auto, AxisType.Explicit:
        mesh = jax.make_mesh((4,), ("rows",), axis_types=(axis_type,))
        with jax.set_mesh(mesh):
            actual, (_, flagged) = (
                compiled(THETA, jax.device_put(data, NamedSharding(mesh, P("rows"))))
                for data in (DATA, spoiled)
            )
        np.testing.assert_allclose(jax.tree.leaves(actual), jax.tree.leaves(expected), rtol=1e-4)
        assert int(flagged.status) & jd.Status.NOT_FINITE


@pytest.mark.parametrize("method", [DEFAULT, *slow([*OTHERS, jd.MVUE(max_terms=20)])], ids=str)
def test_shard_map_applies(method):
    def total(theta, keys):
        def value(key):
            return TARGETS["log"][0](key, theta, budget=8, method=method).value

        return jax.vmap(value)(keys).sum()

    mesh = jax.make_mesh((4,), ("x",), axis_types=(AxisType.Auto,))
    sharded = jax.shard_map(
        lambda *args: jax.lax.psum(total(*args), "x"),
        mesh=mesh,
        in_specs=(P(), P("x")),
        out_specs=P(),
    )
    actual, expected = (jax.jit(jax.value_and_grad(fn))(THETA, keys(8)) for fn in (sharded, total))
    np.testing.assert_allclose(actual, expected, rtol=1e-4)


def test_devices_with_their_own_rows_may_share_a_key():
    def total(theta, key, rows):
        def log_weight(key, y):
            return -((y - jnp.exp(theta) * jax.random.normal(key)) ** 2) / 2

        return jd.log_likelihood(key, log_weight, rows, budget=8).value

    sharded = jax.shard_map(
        lambda *args: jax.lax.psum(total(*args), "x"),
        mesh=jax.make_mesh((2,), ("x",), axis_types=(AxisType.Auto,)),
        in_specs=(P(), P(), P("x")),
        out_specs=P(),
    )
    key, rows = jax.random.key(0), np.linspace(0, 3, 8, dtype="float32")
    actual, one = jax.jit(jax.value_and_grad(sharded)), jax.jit(jax.value_and_grad(total))
    expected = np.sum([one(0.1, key, half) for half in np.split(rows, 2)], axis=0)
    np.testing.assert_allclose(actual(0.1, key, rows), expected, rtol=1e-4)


def test_values_that_are_sharded_over_an_explicit_mesh_give_what_one_device_gives():
    def means(y):
        def draw(key):
            return jax.random.normal(key) / 4, y * jax.random.uniform(key)

        key = jax.random.key(0)
        weighted = jax.jit(lambda: jd.weighted_mean(key, draw, budget=8).value)()
        return np.array([weighted, jd.replicate_mean(lambda k: draw(k)[1], key, 10).estimate])

    y, mesh = np.linspace(1, 3, 8, dtype="float32"), jax.make_mesh((2,), ("d",))
    with jax.set_mesh(mesh):
        sharded = means(jax.device_put(y, jax.P("d")))
    np.testing.assert_allclose(sharded, means(y), rtol=1e-5)
