from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from jax.scipy.stats import binom, multivariate_normal, norm
from jax.sharding import PartitionSpec

import jaxdebias as jd
from support import assert_bias_would_show, assert_unbiased

KEY = jax.random.key(0)
THETA = 0.3
REPLICATES = 5000
Y = np.random.default_rng(0).normal(size=(8, 2)).astype(np.float32)

# Each is a log joint in z, for one θ. None has a posterior that is near to normal.
SHAPES = {
    "skewed": lambda theta, z: norm.logpdf(z, theta, 6) - jnp.exp(jnp.minimum(z, 20)),
    "two modes": lambda theta, z: norm.logpdf(z, theta) + norm.logpdf(2, z**2),
    # Lopsided, or the plug-in's gradient would have no bias to show.
    "kink": lambda theta, z: norm.logpdf(z, 0, 4) - 3 * jnp.abs(z - theta) + 2.5 * (z - theta),
    "edge": lambda theta, z: (
        jnp.where(z > 0, theta - jnp.exp(theta) * z, -jnp.inf) + norm.logpdf(z, theta)
    ),
    # With its slope hidden, the search stays at the start, two widths from the mode.
    "poor mode": lambda theta, z: norm.logpdf(jax.lax.stop_gradient(z), theta + 2.2) + theta**2,
}


def exact(name):
    z = np.linspace(-20, 20, 400_000)
    with jax.enable_x64(True):
        below, here, above = (
            np.log(np.trapezoid(np.exp(SHAPES[name](THETA + step, z)), z))
            for step in (-0.01, 0, 0.01)
        )
    return here, (above - below) / 0.02


def replicates_of_every_shape(start=0.5, **options):
    """Each row is one replicate, with its own copy of θ, so all shapes share one program.

    The proposal leaves the plug-in's gradient so little bias that it takes many to show.
    """
    shapes = np.repeat(np.arange(len(SHAPES)), 10 * REPLICATES)

    def log_joint(z, row):
        return jax.lax.select_n(row["shape"], *(f(row["theta"], z) for f in SHAPES.values()))

    def total(thetas):
        data = {"shape": shapes, "theta": thetas}
        rows = jd.marginal_log_likelihood(
            KEY, log_joint, data, start, budget=4, by_row=True, **options
        )
        return rows.value.sum(), rows.value

    gradients, values = jax.jit(jax.grad(total, has_aux=True))(jnp.full(len(shapes), THETA))
    return dict(
        zip(SHAPES, np.stack([values, gradients], 1).reshape(len(SHAPES), -1, 2), strict=True)
    )


@pytest.fixture(scope="module")
def replicates():
    return replicates_of_every_shape(), replicates_of_every_shape(method=jd.PlugIn())


@pytest.mark.optimised
@pytest.mark.parametrize("name", SHAPES)
def test_value_and_gradient_are_unbiased(replicates, name):
    unbiased, plug_in = (each[name] for each in replicates)
    assert_unbiased(unbiased, exact(name))
    assert_bias_would_show(plug_in, unbiased, exact(name))


@pytest.mark.parametrize("rounds", [0, 1])
def test_value_and_gradient_are_unbiased_from_a_guess_that_is_far_off_or_too_narrow(rounds):
    means, scales = np.repeat([[3.0, -1.0], [1.0, 0.4]], 4 * REPLICATES, axis=1)

    def replicates(**options):
        def total(thetas):
            guess = jd.Gaussian(means + 0 * thetas, scales)
            log_joint = lambda z, theta: SHAPES["two modes"](theta, z)  # noqa: E731
            rows = jd.marginal_log_likelihood(
                KEY, log_joint, thetas, guess, budget=8, by_row=True, rounds=rounds, **options
            )
            return rows.value.sum(), rows.value

        gradients, values = jax.jit(jax.grad(total, has_aux=True))(jnp.full(len(means), THETA))
        return np.stack([values, gradients]).reshape(4, -1)

    truths = np.repeat(exact("two modes"), 2)
    for ours, plug_in, truth in zip(
        replicates(), replicates(method=jd.PlugIn()), truths, strict=True
    ):
        assert_unbiased(ours, truth)
        assert_bias_would_show(plug_in, ours, truth)


