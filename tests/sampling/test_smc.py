import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxdebias as jd
from jaxdebias.sampling import smc, waste_free_smc
from support import assert_bias_would_show, assert_unbiased

KEY = jax.random.key(0)


def metropolis(log_weight):
    """Moves that preserve N(0, I), accepted for the tempered weight."""

    def kernel(key, x, temperature):
        move_key, accept_key = jax.random.split(key)
        new = 0.8 * x + 0.6 * jax.random.normal(move_key, x.shape, x.dtype)
        log_ratio = temperature * (log_weight(new) - log_weight(x))
        return jnp.where(jnp.log(jax.random.uniform(accept_key)) < log_ratio, new, x)

    return kernel


def run_normal(key, log_weight, **options):
    return waste_free_smc(key, jax.random.normal, log_weight, metropolis(log_weight), **options)


def narrow(x, precision=8.0):
    """Its mean under N(0, 1) is (1 + precision)^(−1/2)."""
    return -precision * x**2 / 2


def replicates(fn, count):
    return jax.jit(jax.vmap(fn))(jax.random.split(KEY, count))


@pytest.mark.slow
@pytest.mark.optimised
def test_the_pilot_removes_the_bias_of_adaptive_tempering():
    log_weight = functools.partial(narrow, precision=99.0)
    model = (jax.random.normal, log_weight, metropolis(log_weight), 3, 3)

    def both(key):
        piloted = run_normal(key, log_weight, chains=3, length=3, max_steps=12)
        adaptive = smc._temper(*model, key, jnp.ones(12), adapt=True)
        return jnp.exp(piloted.log_z), jnp.exp(adaptive.log_z)

    piloted, adaptive = replicates(both, 100_000)
    assert_unbiased(piloted, 0.1)
    assert_bias_would_show(adaptive, piloted, 0.1)


@pytest.mark.usefixtures("x64")
def test_a_pytree_state_gives_the_evidence_and_posterior_of_a_conjugate_model():
    observed, noise = np.array([1.0, -2.0, 0.5]), 0.2

    def draw(key):
        return {"x": jax.random.normal(key, (3,)), "moves": jnp.int32(0)}

    def log_likelihood(x):
        return jax.scipy.stats.norm.logpdf(observed, x, noise).sum() - 1000

    def kernel(key, state, temperature):
        x = metropolis(log_likelihood)(key, state["x"], temperature)
        return {"x": x, "moves": state["moves"] + 1}

    runs = replicates(
        lambda key: waste_free_smc(key, draw, lambda s: log_likelihood(s["x"]), kernel, chains=50),
        40,
    )
    log_z = stats.norm.logpdf(observed, scale=np.hypot(1, noise)).sum() - 1000
    ratios = np.exp(runs.log_z - log_z)
    means = np.einsum("rn,rnd->rd", np.exp(runs.log_weights), runs.particles["x"])
    assert runs.log_z.dtype == jnp.float64
    assert runs.ok.all()
    assert ratios.std() < 0.5
    assert_unbiased(ratios, 1)
    assert_unbiased(ratios[:, None] * means, observed / (1 + noise**2))


@pytest.mark.usefixtures("strict_promotion")
def test_each_step_of_the_pilot_halves_the_effective_sample_size():
    run = jax.jit(lambda key: run_normal(key, lambda x: narrow(x, 1e4), chains=400))(KEY)
    temperatures = np.asarray(run.temperatures)
    precisions = 1 + 1e4 * np.append([0], temperatures[temperatures < 1])
    # From one centred normal to another with r times its precision, the share is √(2r − 1) / r.
    growth = precisions[1:] / precisions[:-1]
    assert len(growth) == 4
    np.testing.assert_allclose(np.sqrt(2 * growth - 1) / growth, 0.5, atol=0.04)


def test_zero_weights_are_draws_like_any_other():
    def in_tail(x):
        return jnp.where(x > 1, -x, -jnp.inf)

    options = {"chains": 2, "length": 3, "temperatures": [0.3, 0.6, 1.0]}
    runs = replicates(lambda key: run_normal(key, in_tail, **options), 20_000)
    dead = np.isneginf(runs.log_z)
    assert 0.3 < dead.mean() < 0.4
    np.testing.assert_array_equal(runs.status, np.where(dead, jd.Status.ALL_ZERO, 0))
    assert np.all(runs.particles[~dead] > 1)
    assert_unbiased(np.exp(runs.log_z), np.exp(0.5) * stats.norm.sf(2))


def test_a_bad_weight_is_flagged_on_its_own_lane():
    def run(bad):
        def log_weight(x):
            return jnp.where(x > 1, bad, narrow(x))

        return run_normal(KEY, log_weight, chains=10, length=10, max_steps=5)

    runs = jax.jit(jax.vmap(run))(jnp.array([jnp.nan, jnp.inf, -5]))
    assert runs.status.tolist() == [jd.Status.NOT_FINITE, jd.Status.NOT_FINITE, 0]
    assert np.isnan(runs.log_z).tolist() == [True, True, False]


