import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import binom, multivariate_normal, norm
from jax.sharding import PartitionSpec

import jaxdebias as jd
from support import assert_bias_would_show, assert_unbiased

KEY = jax.random.key(0)
THETA = 0.3
REPLICATES = 5000

# Each is a log joint in z, for one θ. None has a posterior that is near to normal.
SHAPES = {
    "skewed": lambda theta, z: norm.logpdf(z, theta, 6) - jnp.exp(jnp.minimum(z, 20)),
    "two modes": lambda theta, z: norm.logpdf(z, theta) + norm.logpdf(2, z**2),
    "kink": lambda theta, z: norm.logpdf(z, 0, 4) - 3 * jnp.abs(z - theta),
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


def replicates_of_every_shape(**options):
    """Each row is one replicate, with its own copy of θ, so all shapes share one program."""
    shapes = np.repeat(np.arange(len(SHAPES)), REPLICATES)

    def log_joint(z, row):
        return jax.lax.select_n(row["shape"], *(f(row["theta"], z) for f in SHAPES.values()))

    def total(thetas):
        data = {"shape": shapes, "theta": thetas}
        rows = jd.marginal_log_likelihood(
            KEY, log_joint, data, 0.5, budget=4, by_row=True, **options
        )
        return rows.value.sum(), rows.value

    gradients, values = jax.jit(jax.grad(total, has_aux=True))(jnp.full(len(shapes), THETA))
    return dict(
        zip(SHAPES, np.stack([values, gradients], 1).reshape(-1, REPLICATES, 2), strict=True)
    )


@pytest.fixture(scope="module")
def replicates():
    return replicates_of_every_shape(), replicates_of_every_shape(method=jd.PlugIn())


@pytest.mark.parametrize("name", SHAPES)
def test_value_and_gradient_are_unbiased(replicates, name):
    unbiased, plug_in = (each[name] for each in replicates)
    assert_unbiased(unbiased, exact(name))
    assert_bias_would_show(plug_in, unbiased, exact(name))


Y = np.random.default_rng(0).normal(size=(8, 2)).astype(np.float32)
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
        (0.0, 0.0, {}, TypeError, "log_joint must be a function"),
    ],
)
def test_a_wrong_argument_is_named(log_joint, start, options, error, message):
    with pytest.raises(error, match=message):
        jd.marginal_log_likelihood(KEY, log_joint, Y, start, **options)