# Each is a log density, a start, and the mean and sd that a Gaussian should roughly have.
HARD_STARTS = {
    "far": (lambda z: norm.logpdf(z, 1e5, 3), 0.0, 1e5, 3),
    "narrow": (lambda z: norm.logpdf(z, 5e-9, 1e-9), 0.0, 5e-9, 1e-9),
    "wide": (lambda z: norm.logpdf(z, 5e12, 1e12), 0.0, 5e12, 1e12),
    "on a wall": (lambda z: 3 * z - jnp.exp(z), 60.0, 0.92, 0.6),
    "below a wall": (lambda z: 1e4 * z - jnp.exp(z) - z**2 / 2, -50.0, 9.21, 0.01),
    "overflows": (lambda z: 3e3 * z - jnp.exp(1e3 * z), 0.0, 0.92e-3, 0.6e-3),
    "skewed": (partial(SHAPES["skewed"], THETA), 0.5, -4.9, 3.0),
    "kink": (lambda z: -jnp.abs(z - 300), 0.0, 300, 1.3),
    "flat top": (lambda z: -(z**8), 3.0, 0, 0.58),
    "trough": (lambda z: norm.logpdf(2, z**2), 0.0, 0, 1.1),
    "edge": (lambda z: jnp.where(z > 0, -z, -jnp.inf), 20.0, 1, 0.8),
    "near edge": (lambda z: jnp.where(z > 0, -1e4 * z, -jnp.inf), 0.5, 1e-4, 0.8e-4),
    "two edges": (lambda z: jnp.log(z) + jnp.log(1e-3 - z), 1e-4, 5e-4, 2.2e-4),
}


def test_a_plain_start_finds_the_mass_from_anywhere_at_any_scale():
    functions, starts, means, sds = zip(*HARD_STARTS.values(), strict=True)

    def log_joint(z, which):
        # Each function sees a harmless z on the other rows, whose slopes it could make NaN.
        inputs = [jnp.where(which == i, z, start) for i, start in enumerate(starts)]
        return jax.lax.select_n(which, *(f(x) for f, x in zip(functions, inputs, strict=True)))

    guess = jd.Gaussian(np.array(starts), np.ones(len(starts)))
    found = jd.approximate_posterior(KEY, log_joint, np.arange(len(starts)), guess)
    np.testing.assert_allclose((found.mean - np.array(means)) / np.array(sds), 0, atol=0.5)
    np.testing.assert_allclose(np.log(found.scale[:, 0, 0] / np.array(sds)), 0, atol=0.4)


@pytest.mark.parametrize("size", [1, 7, 70])
def test_one_round_is_exact_on_a_normal_posterior_but_for_its_widening(size):
    loadings = np.random.default_rng(0).normal(size=(size, size))
    root = np.linalg.cholesky(np.eye(size) + loadings @ loadings.T)
    means = np.array([[0.3], [-20.0]]) * np.ones(size)
    guess = jd.Gaussian(0 * means, np.ones_like(means))
    log_joint = lambda z, mean: norm.logpdf((z - mean) @ root).sum()  # noqa: E731
    found = jd.approximate_posterior(KEY, log_joint, means, guess, rounds=1)
    np.testing.assert_allclose(found.mean, means, atol=2e-3)
    widths = np.linalg.svd(root.T @ found.scale, compute_uv=False)
    np.testing.assert_allclose(widths, widths.mean(), rtol=2e-3)
    assert 1.05 < widths.mean() < 1.15


def test_a_round_takes_no_wild_step_where_it_has_not_measured_the_curvature():
    """The guess is twenty times too wide, so a step by its own curvature would hit the wall."""
    guess = jd.Gaussian(np.full((1, 12), -0.5), np.full((1, 12), 0.2))
    log_joint = lambda z, count: jnp.sum(count * (z - jnp.exp(z)))  # noqa: E731
    found = jd.approximate_posterior(KEY, log_joint, np.array([1e4]), guess, rounds=2)
    np.testing.assert_allclose(found.mean, 0, atol=0.03)


def test_a_log_joint_needs_only_a_first_derivative():
    def value(theta):
        def log_joint(z, y):
            level = odeint(lambda x, t, rate: rate, theta, jnp.array([0.0, 1.0]), z)[1]
            return norm.logpdf(y, level) + norm.logpdf(z)

        return jd.marginal_log_likelihood(KEY, log_joint, np.array([1.0, 2.0]), 0.0).value

    assert jax.jit(jax.grad(value))(0.5) == pytest.approx(1.0, abs=1e-3)


def test_a_skewed_posterior_follows_a_shift_without_bending():
    """The parameter only shifts the posterior, so a proposal that moves with it leaves no slope."""

    def values(thetas):
        log_joint = lambda z, theta: 3 * (z - theta) - jnp.exp(z - theta)  # noqa: E731
        return jd.marginal_log_likelihood(KEY, log_joint, thetas, 0.0, method=jd.PlugIn()).value

    assert jax.jit(jax.grad(values))(jnp.zeros(200)).std() < 0.03


