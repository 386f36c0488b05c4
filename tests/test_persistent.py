"""Keeping one draw of each row: its law, its gradient, and what it does with keys and failures."""

import itertools
from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify
from jax.scipy.stats import norm
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P

import jaxdebias as jd
from families import keys
from jaxdebias import persistent
from support import assert_bias_would_show, assert_unbiased

KEY, THETA = jax.random.key(0), 0.8
DATA = jnp.linspace(-1.5, 2.5, 12)
normal = jax.random.normal
data_of = jax.random.key_data

# Three outcomes, of which one is zero. X = scale × exp(θ slope).
SCALES, SLOPES = np.array([0.0, 1.0, 4.0]), np.array([5.0, -1.0, 1.0])
X = SCALES * np.exp(THETA * SLOPES)


def three_outcomes(theta, outcome):
    return jnp.log(SCALES)[outcome] + theta * jnp.asarray(SLOPES)[outcome]


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("budget", [2, 3])
def test_the_tilted_law_is_kept_exactly_and_its_mean_gradient_is_the_true_one(budget):
    """Sums over every outcome of every draw. The uniform's steps are found by bisection."""
    chances = np.array([0.3, 0.6, 0.1])
    outcomes = np.array(list(itertools.product(range(3), repeat=budget)))

    @jax.jit
    @jax.vmap
    def visit(outcomes, word):
        """The stream's first word is the uniform, and a key's last word is its draw's number."""

        def value(theta):
            def log_draw(key):
                return three_outcomes(theta, outcomes[data_of(key)[1]])

            stream = jax.random.wrap_key_data(jnp.array([word, 0], "uint32"))
            sampler = persistent.checked_sampler(persistent.Kind.LOG, stream, "log_draw", log_draw)
            estimate, words = persistent._visit(sampler, jnp.array([7, 0], "uint32"), budget)
            return estimate.value, words[1]

        return jax.grad(value, has_aux=True)(THETA)

    def share_up_to(pick):
        """The chance of keeping this draw or an earlier one."""
        low, high = np.full(len(outcomes), -1), np.full(len(outcomes), 2**32)
        for _ in range(33):
            middle = np.maximum((low + high) // 2, 0)
            is_early = np.asarray(visit(outcomes, middle)[1]) <= pick
            low, high = np.where(is_early, middle, low), np.where(is_early, high, middle)
        return (low + 1) / 2**32

    picks = np.diff([share_up_to(pick) for pick in range(budget)], axis=0, prepend=0).T
    gradients = np.asarray(visit(outcomes, np.zeros(len(outcomes), int))[0])
    tilted, fresh = chances * X / (chances @ X), chances[outcomes[:, 1:]].prod(axis=1)
    joint = tilted[outcomes[:, 0]] * fresh
    kept = np.bincount(outcomes.ravel(), (joint[:, None] * picks).ravel())
    np.testing.assert_allclose(kept, tilted, atol=1e-8)
    assert joint @ gradients == pytest.approx(tilted @ SLOPES, abs=1e-12)
    iwae = (chances[outcomes[:, 0]] * fresh) @ gradients
    assert abs(iwae - tilted @ SLOPES) > 0.5


def visits(log_weight, rows, count, budget=2, theta=THETA):
    """Each row's gradient and value at its first visit and at its last."""

    def visit(kept, key):
        def total(thetas):
            estimate, new = jd.persistent_log_likelihood(
                key,
                lambda key, theta: log_weight(theta, key),
                thetas,
                kept,
                budget=budget,
                by_row=True,
            )
            return estimate.value.sum(), (new, estimate.value)

        gradients, (new, values) = jax.grad(total, has_aux=True)(jnp.full(rows, theta))
        return new, jnp.stack([gradients, values])

    return jax.jit(lambda kept: lax.scan(visit, kept, keys(count, 1))[1][:: count - 1])(keys(rows))


def with_score_term(theta, key):
    """z is 1 with the chance sigmoid(θ), and X is 1 + 9z."""
    z = jax.random.bernoulli(key, jax.nn.sigmoid(theta))
    log_chance = jax.nn.log_sigmoid(jnp.where(z, theta, -theta))
    return jnp.log(1 + 9 * z) + log_chance - lax.stop_gradient(log_chance)


def particle_filter(theta, key):
    """Two particles of a random walk from θ, each step of which is seen at 3 with unit noise."""

    def step(state, key):
        (particles, carried), (for_moves, for_parents) = state, jax.random.split(key)
        particles += normal(for_moves, (2,))
        logs = carried + norm.logpdf(3.0, particles)
        parents = jax.random.categorical(for_parents, logs, shape=(2,))
        shares = jax.nn.log_softmax(logs)[parents]
        return (particles[parents], shares - lax.stop_gradient(shares)), jax.nn.logmeanexp(logs)

    return lax.scan(step, (jnp.full(2, theta), jnp.zeros(2)), jax.random.split(key))[1].sum()


def exact_filter(theta):
    covariance = jnp.array([[2.0, 1.0], [1.0, 3.0]])
    return jax.scipy.stats.multivariate_normal.logpdf(
        jnp.full(2, 3 - theta), jnp.zeros(2), covariance
    )


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("log_weight", "exact"),
    [
        (lambda t, key: norm.logpdf(3.0, t + normal(key)), lambda t: norm.logpdf(3.0, t, 2**0.5)),
        (with_score_term, lambda t: jnp.log(1 + 9 * jax.nn.sigmoid(t))),
        (particle_filter, exact_filter),
    ],
    ids=["reparameterised", "score term", "particle filter"],
)
def test_the_first_visits_bias_fades(log_weight, exact):
    (first, _), (last, values) = visits(log_weight, 20_000, 200)
    log_mean, truth = jax.value_and_grad(exact)(THETA)
    assert_unbiased(last, truth)
    assert_bias_would_show(first, last, truth)
    assert np.mean(values) > log_mean