def test_a_step_that_is_too_long_is_flagged():
    run = jax.jit(lambda key: run_normal(key, lambda x: narrow(x, 1e6), max_steps=2))(KEY)
    assert run.temperatures[-1] == 1
    with pytest.warns(RuntimeWarning, match="HIGH_VARIANCE"):
        jd.check(run)


def test_traced_temperatures_that_do_not_rise_to_one_are_flagged():
    schedules = jnp.array([[0.5, 1, 1], [0.2, 0.5, 0.9], [0.5, 0.2, 1], [0, 0.5, 1]])
    runs = jax.jit(jax.vmap(lambda t: run_normal(KEY, narrow, chains=5, temperatures=t)))(schedules)
    assert np.isnan(runs.log_z).tolist() == [False, True, True, True]
    assert (runs.status[1:] & jd.Status.NOT_FINITE).all()


def test_derivatives_of_z_are_unbiased():
    def z(precision, key):
        log_weight = functools.partial(narrow, precision=precision)
        return jnp.exp(run_normal(key, log_weight, chains=3, length=3, temperatures=[0.3, 1]).log_z)

    slopes, curvatures = replicates(functools.partial(jax.value_and_grad(jax.grad(z)), 8.0), 20_000)
    assert_unbiased(slopes, -(9**-1.5) / 2)
    assert_unbiased(curvatures, 3 * 9**-2.5 / 4)


def test_a_derivative_through_the_starting_law_is_refused():
    def log_z(mean):
        def draw(key):
            return mean + jax.random.normal(key)

        return waste_free_smc(KEY, draw, narrow, metropolis(narrow)).log_z

    with pytest.raises(TypeError, match="cannot differentiate the parameters of draw"):
        jax.eval_shape(jax.grad(log_z), 0.0)


def test_it_feeds_reciprocal_mean():
    def log_draw(key):
        return run_normal(key, narrow, chains=2, length=3, temperatures=[0.3, 1.0]).log_z

    def estimates(**options):
        return replicates(lambda key: jd.reciprocal_mean(key, log_draw, budget=16, **options), 8000)

    unbiased = estimates().value
    assert_unbiased(unbiased, 3)
    assert_bias_would_show(estimates(method=jd.PlugIn()).value, unbiased, 3)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"chains": 0}, ValueError, "chains must be at least 1"),
        ({"length": 1}, ValueError, "length must be at least 2"),
        ({"max_steps": 2.5}, TypeError, "max_steps must be an integer"),
        ({"temperatures": [0.5, 0.9]}, ValueError, "rise from above 0 to exactly 1"),
        ({"temperatures": np.linspace(0, 1, 5)}, ValueError, "rise from above 0"),
        ({"temperatures": 1.0}, ValueError, "non-empty vector"),
        ({"draw": 0.0}, TypeError, "draw must be a function"),
        ({"log_weight": lambda x: jnp.ones(2)}, ValueError, r"one number.*float32\[2\]"),
        ({"kernel": lambda key, x, t: (x, True)}, TypeError, "kernel must return a state like"),
    ],
)
def test_bad_arguments_are_named(changes, error, message):
    model = {"draw": jax.random.normal, "log_weight": narrow, "kernel": metropolis(narrow)}
    with pytest.raises(error, match=message):
        jax.eval_shape(lambda key: waste_free_smc(key, **(model | changes)), KEY)


@pytest.mark.parametrize(("centre", "truth"), [(0.7, -0.5966), (50.0, 0.0)])
def test_particles_of_weight_zero_leave_the_slope_alone(centre, truth):
    def log_z(centre):
        def log_weight(x):
            return jnp.log(jnp.maximum(0, 1 - jnp.abs(x - centre)))

        options = {"temperatures": [1.0], "chains": 1000}
        stay = lambda key, x, temperature: x  # noqa: E731
        key = jax.random.key(0)
        return jd.sampling.waste_free_smc(key, jax.random.normal, log_weight, stay, **options).log_z

    assert jax.jit(jax.grad(log_z))(centre) == pytest.approx(truth, abs=0.04)


def test_a_run_that_used_all_its_temperatures_is_told_so():
    def exact(key, x, temperature):
        return jax.random.normal(key) / jnp.sqrt(1 + 2e12 * temperature)

    def run(key):
        return jd.sampling.waste_free_smc(
            key, jax.random.normal, lambda x: -1e12 * x**2, exact, length=10, max_steps=3
        )

    with pytest.warns(RuntimeWarning, match="Raise max_steps") as caught:
        jd.check(jax.jit(run)(jax.random.key(0)))
    assert "budget" not in str(caught[0].message)