def shifted(z, y):
    return norm.logpdf(z, y).sum()


@pytest.mark.parametrize("has_root", [False, True])
def test_a_scale_that_is_not_positive_is_flagged_on_its_row_alone(has_root):
    scales = np.ones((5, 2))
    scales[1:, 1] = 0, np.nan, np.inf if has_root else -1, 0
    guess = jd.Gaussian(Y[:5], scales[:, None] * np.eye(2).clip(1e-30) if has_root else scales)
    options = {"rounds": 1, "by_row": True, "method": jd.PlugIn(), "weights": [1, 1, 1, 1, 0]}
    rows = jd.marginal_log_likelihood(KEY, shifted, Y[:5], guess, **options)
    assert rows.status.tolist() == [0, *[jd.Status.NOT_FINITE] * 3, 0]
    assert np.isnan(rows.value).tolist() == [False, True, True, True, False]


def test_a_fitted_gaussian_serves_as_a_start_and_batches_change_no_estimate():
    guess = jd.approximate_posterior(KEY, shifted, Y, np.zeros(2))
    np.testing.assert_allclose(guess.mean, Y, atol=1e-5)
    np.testing.assert_allclose(guess.scale @ guess.scale.mT, [np.eye(2)] * 8, atol=1e-5)
    run = partial(jd.marginal_log_likelihood, KEY, shifted, Y, guess, rounds=1, by_row=True)
    np.testing.assert_allclose(run(batch_size=3).value, run().value, atol=1e-5)


@pytest.mark.parametrize("rounds", [None, 2])
def test_it_lowers_for_accelerators_and_fixed_rounds_have_no_loop_of_random_length(rounds):
    def value(theta):
        guess, log_joint = jd.Gaussian(Y, Y**2), lambda z, y: shifted(z, y + theta)
        options = {"rounds": rounds, "method": jd.PlugIn()}
        return jd.marginal_log_likelihood(KEY, log_joint, Y, guess, **options).value

    traced = jax.jit(jax.grad(value)).trace(0.0)
    traced.lower(lowering_platforms=("cuda", "tpu"))
    assert ("while[" in str(traced.jaxpr)) == (rounds is None)


LOADINGS = np.array([[1, 0.5], [-200, 30]], np.float32)


def linear(log_sd, key=KEY, data=Y, **options):
    """A centred normal model, whose z is a dict of two parts in very different units."""

    def log_joint(z, y):
        both = jnp.stack([z["a"], 1e3 * z["b"][0]])
        prior = norm.logpdf(both, 0.0, jnp.exp(log_sd)[None]).sum() + np.log(1e3)
        return prior + norm.logpdf(y, LOADINGS @ both).sum()

    start = {"a": 0.0, "b": np.zeros(1, np.float32)}
    return jd.marginal_log_likelihood(key, log_joint, data, start, **options)


def linear_exactly(log_sd, y=Y):
    covariance = jnp.exp(2 * log_sd) * LOADINGS @ LOADINGS.T + jnp.eye(2)
    return multivariate_normal.logpdf(y, jnp.zeros(2), covariance)


def test_a_normal_posterior_gives_an_exact_gradient_under_vmap_with_weights_and_padding():
    weights, log_sds = np.array([2, 1, 0.5, 0, 1, 1, 3, 0]), jnp.array([-6.0, -2.0, 1.0])
    data = np.where(weights[:, None] > 0, Y, np.nan)

    def value(log_sd):
        estimate = linear(log_sd, data=data, weights=weights, budget=256)
        return estimate.value, estimate

    gradients, estimates = jax.jit(jax.vmap(jax.grad(value, has_aux=True)))(log_sds)
    values, slopes = jax.vmap(jax.value_and_grad(lambda x: weights @ linear_exactly(x)))(log_sds)
    np.testing.assert_allclose(gradients, slopes, rtol=2e-3)
    np.testing.assert_allclose(estimates.value, values, atol=0.3)
    assert estimates.ok.all()
    assert ((estimates.draws >= 6 * 256) & (estimates.draws < 8 * 256)).all()


