"""Clipped cycling: exact sums, uneven weights, properties for any draws, zeros and the cap."""

from functools import cache, partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.scipy.stats import norm

import jaxdebias as jd
from families import keys, over_keys
from jaxdebias._core.draws import Draw, Sampler
from jaxdebias._core.jaxprs.closures import Closure
from jaxdebias.methods.clipped.head import head_shape
from jaxdebias.methods.clipped.walk import Walk, plan_tail
from jaxdebias.targets import Kind, Target
from support import LIMIT, assert_bias_would_show, assert_unbiased, z_score

KEY = jax.random.key(0)
CLIPPED = jd.ClippedCycling()


@jax.tree_util.register_dataclass
class Scripted(Sampler):
    """X is 1 or `high`, and h says which. The head is given, and then `lows` ones come first."""

    def at(self, indices, wanted):
        high, first, second, lows, *_ = self.closure
        h = jnp.select([indices == 0, indices == 1], [first, second], 1.0 * (indices >= 2 + lows))
        return Draw(h * jnp.log(high), jnp.ones_like(h), h)

    def free_uniforms(self):
        *_, for_points, ticket = self.closure
        return jnp.stack([ticket, for_points])


@jax.jit
@partial(jax.vmap, in_axes=(None, 0, 0, 0, 0, 0))
def run_script(*script):
    """The log and the weighted mean, and how many of the gate and the steps were passed."""
    sampler = Scripted(Closure.of(lambda key: Draw(*jnp.zeros(3)), KEY).traced, list(script), KEY)
    draws = sampler.block(0, 2)
    walk = Walk.take(sampler, draws, plan_tail(Target(Kind.WEIGHTED_MEAN, sampler), 2, None))
    estimates = jnp.stack([walk.log() + walk.gate.log_unit, walk.weighted_mean(draws)])
    return estimates, walk.gate.is_open + walk.fresh_halves


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("high", "is_gated"), [(4.0, False), (1.6, True)])
def test_the_exact_mean_over_a_two_point_law_at_budget_2(high, is_gated):
    """Sums over the head and the ones before the next high draw, which ends every series.

    The estimate is a step function of the ticket, whose steps are found by bisection. The points'
    uniform is integrated by Gauss's rule, between the places where a point stops being near.
    """
    chance_of_high, most_lows = 0.7, 15
    nodes, weights = np.polynomial.legendre.leggauss(4)
    edges = np.sort([0, np.log(1.5) / np.log(high), (high - 1.5) / (high - 1), 1])
    positions = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel()
    widths = (np.diff(edges)[:, None] * weights / 2).ravel()
    cases = [
        (first, second, lows, node, level)
        for first, second in [(0, 1), (1, 0), (0, 0), (1, 1)]
        for lows in range(most_lows)
        for node in range(positions.size)
        for level in range(lows + 3 if first != second else 1)
    ]
    first, second, lows, node, level = np.transpose(cases)
    run = partial(run_script, high, 1.0 * first, 1.0 * second, lows, positions[node])

    below, above = np.zeros(len(cases)), np.ones(len(cases))
    for _ in range(30):
        middle = (below + above) / 2
        reaches = np.asarray(run(middle)[1]) >= level
        below, above = np.where(reaches, middle, below), np.where(reaches, above, middle)
    assert np.all(below[level == 1] < 0.5) == is_gated
    beyond = np.where(np.roll(level, -1) == 0, 0, np.roll(below, -1))
    chances = (
        (below - beyond)
        * widths[node]
        * chance_of_high ** (first + second + 1)
        * (1 - chance_of_high) ** (2 - first - second + lows)
    )
    estimates = np.asarray(run(np.maximum((below + beyond) / 2, 1e-12))[0])
    mean = 1 + (high - 1) * chance_of_high
    truth = [np.log(mean), high * chance_of_high / mean]
    np.testing.assert_allclose(chances @ estimates, truth, atol=1e-5)


def log_draw(theta, law, key):
    """θz plus: a normal peak at z = 1, a constant, and -inf where z is below a cut."""
    precision, shift, cut = law
    z = jax.random.normal(key)
    return jnp.where(z < cut, -jnp.inf, theta * z + shift - precision * (z - 1) ** 2 / 2), z


def exact(law):
    precision, shift, cut = law
    z = np.linspace(max(cut, -8), 8, 400_001)
    mass = np.exp(-(z**2) / 2 - precision * (z - 1) ** 2 / 2) / np.sqrt(2 * np.pi)
    mean = np.trapezoid(mass, z)
    return shift + np.log(mean), np.trapezoid(mass * z, z) / mean