def test_in_the_limit_the_value_gives_an_unbiased_reciprocal():
    (_, first), (_, last) = visits(with_score_term, 20_000, 50)
    truth = 1 / (1 + 9 * jax.nn.sigmoid(THETA))
    assert_unbiased(np.exp(-last), truth)
    assert_bias_would_show(np.exp(-first), np.exp(-last), truth)


def test_lanes_that_see_each_others_draws_keep_them_too():
    def log_weight(theta, key):
        own = theta * normal(key)
        return lax.psum(own, "lanes") + own

    def lane(theta, kept, key):
        def value(theta):
            estimate, new = jd.persistent_log_mean(key, partial(log_weight, theta), kept, budget=2)
            return estimate.value, new

        return value(theta)

    def visit(kept, keys):
        pair = partial(jax.vmap(lane, axis_name="lanes"), jnp.array([0.2, 0.4]))
        values, new = jax.vmap(pair)(kept, keys)
        return new, values

    steps = keys(30 * 10_000, 1).reshape(30, -1, 2)
    values = jax.jit(partial(lax.scan, visit))(keys(10_000).reshape(-1, 2), steps)[1]
    truth = np.exp(-np.array([0.4**2 + 0.4**2, 0.2**2 + 0.8**2]) / 2)
    assert_unbiased(np.exp(-values[-1]), truth)
    assert_bias_would_show(np.exp(-values[0]), np.exp(-values[-1]), truth)


def step(theta, kept, data=DATA, key=KEY, **options):
    def value(theta):
        def log_weight(key, y):
            return y * theta * normal(key)

        estimate, new = jd.persistent_log_likelihood(key, log_weight, data, kept, **options)
        return estimate.value.sum(), (estimate, new)

    gradient, (estimate, new) = jax.grad(value, has_aux=True)(theta)
    return gradient, estimate, new


def test_the_kept_key_makes_the_draw_that_it_made():
    """Of draws this far apart, the largest is kept, and is the whole value until it is beaten."""
    _, first, kept = step(1e4, keys(12), jnp.ones(12), by_row=True)
    np.testing.assert_allclose(first.value + np.log(8), 1e4 * jax.vmap(normal)(kept), rtol=1e-5)
    _, second, new = step(1e4, kept, jnp.ones(12), jax.random.key(1), by_row=True)
    assert 0 < np.sum(new == kept) < 12
    np.testing.assert_array_equal(second.value == first.value, new == kept)
    assert second.ok.all()


def test_keys_come_back_alike_and_survive_a_file(tmp_path):
    _, typed, new = step(THETA, keys(12))
    assert new.dtype == KEY.dtype
    np.savez(tmp_path / "state.npz", kept=data_of(keys(12)))
    _, legacy, words = step(THETA, np.load(tmp_path / "state.npz")["kept"])
    chex.assert_trees_all_equal((legacy, words), (typed, data_of(new)))

    others = jax.random.split(jax.random.key(0, impl="rbg"), 12)
    _, first, kept = step(1e4, others, by_row=True)
    _, again, same = step(1e4, kept, by_row=True)
    assert kept.dtype == others.dtype
    # The kept draw is now made twice, unless it is the one that came in.
    twice = np.where(kept == others, 0, np.log(2))
    np.testing.assert_allclose(again.value, first.value + twice, atol=0.01)
    assert np.all(same == kept)


