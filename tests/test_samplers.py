"""A sampler that works under `vmap` and `logsumexp` works here, or is told why not."""

import warnings
from functools import cache, partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify
from jax.scipy.special import xlogy
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P

import jaxdebias as jd
from families import keys
from jaxdebias._core.keys import new_streams
from jaxdebias.means import _METHODS
from support import LIMIT, assert_unbiased, slow_but, z_score

KEY = jax.random.key(0)
MASK = np.array([0.0, 1.0, 1.0, 1.0], "float32")
normal, uniform = jax.random.normal, jax.random.uniform
plug_in = partial(jd.log_mean, KEY, budget=16, method=jd.PlugIn())


@jax.custom_vjp
def log_by_hand(x):
    return jnp.log(x)


log_by_hand.defvjp(lambda x: (jnp.log(x), x), lambda x, cotangent: (cotangent / x,))


# One sampler with every trait, for every method.

REPLICATES, BATCHES, THETA = 300, 12, 1.5
SHORT_SERIES = {"tuning": jd.Fixed(x0=50.0, p=0.25), "max_terms": 32}
SETTINGS = {
    jd.Cycling: {"tuning": jd.Pilot(draws=45), "max_terms": 80},
    jd.Simple: SHORT_SERIES,
    jd.MVUE: SHORT_SERIES,
    jd.SingleTerm: {"log_bound": 4.5},
}


def moment(t, power):
    """E[(1 + tu)^power] for a uniform u."""
    return ((1 + t) ** (power + 1) - 1) / (t * (power + 1))


TRUTHS = {
    jd.log_mean: lambda t: jnp.log(0.6 * t**2 * moment(t, 4)),
    jd.reciprocal_mean: lambda t: 1 / (0.6 * t**2 * moment(t, 4)),
    jd.weighted_mean: lambda t: moment(t, 5) / moment(t, 4),
}
CASES = {
    method.__name__: (next(f for f in TRUTHS if f.__name__ in names), method)
    for method in _METHODS
    for names in [{kind.value for kind in method.kinds}]
}
UNBIASED = [name for name in CASES if name != "PlugIn"]
ONE_OF_EACH_LOOP = ["ClippedCycling", "Cycling", "Multilevel", "SingleTerm"]


@cache
def with_every_trait(estimator, method):
    """Maps the number of each replicate's first draw to fail a check to what comes out."""
    table = jax.new_ref(jnp.asarray(MASK))

    def lane(share, theta, key, first_failure):
        high, low = jax.random.key_data(new_streams(key))

        def draw(key):
            """X = θ² (1 + θu)⁴ with chance 0.6, and else zero."""
            words = jax.random.key_data(key)
            fails = (words[0] == high) & (words[1] - low >= first_failure)
            checkify.check(~fails, "draw {} is bad", words[1] - low)
            u, v, w = uniform(key, (3,))
            z = (4 * w).astype(int)
            log_x = jax.checkpoint(log_by_hand)(theta * (v > 0.2)) + jnp.log(theta * MASK)[z]
            part = lax.cond(v > 0.6, lambda: theta * u, lambda: u * theta) * table[z] * share
            log_x += 4 * jnp.log1p(lax.psum(part, "lanes"))
            return (log_x, 1 + theta * u) if estimator is jd.weighted_mean else log_x

        return estimator(key, draw, budget=48, method=method(**SETTINGS.get(method, {})))

    def total(thetas, keys, first_failures):
        lanes = jax.vmap(lane, (0, None, None, None), axis_name="lanes")
        replicates = jax.vmap(partial(lanes, jnp.array([0.25, 0.75])))
        estimates = replicates(thetas, keys, first_failures)
        return estimates.value[:, 1].sum(), jax.tree.map(lambda x: x[:, 1], estimates)

    run = jax.jit(checkify.checkify(jax.grad(total, has_aux=True)))
    thetas, batches = jnp.full(REPLICATES, THETA), keys(BATCHES * REPLICATES).reshape(BATCHES, -1)
    return lambda first, batch=0: run(thetas, batches[batch], np.full(REPLICATES, first, "uint32"))