@cache
def compiled(method, budget, gradient_draws=None):
    """The value, and the gradient in θ and in the constant, for a batch of keys."""

    def value(theta, shift, law, key):
        def log_weight(key):
            return log_draw(theta, law, key)[0] + shift

        options = {"budget": budget, "method": method, "gradient_draws": gradient_draws}
        estimate = jd.log_mean(key, log_weight, **options)
        return estimate.value, estimate

    one = partial(jax.grad(value, (0, 1), has_aux=True), 0.0, 0.0)
    return jax.jit(jax.vmap(one, (None, 0)))


def simulate(law, method=CLIPPED, budget=16, gradient_draws=None, batches=10):
    run = partial(compiled(method, budget, gradient_draws), jnp.array(law, "float32"))
    found = [run(keys(2000, seed)) for seed in range(batches)]
    (slopes, ones), estimates = jax.tree.map(lambda *parts: np.concatenate(parts), *found)
    return estimates, slopes, ones


LAWS = {
    "uneven": (8, 0, -np.inf),
    "thin pilots": (60, 0, -np.inf),
    "mostly zeros": (0, 0, 1.3),
    "zeros and thin pilots, near e^-1000": (30, -1000, 0.6),
}


@pytest.mark.parametrize("law", LAWS.values(), ids=LAWS)
@pytest.mark.parametrize(("budget", "gradient_draws"), [(2, None), (8, None), (8, 2)])
def test_unbiased_where_the_tail_carries_the_estimate(law, budget, gradient_draws):
    estimates, slopes, ones = simulate(law, budget=budget, gradient_draws=gradient_draws)
    assert_unbiased(np.transpose([estimates.value, slopes]), exact(law))
    np.testing.assert_allclose(ones, 1, atol=2e-2)
    assert not np.any(estimates.status & ~jd.Status.HIGH_VARIANCE)
    biased, biased_slopes, _ = simulate(law, jd.PlugIn(), budget)
    if law[2] == -np.inf:
        assert_bias_would_show(biased.value, estimates.value, exact(law)[0])
        assert_bias_would_show(biased_slopes, slopes, exact(law)[1])
    else:
        assert np.any(np.isneginf(biased.value))


def test_unbiased_on_weights_that_look_even_until_a_rare_large_draw():
    """Most heads meet no large draw, and so seldom pass the gate."""
    cut, jump = 2.3, 4.0

    def log_weight(theta, key):
        z = jax.random.normal(key)
        return (0.2 + theta) * z + jump * (z > cut)

    def both(key):
        def ours(theta):
            estimate = jd.log_mean(key, partial(log_weight, theta), budget=20)
            return estimate.value, estimate.draws

        def plug_in(theta):
            return jax.nn.logmeanexp(
                jax.vmap(partial(log_weight, theta))(jax.random.split(key, 20))
            )

        return jax.value_and_grad(ours, has_aux=True)(0.0), jax.value_and_grad(plug_in)(0.0)

    ((values, draws), slopes), biased = over_keys(both, 40_000)
    mean = 1 + np.expm1(jump) * norm.sf(cut - 0.2)
    truths = 0.02 + np.log(mean), 0.2 + np.expm1(jump) * norm.pdf(cut - 0.2) / mean
    assert np.mean(draws == 20) > 0.7
    for ours, theirs, truth in zip((values, slopes), biased, truths, strict=True):
        assert_unbiased(ours, truth)
        assert_bias_would_show(theirs, ours, truth)


def test_with_even_weights_few_lanes_pass_the_gate_and_it_adds_little_variance():
    law = (0.1, 0, -np.inf)
    estimates, slopes, _ = simulate(law, budget=8)
    biased, biased_slopes, _ = simulate(law, jd.PlugIn(), 8)
    assert 0 < np.mean(estimates.draws > 8) < 0.02
    assert_unbiased(np.transpose([estimates.value, slopes]), exact(law))
    assert np.var(estimates.value) < 1.1 * np.var(biased.value)
    assert np.var(slopes) < 1.15 * np.var(biased_slopes)


def test_no_lane_is_dropped_when_all_pass_the_gate():
    """A pass has slots for an eighth of the lanes, and every head here is all zeros."""
    run = partial(compiled(CLIPPED, 8), jnp.array([0, 0, 2.2]))
    _, heads = compiled(jd.PlugIn(), 8)(jnp.array([0, 0, 2.2]), keys(2000))
    chosen = np.resize(np.flatnonzero(np.isneginf(heads.value)), 2000)
    together = run(keys(2000)[chosen])
    assert np.all(together[1].draws >= 16)
    assert np.isfinite(together[1].value).all()
    backwards = jax.tree.map(lambda x: x[::-1], run(keys(2000)[chosen[::-1]]))
    chex.assert_trees_all_close(together, backwards, rtol=1e-4, atol=1e-4)