def test_forward_mode_under_strict_promotion_and_shard_map(strict_promotion):
    mesh = jax.make_mesh((4,), ("rows",), axis_types=(jax.sharding.AxisType.Auto,))

    @jax.shard_map(
        mesh=mesh, in_specs=(PartitionSpec(), PartitionSpec("rows")), out_specs=PartitionSpec()
    )
    def value(log_sd, rows):
        return jax.lax.psum(linear(log_sd, data=rows, method=jd.PlugIn()).value, "rows")

    slope = jax.jit(jax.jacfwd(value))(jnp.float32(-2), Y)
    with jax.numpy_rank_promotion("allow"):
        np.testing.assert_allclose(
            slope, jax.grad(lambda x: linear_exactly(x).sum())(-2.0), rtol=2e-3
        )


def test_overflow_far_in_the_tails_spoils_neither_value_nor_gradient():
    """Twenty widths above, the sigmoid is 1 and its slope NaN. As far below, the value is NaN."""

    def value(theta):
        def log_joint(z, _):
            overflowing = jax.lax.stop_gradient(jnp.exp(-5 * z) - jnp.exp(-5 * z))
            return binom.logpmf(1, 1, jax.nn.sigmoid(theta + z)) + norm.logpdf(z) + overflowing

        options = {"budget": 200, "method": jd.PlugIn()}
        return jd.marginal_log_likelihood(KEY, log_joint, np.zeros(1000), 0.0, **options).value

    found, slope = jax.jit(jax.value_and_grad(value))(0.0)
    assert found / 1000 == pytest.approx(np.log(0.5), abs=3e-3)
    assert slope / 1000 == pytest.approx(0.41324, abs=3e-3)


def test_a_nan_at_a_likely_z_is_flagged_on_its_row():
    def log_joint(z, edge):
        return norm.logpdf(z) + jnp.log(z + edge)

    options = {"budget": 512, "method": jd.PlugIn(), "by_row": True}
    rows = jd.marginal_log_likelihood(KEY, log_joint, np.array([1e3, 0.5]), 0.0, **options)
    assert rows.status.tolist() == [0, jd.Status.NOT_FINITE]


@pytest.mark.parametrize(
    ("log_joint", "start", "options", "error", "message"),
    [
        (lambda z, y: -((y - z) ** 2), 0.0, {}, ValueError, "one real number"),
        (lambda z, y: -(z**2), 0, {}, TypeError, "z must be continuous"),
        (lambda z, y: 0.0, (), {}, ValueError, "start is empty"),
        (lambda z, y: -(z**2), 0.0, {"budget": 2}, ValueError, "budget must be at least 4"),
        (shifted, jd.Gaussian(Y[0], Y[0]), {}, ValueError, r"start.mean must have the 8 rows"),
        (shifted, jd.Gaussian(Y, 1.0), {}, ValueError, r"like start.mean.*\(8, 2, 2\)"),
        (shifted, jd.Gaussian(Y, np.ones((8, 3, 3))), {}, ValueError, r"root of shape \(8, 2, 2\)"),
        (shifted, np.zeros(2), {"rounds": -1}, ValueError, "rounds must be at least 0"),
        (0.0, 0.0, {}, TypeError, "log_joint must be a function"),
    ],
)
def test_a_wrong_argument_is_named(log_joint, start, options, error, message):
    with pytest.raises(error, match=message):
        jd.marginal_log_likelihood(KEY, log_joint, Y, start, **options)


def test_rows_on_an_explicit_mesh_give_what_one_device_gives():
    def total(theta, y):
        def log_joint(z, y):
            return -((z - theta) ** 2) - jnp.abs(y - z) ** 3

        return jd.marginal_log_likelihood(KEY, log_joint, y, 0.0, method=jd.PlugIn()).value

    y, run = np.linspace(1, 3, 8, dtype="float32"), jax.jit(jax.value_and_grad(total))
    with jax.set_mesh(jax.make_mesh((2,), ("d",))):
        sharded = np.array(run(0.5, jax.device_put(y, jax.P("d"))))
    np.testing.assert_allclose(sharded, run(0.5, y), rtol=1e-4)


def test_rounds_that_run_away_down_a_tail_leave_the_guess_as_it_was():
    """The tails are convex, so each round sees no curvature there, widens, and overshoots."""
    log_joint = lambda z, _: -6 * jnp.log1p(4 * jnp.abs(z)).sum() - 0.02 * z @ z  # noqa: E731
    means = np.linspace(0.3, 3, 30)[:, None]
    guess = jd.Gaussian(means, np.full_like(means, 0.4))
    found = jd.approximate_posterior(KEY, log_joint, means, guess, rounds=3)
    heights = [jax.vmap(log_joint)(z, z) for z in (found.mean, means)]
    assert (heights[0] > heights[1] - 3).all()