def errors_with_every_trait(estimator, method):
    """How many standard errors the value and the gradient are from the truth."""
    runs = [with_every_trait(estimator, method)(2**31, batch) for batch in range(BATCHES)]
    assert all(error.get() is None for error, _ in runs)
    found = np.hstack([(estimates.value, gradients) for _, (gradients, estimates) in runs])
    return np.array(list(map(z_score, found, jax.value_and_grad(TRUTHS[estimator])(THETA))))


@pytest.mark.parametrize("name", slow_but(UNBIASED, *ONE_OF_EACH_LOOP))
def test_a_sampler_with_every_trait_has_an_unbiased_gradient(name):
    assert (errors_with_every_trait(*CASES[name]) < LIMIT).all()


@pytest.mark.parametrize("estimator", TRUTHS)
def test_the_plug_in_fails_that_test_in_value_and_in_gradient(estimator):
    assert (errors_with_every_trait(estimator, jd.PlugIn) > LIMIT).all()


@pytest.mark.parametrize("name", slow_but(CASES, *ONE_OF_EACH_LOOP, "PlugIn"))
def test_a_check_fails_only_for_a_draw_that_counts(name):
    run = with_every_trait(*CASES[name])
    draws = np.array(run(2**31)[1][1].draws)
    assert run(draws)[0].get() is None
    # The draws of a weighted mean's derivative include a second run, on another stream.
    longest = draws.argmax()
    draws[longest] = 1 if CASES[name][0] is jd.weighted_mean else draws[longest] - 1
    assert f"draw {draws[longest]} is bad" in run(draws)[0].get()


@pytest.mark.parametrize("dtype", ["float32", "int32"])
def test_jit_may_close_over_numpy_rows(dtype):
    def total(theta):
        rows = np.arange(4, dtype=dtype), keys(4)
        return jd.log_likelihood(KEY, log_weight_of(theta), rows, method=jd.PlugIn()).value

    def log_weight_of(theta):
        return lambda key, row: theta * row[0] + normal(jax.random.fold_in(row[1], picked(key)))

    assert jax.jit(jax.grad(total))(0.5) == pytest.approx(6)


# Zero weights.


def picked(key):
    return jax.random.randint(key, (), 0, 4)


def coin(key):
    return jnp.floor(2 * uniform(key))


def solved(theta, key):
    x, _ = jax.scipy.sparse.linalg.cg(lambda x: x / theta, jnp.ones(1))
    return jnp.log(x[0] * coin(key))


def in_scan(theta, key):
    return lax.scan(lambda _, z: (0, jnp.log(theta * MASK)[z]), 0, picked(key)[None])[1][0]


# In each, X is θ or zero.
ZEROS = {
    "unrelated cond": lambda t, k: jnp.log(t * coin(k)) + lax.cond(coin(k) > 0, int, int),
    "switch": lambda t, k: lax.switch(picked(k), [lambda: jnp.log(t * 0), lambda: jnp.log(t)]),
    "custom_vjp": lambda t, k: log_by_hand(t * coin(k)),
    "checkpoint": jax.checkpoint(lambda t, k: jnp.log(t * coin(k))),
    "iterative solve": solved,
    "diagonal": lambda t, k: jnp.log(jnp.diag(t * coin(k) * jnp.eye(2))[0]),
    "table": lambda t, k: jnp.log(t * MASK)[picked(k)],
    "table in jit": jax.jit(lambda t, k: jnp.take(jnp.log(t * MASK), picked(k))),
    "table in scan": in_scan,
    "scaled table": lambda t, k: (t * xlogy(2.0, t * MASK) / (2 * t))[picked(k)],
    "two entries": lambda t, k: jnp.where(coin(k) > 0, jnp.log(t), jnp.log1p(0 * t - 1)),
}


@pytest.mark.parametrize("name", ZEROS)
def test_a_zero_weight_adds_nothing_to_the_gradient(name):
    both = jax.value_and_grad(lambda theta: plug_in(partial(ZEROS[name], theta)).value)
    value, slope = jax.jit(both)(2.0)
    assert value < np.log(2) - 0.01, "no draw is zero"
    assert slope == pytest.approx(1 / 2, rel=1e-5)