def test_a_weighted_mean_and_its_derivative_are_unbiased_and_ignore_a_common_slope():
    def value(theta, shift, law, key):
        def draw(key):
            log_x, z = log_draw(theta, law, key)
            return log_x + shift, {"z": z + theta}

        return jd.weighted_mean(key, draw, budget=4).value["z"]

    run = jax.jit(jax.vmap(partial(jax.value_and_grad(value, (0, 1)), 0.0, 0.0), (None, 0)))
    for law in (8.0, 0.0, -np.inf), (20.0, 0.0, 0.5):
        values, (slopes, zeros) = run(jnp.array(law), keys(10_000))
        z = np.linspace(max(law[2], -8), 8, 100_001)
        mass = np.exp(-(z**2) / 2 - law[0] * (z - 1) ** 2 / 2)
        assert_unbiased(values, exact(law)[1])
        assert_unbiased(slopes, 1 + np.cov(z, aweights=mass))
        np.testing.assert_allclose(zeros, 0, atol=2e-2)


PROPERTY = settings(derandomize=True, database=None, deadline=None, max_examples=12)
SHIFTS = st.floats(-1000, 1000, width=32)


@PROPERTY
@given(shift=SHIFTS, precision=st.floats(0, 30), cut=st.sampled_from([-np.inf, 0.0]))
def test_a_shift_of_every_log_weight_shifts_the_log_and_nothing_else(shift, precision, cut):
    plain, slopes, _ = simulate((precision, 0, cut), budget=8, batches=1)
    moved, moved_slopes, _ = simulate((precision, shift, cut), budget=8, batches=1)
    # float32 holds a log-weight near 1000 to 3e-5, which turns a few spins of the roulette.
    agrees = (
        np.isclose(moved.value - shift, plain.value, atol=2e-3, rtol=2e-3)
        & np.isclose(moved_slopes, slopes, atol=2e-3, rtol=2e-3)
        & np.isclose(moved.ess, plain.ess, rtol=1e-3)
        & (moved.draws == plain.draws)
        & (moved.status == plain.status)
    )
    assert agrees.mean() > 0.995


@PROPERTY
@given(shift=SHIFTS, budget=st.sampled_from([2, 8]))
def test_constant_draws_give_the_exact_answer(shift, budget):
    estimates, _, ones = simulate((0, shift, -np.inf), budget=budget, batches=1)
    np.testing.assert_allclose(estimates.value, shift, atol=1e-6, rtol=1e-6)
    np.testing.assert_allclose(ones, 1, rtol=1e-6)
    assert set(estimates.draws) == {budget}
    assert estimates.ok.all()


@PROPERTY
@given(shift=SHIFTS, log_precision=st.floats(4, 20), cut=st.sampled_from([-np.inf, -1.0]))
def test_finite_draws_give_finite_results_however_far_apart(shift, log_precision, cut):
    law = jnp.array([np.exp(log_precision), shift, cut], "float32")
    (slopes, _), estimates = compiled(jd.ClippedCycling(max_draws=400), 8)(law, keys(200))
    assert np.isfinite([estimates.value, slopes, estimates.ess]).all()
    assert estimates.draws.max() <= 400


def test_the_cap_is_flagged_and_the_value_kept():
    run = compiled(jd.ClippedCycling(max_draws=400), 8)
    (slopes, _), rare = run(jnp.array([0, 0, 2.5]), keys(200))
    found = rare.status & jd.Status.ALL_ZERO == 0
    assert 0.5 < found.mean() < 1
    assert np.isfinite([rare.value[found], slopes[found]]).all()
    is_cut = rare.status & jd.Status.TRUNCATED != 0
    assert is_cut.any()
    assert set(rare.draws[is_cut | ~found].tolist()) == {400}


def test_a_draw_made_ahead_does_not_count():
    """One draw in a hundred is NaN, and a lane is spoiled only if it comes before the lane ends."""

    def value(theta, key, spoil):
        def log_weight(key):
            z, other = jax.random.normal(key, (2,))
            return theta * z * jnp.where(spoil & (other > 2.33), jnp.nan, 1)

        estimate = jd.log_mean(key, log_weight, budget=4)
        return estimate.value, estimate

    run = jax.jit(jax.vmap(jax.grad(value, has_aux=True), (None, 0, None)))
    spoiled, clean = run(1.5, keys(2000), True), run(1.5, keys(2000), False)
    is_nan = np.isnan(spoiled[1].value)
    np.testing.assert_array_equal(is_nan, np.isnan(spoiled[0]))
    kept = partial(jax.tree.map, lambda x: x[~is_nan])
    chex.assert_trees_all_close(kept(spoiled), kept(clean), rtol=1e-3, atol=1e-4)
    assert abs(is_nan.mean() - np.mean(1 - 0.99 ** np.asarray(clean[1].draws))) < 0.02


