"""Many training runs under `vmap`: one flat batch, on either kind of device."""

from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy.stats import norm
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P

import jaxdebias as jd
from families import keys
from support import LIMIT, slow, z_score

DATA = np.float32(np.random.default_rng(0).normal(1, 3.25**0.5, (1024, 2)))
THETA = jnp.array([1, 1, 0.405])
METHODS = [jd.ClippedCycling(), jd.Cycling()]
OTHERS = [jd.Simple(), jd.MVUE(max_terms=60), jd.AdaptiveCycling(), jd.SUMO()]


def log_weight(theta, key, y):
    """z ~ N(mean, sd² I) and y ~ N(z, I), with the prior as the proposal."""
    return norm.logpdf(y, theta[:2] + jnp.exp(theta[2]) * jax.random.normal(key, (2,))).sum()


def gradient(method, theta, key, rows, budget=16, sampler=log_weight):
    def value(theta):
        estimate = jd.log_likelihood(
            key, partial(sampler, theta), rows, budget=budget, method=method
        )
        return estimate.value, estimate

    return jax.grad(value, has_aux=True)(theta)


def over_runs(method, runs, rows, **options):
    thetas = THETA + jnp.linspace(0, 0.1, runs)[:, None]
    data = np.resize(DATA, (runs, rows, 2))
    return jax.jit(jax.vmap(partial(gradient, method, **options))), thetas, data


@pytest.mark.parametrize("method", METHODS + slow(OTHERS), ids=lambda x: type(x).__name__)
def test_a_run_gives_what_it_gives_alone_and_on_an_accelerators_branch(method, request):
    def together():
        run, thetas, data = over_runs(method, 12, 8, budget=32)
        return run(thetas, keys(12), data), thetas, data

    found, thetas, data = together()
    alone = jax.jit(partial(gradient, method, budget=32))(thetas[5], keys(12)[5], data[5])
    close = partial(chex.assert_trees_all_close, rtol=2e-3, atol=1e-3)
    close(jax.tree.map(lambda x: x[5], found), alone)
    request.getfixturevalue("accelerator")
    close(together()[0], found)


def calls_in_series(method, runs, rows, budget):
    """The median number of times that a gradient calls the sampler, and their mean draws."""
    sizes = []

    def record(words):
        sizes.append(words.size // 2)
        return words

    def watched(theta, key, y):
        words = jax.pure_callback(
            record, *[jax.random.key_data(key)] * 2, vmap_method="expand_dims"
        )
        return log_weight(theta, jax.random.wrap_key_data(words), y)

    run, thetas, data = over_runs(method, runs, rows, budget=budget, sampler=watched)
    calls = [0]
    for seed in range(9):
        jax.block_until_ready(run(thetas, keys(runs, seed), data))
        calls.append(len(sizes))
    return np.median(np.diff(calls)), sum(sizes) / 9


@pytest.mark.parametrize("method", METHODS, ids=lambda x: type(x).__name__)
def test_runs_share_their_passes_as_a_flat_batch_does(method):
    flat, runs = (calls_in_series(method, *shape, 16) for shape in [(1, 1024), (128, 8)])
    np.testing.assert_array_less(runs, 1.2 * np.array(flat))


@pytest.mark.parametrize("method", METHODS, ids=lambda x: type(x).__name__)
def test_an_accelerator_takes_few_passes_flat_or_in_runs(method, accelerator):
    flat, runs = (calls_in_series(method, *shape, 64)[0] for shape in [(1, 8192), (256, 32)])
    # Two of the calls are in no loop: the first draws, and those that are made again.
    assert runs <= flat + 1
    assert calls_in_series(method, 1, 1024, 64)[0] <= 2 + 4


def test_networks_that_differ_between_runs_are_not_copied_for_each_slot():
    def memory(method):
        def sampler(weights, key, y):
            return norm.logpdf(y, jnp.tanh(jax.random.normal(key, (128,)) @ weights)[:2]).sum()

        run = jax.vmap(partial(gradient, method, budget=4, sampler=sampler))
        inputs = jnp.zeros((16, 128, 1024)), keys(16), np.resize(DATA, (16, 64, 2))
        used = jax.jit(run).lower(*inputs).compile().memory_analysis()
        return used.temp_size_in_bytes + used.argument_size_in_bytes + used.output_size_in_bytes

    # A copy for each slot would be 8 for each run at the least.
    assert max(map(memory, METHODS)) < 2.5 * memory(jd.PlugIn())


@pytest.mark.parametrize("method", METHODS, ids=lambda x: type(x).__name__)
def test_devices_with_their_own_keys_may_share_their_rows_and_runs(method):
    def runs(thetas, keys):
        return jax.vmap(partial(gradient, method, budget=32), (0, 0, None))(thetas, keys, DATA[:4])[
            0
        ]

    sharded = jax.shard_map(
        lambda thetas, keys: runs(thetas, keys[0]),
        mesh=jax.make_mesh((2,), ("x",), axis_types=(AxisType.Auto,)),
        in_specs=(P(), P("x")),
        out_specs=P(),
    )
    thetas, each = jnp.stack([THETA, THETA + 0.1, THETA - 0.1]), keys(6).reshape(2, 3)
    expected = sum(map(partial(jax.jit(runs), thetas), each))
    np.testing.assert_allclose(jax.jit(sharded)(thetas, each), expected, rtol=1e-3, atol=1e-3)


@pytest.mark.optimised
def test_96_runs_of_adam_end_at_the_maximum_where_iwaes_do_not():
    steps, data = 3000, jnp.asarray(DATA[:256])
    best = np.array([*data.mean(0), np.log(data.var(0).mean() - 1) / 2])
    optimiser = optax.adam(optax.cosine_decay_schedule(0.02, steps), b2=0.9999)

    def fit(method, key):
        def step(state, key):
            picks, draws = jax.random.split(key)
            ascent, _ = gradient(method, state[0], draws, jax.random.choice(picks, data, (8,)))
            updates, moments = optimiser.update(-ascent, state[1])
            return (state[0] + updates, moments), None

        start = jnp.zeros(3)
        return jax.lax.scan(step, (start, optimiser.init(start)), jax.random.split(key, steps))[0][
            0
        ]

    ours, iwae = (jax.jit(jax.vmap(partial(fit, m)))(keys(96)) for m in (METHODS[0], jd.PlugIn()))
    assert z_score(ours, best) < LIMIT < z_score(iwae, best)
    stderr = np.array([*data.std(0), 1]) / len(data) ** 0.5
    assert np.max(np.sqrt(np.mean((ours - best) ** 2, axis=0)) / stderr) < 0.5