@pytest.mark.parametrize("name", ["checkpoint", "scaled table"])
def test_a_zero_weight_adds_nothing_to_the_hessian(name):
    hessian = jax.hessian(lambda theta: plug_in(partial(ZEROS[name], theta)).value)
    assert jax.jit(hessian)(2.0) == pytest.approx(-1 / 4, rel=1e-4)


def test_an_infinite_slope_in_a_draw_that_counts_is_not_hidden():
    def value(theta):
        return plug_in(lambda key: jax.nn.logsumexp(jnp.log(theta) + normal(key, (2,)))).value

    assert np.isnan(jax.jit(jax.grad(value))(jnp.array([0.0, 1.0]))[0])


@pytest.mark.parametrize("log", [jnp.log, log_by_hand])
def test_whole_blocks_and_rows_may_be_zero(log):
    """Each row has its own scale, and most first blocks are all zero. The first row always is."""

    def total(theta, scales):
        def log_weight(key, scale):
            return log(theta * scale * (uniform(key) < 0.1))

        rows = jd.log_likelihood(KEY, log_weight, scales, budget=4, by_row=True)
        return rows.value[1:].sum()

    scales = jnp.arange(500.0)
    shared, own = jax.jit(jax.grad(total, (0, 1)))(2.0, scales)
    assert own[0] == 0
    assert shared == pytest.approx(float(own @ scales) / 2, rel=1e-4)
    assert shared == pytest.approx(499 / 2, rel=0.1)


def test_the_second_pass_works_on_several_devices():
    mesh = jax.make_mesh((4,), ("x",), axis_types=(AxisType.Auto,))

    @jax.shard_map(mesh=mesh, in_specs=(P(), P("x")), out_specs=P())
    def total(theta, scale):
        def log_draw(key):
            return log_by_hand(theta * scale[0] * coin(key))

        own = plug_in(log_draw).value
        return lax.psum(own, "x") + plug_in(lambda key: lax.psum(log_draw(key), "x")).value

    assert jax.jit(jax.grad(total))(2.0, jnp.arange(1.0, 5.0)) == pytest.approx(8 / 2)


def test_an_ordinary_gradient_makes_each_draw_once():
    made = []

    def record(u):
        made.append(u.size)
        return u

    def log_draw(theta, key):
        u = jax.pure_callback(record, *[uniform(key)] * 2, vmap_method="expand_dims")
        return ZEROS["diagonal"](theta * u, key) + ZEROS["table"](theta, key)

    gradient = jax.jit(jax.grad(lambda theta: plug_in(partial(log_draw, theta)).value))
    assert float(gradient(2.0)) == pytest.approx(1)
    assert made == [16]


# Named axes.


def test_a_mean_over_lanes_of_what_is_not_drawn_changes_no_draw():
    def gradients(centred):
        def value(x, key):
            options = {"budget": 8, "method": jd.PlugIn(), "gradient_draws": 2}
            return jd.log_mean(key, lambda key: centred(x) * normal(key), **options).value

        lanes = jax.vmap(value, axis_name="lanes")
        return jax.jit(jax.grad(lambda x: lanes(x, keys(20)).sum()))(jnp.linspace(0, 2, 20))

    by_hand = gradients(lambda x: x - 1)
    actual = gradients(lambda x: x - lax.pmean(x, "lanes"))
    np.testing.assert_allclose(actual, by_hand - by_hand.mean(), atol=1e-4)


def test_lanes_with_their_own_keys_see_each_others_fresh_draws():
    """Each lane stops at its own time. Were the other's draw then frozen, it would be biased."""

    def lane(scale, key):
        def log_draw(key):
            own = scale * normal(key)
            return lax.psum(own, "lanes") + own

        return jd.log_mean(key, log_draw, budget=2).value

    lanes = partial(jax.vmap(lane, axis_name="lanes"), jnp.array([0.2, 0.5]))
    values = jax.jit(jax.vmap(lanes))(keys(8000).reshape(-1, 2))
    assert_unbiased(values, np.array([0.4**2 + 0.5**2, 0.2**2 + 1]) / 2)