def test_results_do_not_depend_on_the_batch():
    law = jnp.array([30.0, 0, 0])
    together = compiled(CLIPPED, 8)(law, keys(2000))
    # Easy neighbours leave a lane most of each pass, and hard ones few slots.
    others = compiled(CLIPPED, 8)(law, jnp.concatenate([keys(2000)[:50][::-1], keys(1950, 1)]))
    alone = compiled(CLIPPED, 8)(law, keys(2000)[7:8])
    for found, lanes in (others, np.arange(50)[::-1]), (alone, np.array([7])):
        np.testing.assert_allclose(
            [x[: len(lanes)] for x in jax.tree.leaves(found)],
            [x[lanes] for x in jax.tree.leaves(together)],
            rtol=1e-4,
            atol=1e-4,
        )


def test_any_budget_uses_nearly_all_of_itself_in_equal_halves():
    for budget in range(2, 3000):
        groups, size = head_shape(budget)
        assert groups % 2 == 0
        assert 0.9 * budget - 1 <= groups * size <= budget


@pytest.mark.optimised
def test_adam_with_no_clipping_ends_at_the_maximum_on_narrow_rows_where_iwae_does_not():
    """z ~ N(mean, sd²) and y ~ N(z, 0.05²), with the prior as the proposal, at budget 16."""
    data = 1 + jax.random.normal(KEY, (50,))
    best = np.array([data.mean(), np.log(data.var() - 0.05**2) / 2])
    optimiser = optax.adam(optax.cosine_decay_schedule(0.03, 2000))

    def fit(method, key):
        def loss(params, key):
            def log_weight(key, y):
                z = jax.lax.stop_gradient(params[0] + jnp.exp(params[1]) * jax.random.normal(key))
                prior = norm.logpdf(z, params[0], jnp.exp(params[1]))
                return norm.logpdf(y, z, 0.05) + prior - jax.lax.stop_gradient(prior)

            return -jd.log_likelihood(key, log_weight, data, budget=16, method=method).value

        def step(state, key):
            updates, moments = optimiser.update(jax.grad(loss)(state[0], key), state[1])
            return (state[0] + updates, moments), None

        start = jnp.array([0.0, 0.5])
        return jax.lax.scan(step, (start, optimiser.init(start)), jax.random.split(key, 2000))[0][0]

    stderr = np.array([data.std(), 0.5**0.5]) / len(data) ** 0.5
    ours, iwae = (
        (jax.vmap(partial(fit, method))(keys(16)) - best) / stderr
        for method in (CLIPPED, jd.PlugIn())
    )
    # One run ends with a spread of nearly 0.2 standard errors, so the bound is on their mean.
    assert np.abs(ours.mean(axis=0)).max() < 0.2
    assert np.abs(ours).max() < 1 < np.abs(iwae).max(axis=1).min()


@pytest.mark.parametrize("count", [1, 2])
def test_gradient_draws_leave_the_plug_ins_mean_as_it_is(count):
    whole, slopes, _ = simulate(LAWS["uneven"], jd.PlugIn(), 8)
    thinned, few, _ = simulate(LAWS["uneven"], jd.PlugIn(), 8, count)
    np.testing.assert_allclose(thinned.value, whole.value, rtol=1e-5)
    assert z_score(few - slopes, 0) < LIMIT
    assert np.std(few) > 1.02 * np.std(slopes)


def test_a_method_that_cannot_take_gradient_draws_says_so():
    with pytest.raises(TypeError, match=r"Multilevel .* gradient_draws.* ClippedCycling, PlugIn"):
        jd.log_mean(KEY, jax.random.normal, method=jd.Multilevel(), gradient_draws=4)
    with pytest.raises(ValueError, match="gradient_draws must be at least 1"):
        jd.log_mean(KEY, jax.random.normal, gradient_draws=0)


def test_a_second_derivative_is_refused():
    def value(theta):
        return jd.log_mean(KEY, lambda key: theta * jax.random.normal(key)).value

    with pytest.raises(NotImplementedError, match="ClippedCycling has unbiased first"):
        jax.eval_shape(jax.hessian(value), 1.0)