@pytest.mark.parametrize(
    ("kept", "error", "message"),
    [
        (keys(11), ValueError, r"one key for each of the 12 rows .* shape \(11,\)"),
        (KEY, ValueError, r"one key for each of the 12 rows .* shape \(\)"),
        (data_of(keys(2)), ValueError, r"shape \(2,\)"),
        (np.zeros(12), TypeError, r"PRNG keys, such as jax.random.split\(key, 12\)"),
        (np.zeros((12, 2), int), TypeError, "dtype int64"),
        (None, TypeError, "but got None"),
    ],
)
def test_a_wrong_kept_is_refused(kept, error, message):
    with pytest.raises(error, match=message):
        step(THETA, kept)


def test_other_mistakes_are_named():
    with pytest.raises(ValueError, match="kept must be a single key"):
        jd.persistent_log_mean(KEY, normal, keys(2))
    with pytest.raises(ValueError, match="budget must be at least 2"):
        jd.persistent_log_mean(KEY, normal, KEY, budget=1)
    with pytest.raises(ValueError, match="not from the key that it is given"):
        jd.persistent_log_mean(KEY, lambda key: normal(KEY), KEY)


def test_padding_zeros_and_nan_keep_their_keys_and_spoil_no_other_row():
    def total(theta, shifts, weights):
        def log_weight(key, shift):
            return jnp.log(theta * jnp.exp(shift + 3 * normal(key)))

        estimate, new = jd.persistent_log_likelihood(
            KEY, log_weight, shifts, keys(8), budget=64, weights=weights, by_row=True
        )
        return estimate.value[3:].sum(), (estimate, new)

    run = jax.jit(jax.grad(total, has_aux=True))
    shifts, weights = jnp.zeros(8).at[:2].set([jnp.nan, -jnp.inf]), jnp.full(8, 2.0).at[0].set(0)
    gradient, (estimate, new) = run(1.0, shifts, weights)
    assert gradient == pytest.approx(2 * 5)
    assert estimate.status.tolist() == [0, jd.Status.ALL_ZERO, *[0] * 6]
    assert (new == keys(8)).tolist() == [True, True, *[False] * 6]
    _, (estimate, new) = run(1.0, shifts.at[2].set(jnp.nan), weights)
    assert (estimate.status[2], new[2]) == (jd.Status.NOT_FINITE, keys(8)[2])


def test_a_row_leaves_a_key_that_fails_but_stays_if_a_fresh_draw_does():
    def log_weight(key, row):
        return jnp.log(normal(key) + 1)

    estimate, new = jd.persistent_log_likelihood(
        KEY, log_weight, jnp.zeros(500), keys(500), by_row=True
    )
    was_bad, is_bad = (jax.vmap(normal)(each) < -1 for each in (keys(500), new))
    assert was_bad.any()
    assert not is_bad.any()
    assert not estimate.ok[was_bad].any()
    assert np.all((new == keys(500))[~estimate.ok & ~was_bad])


def test_a_check_sees_the_kept_draw():
    def log_draw(key):
        checkify.check(key != KEY, "the kept draw")
        return normal(key)

    run = jax.jit(checkify.checkify(partial(jd.persistent_log_mean, jax.random.key(1), log_draw)))
    assert "the kept draw" in run(KEY)[0].get()
    assert run(jax.random.key(2))[0].get() is None


def test_a_row_that_is_twice_in_a_batch_keeps_one_of_its_two_keys():
    rows = jnp.array([3, 5, 3])
    *_, new = step(THETA, keys(12)[rows], DATA[rows])
    kept = keys(12).at[rows].set(new)
    assert kept[3] in (new[0], new[2])


def test_there_is_no_loop():
    assert "while" not in jax.jit(step).lower(THETA, keys(12)).as_text()


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
def test_rows_may_be_sharded(axis_type):
    weights = jnp.arange(12.0)
    run = jax.jit(lambda data: step(THETA, data_of(keys(12)), data, weights=weights))
    expected = run(DATA)
    with jax.set_mesh(jax.make_mesh((4,), ("rows",), axis_types=(axis_type,))):
        found = run(jax.device_put(DATA, P("rows")))
    chex.assert_trees_all_close(jax.device_get(found), expected, rtol=1e-5)


def test_shard_map_and_vmap_agree():
    def each(kept, data):
        return step(THETA, kept, data, by_row=True)[1:]

    mesh = jax.make_mesh((4,), ("x",), axis_types=(AxisType.Auto,))
    kept = data_of(keys(12))
    sharded = jax.jit(jax.shard_map(each, mesh=mesh, in_specs=P("x"), out_specs=P("x")))(kept, DATA)
    mapped = jax.vmap(each)(kept.reshape(4, 3, 2), DATA.reshape(4, 3))
    expected = jax.tree.map(lambda x: lax.collapse(x, 0, 2), mapped)
    chex.assert_trees_all_close(jax.device_get(sharded), expected, rtol=1e-5)