# Derivatives beside a solver, and in a table of few digits.


def tridiagonal(theta, u):
    ones = jnp.ones(5)
    bands = u * ones.at[0].set(0), (4 + u) * ones, u * ones.at[-1].set(0)
    return lax.linalg.tridiagonal_solve(*bands, theta * ones[:, None]).sum()


def custom_solve(theta, u):
    matrix = jnp.eye(2) * (1 + u)
    solve = lambda _, b: jnp.linalg.solve(matrix, b)  # noqa: E731
    return lax.custom_linear_solve(matrix.dot, theta * jnp.ones(2), solve, symmetric=True).sum()


@pytest.mark.parametrize("solved", [tridiagonal, custom_solve])
def test_zero_draws_leave_a_solvers_gradient_alone(solved):
    def value(theta):
        def log_draw(key):
            return jnp.where(uniform(key) < 0.5, -jnp.inf, solved(theta, uniform(key)))

        return plug_in(log_draw).value

    difference = jnp.diff(jax.jit(jax.vmap(value))(jnp.array([0.99, 1.01])))[0] / 0.02
    assert jax.jit(jax.grad(value))(1.0) == pytest.approx(float(difference), rel=1e-3)


def test_a_float32_table_sums_its_gradient_in_full_when_draws_compute_in_bfloat16():
    def total(table):
        log_weight = lambda key, i: table[i].astype("bfloat16") / 2  # noqa: E731
        ids = jnp.arange(4096) % 2
        return jd.log_likelihood(KEY, log_weight, ids, budget=2, method=jd.PlugIn()).value

    np.testing.assert_allclose(jax.jit(jax.grad(total))(jnp.zeros(2)), 1024)


def test_a_host_simulator_on_a_key_from_outside_is_refused():
    simulator = jd.from_host(lambda rng: rng.normal())
    with pytest.raises(ValueError, match="not from the key that it is given"):
        plug_in(lambda key: simulator(KEY))


# Checks.


def test_a_check_raises_outside_jit_and_a_debug_check_only_under_checkify():
    def log_draw(check, key):
        check(uniform(key) < 0.5, "too large")
        return normal(key)

    with pytest.raises(checkify.JaxRuntimeError, match="too large"):
        plug_in(partial(log_draw, checkify.check))
    debugged = partial(plug_in, partial(log_draw, checkify.debug_check))
    assert jax.jit(debugged)().value == pytest.approx(float(plug_in(normal).value), rel=1e-5)
    assert "too large" in jax.jit(checkify.checkify(debugged))()[0].get()


def test_padding_fails_no_check_of_its_own():
    def errors(key, weights):
        def log_weight(key, row):
            checkify.check(uniform(key) < 0.9, "too large")
            return row

        options = {"budget": 2, "method": jd.PlugIn(), "weights": weights}
        return jd.log_likelihood(key, log_weight, jnp.zeros(50), **options)

    run = jax.jit(checkify.checkify(partial(errors, KEY)))
    failed = [run(weights)[0].get() is not None for weights in np.eye(50)]
    assert 0 < sum(failed) < 25  # each row fails with a chance of 0.19


# State.


def test_a_ref_is_read_afresh_and_differentiated():
    def value(ref):
        def scaled(mean):
            return ref[1] * mean

        return jd.function_of_mean(KEY, scaled, lambda key: ref[...][0], method=jd.PlugIn()).value

    ref = jax.new_ref(jnp.array([2.0, 3.0]))
    assert value(ref) == pytest.approx(6)
    ref[0] = 5.0
    assert value(ref) == pytest.approx(15)
    np.testing.assert_allclose(jax.grad(lambda x: value(jax.new_ref(x)))(ref[...]), [3, 5])


def test_a_sampler_may_write_to_its_own_ref():
    def log_draw(theta, key):
        scratch = jax.new_ref(0.0)
        scratch[...] += theta * coin(key)
        return jnp.log(scratch[...])

    gradient = jax.grad(lambda theta: plug_in(partial(log_draw, theta)).value)
    assert jax.jit(gradient)(2.0) == pytest.approx(1 / 2)


@pytest.mark.parametrize("write", [jax.ref.set, jax.ref.addupdate, jax.jit(jax.ref.swap)])
def test_a_write_to_a_ref_from_outside_is_refused(write):
    ref = jax.new_ref(0.0)
    with pytest.raises(TypeError, match=r"log_draw writes to a jax\.Ref"):
        plug_in(lambda key: (write(ref, (), normal(key)), 0.0)[1])
    assert ref[...] == 0


@pytest.fixture
def nnx():
    """Flax imports JAX's private names, so it may not load until it catches up with a release."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)


@pytest.mark.parametrize(("layer", "argument"), [("Dropout", 0.5), ("BatchNorm", 2)])
def test_flax_state_gets_a_recipe(layer, argument, nnx):
    model = getattr(nnx, layer)(argument, rngs=nnx.Rngs(0))
    with pytest.raises(TypeError, match=r"Flax NNX.*nnx\.Rngs\(key\).*nnx\.clone"):
        plug_in(lambda key: model(normal(key, (3, 2))).sum())


def marginal(log_joint):
    return jd.marginal_log_likelihood(KEY, log_joint, MASK, 0.0, method=jd.PlugIn())


def test_a_log_joint_may_read_state():
    ref = jax.new_ref(2.0)
    assert jax.eval_shape(lambda: marginal(lambda z, y: -((z - ref[...]) ** 2))).value.shape == ()


def test_a_log_joint_may_not_change_state(nnx):
    dropout = nnx.Dropout(0.5, rngs=nnx.Rngs(0))
    with pytest.raises(TypeError, match="log_joint changes the state of a Flax NNX module"):
        marginal(lambda z, y: -(dropout(z) ** 2))


def test_equinox_state_gets_a_recipe():
    counter, state = eqx.nn.make_with_state(eqx.nn.StateIndex)(jnp.zeros(()))

    def log_draw(key):
        return state.set(counter, normal(key)).get(counter)

    jax.eval_shape(partial(plug_in, log_draw))
    with pytest.raises(TypeError, match=r"Equinox State.*inference_mode"):
        plug_in(log_draw)


# Noise from another key.

OTHER = jax.random.key(1)


def scanned(first_key):
    def step(key, _):
        key, own = jax.random.split(key)
        return key, normal(own)

    return lax.scan(step, first_key, length=2)[1].sum()


NOISES = {
    "plain": lambda source, key: normal(source) + 0.01 * normal(key),
    "legacy key": lambda source, key: normal(jax.random.key_data(source)) + normal(key),
    "jit": jax.jit(lambda source, key: normal(source) + normal(key)),
    "split in jit": lambda *both: sum(
        normal(k[0]) for k in jax.jit(lambda ks: [jax.random.split(k) for k in ks])(both)
    ),
    "scan": lambda source, key: scanned(source) + normal(key),
    "cond": lambda source, key: lax.cond(coin(key) > 0, normal, uniform, source),
    "gamma": lambda source, key: jax.random.gamma(source, uniform(key)),
    "poisson": lambda source, key: 1.0 * jax.random.poisson(source, uniform(key)),
}


@pytest.mark.parametrize("name", NOISES)
def test_noise_from_another_key_is_warned_of(name):
    def trace(source):
        jax.eval_shape(lambda: plug_in(lambda key: NOISES[name](source(key), key)))

    with pytest.warns(jd.FixedNoiseWarning, match="log_draw draws some random numbers without"):
        trace(lambda key: OTHER)
    with warnings.catch_warnings(action="error"):
        trace(lambda key: jax.random.fold_in(key, 1))
        trace(lambda key: jax.random.fold_in(OTHER, picked(key)))


def test_the_warning_points_at_the_users_line_at_every_call():
    for _ in range(2):
        with pytest.warns(jd.FixedNoiseWarning) as caught:
            jd.log_likelihood(
                KEY, lambda key, y: normal(OTHER) * normal(key), MASK, method=jd.PlugIn()
            )
        assert [warning.filename for warning in caught] == [__file__]
