"""Which latents meet, Gaussians along that structure, and the fits that use them."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import multivariate_normal, norm, poisson
from scipy import stats

import jaxdebias as jd
import jaxdebias.numpyro
from jaxdebias._core.jaxprs.closures import Closure
from jaxdebias._core.jaxprs.terms import as_reach, as_terms
from jaxdebias.fitting.integrators.dense import Dense
from jaxdebias.fitting.search import climb
from jaxdebias.latent.sparse import SparseNormal
from jaxdebias.latent.structure import Pattern, Structure
from latent_support import maximise
from support import LIMIT, assert_unbiased

KEY = jax.random.key(0)
SIZE = 6
ROW = {
    "code": np.array([1, 1, 4]),
    "mask": np.array([True, True, False]),
    "design": np.eye(SIZE)[:2],
}
CHAIN = {(i, i + 1) for i in range(SIZE - 1)}


def by_scan(z):
    return jax.lax.scan(lambda before, now: (now, norm.logpdf(now, before)), 0.0, z)[1].sum()


# Each is added to a standard normal prior, and makes these latents meet.
MEETINGS = {
    "a mask": (lambda t, z, r: jnp.sum(jnp.exp(z[0] + z[r["code"]]), where=r["mask"]), {(0, 1)}),
    "a design": (
        lambda t, z, r: -0.5 * jnp.sum((r["design"] @ z + z[5]) ** 2) / t,
        {(0, 5), (1, 5)},
    ),
    "a series": (lambda t, z, r: (z[1:] - t * z[:-1]) @ (z[1:] - t * z[:-1]), CHAIN),
    "pairs": (
        lambda t, z, r: multivariate_normal.logpdf(
            z.reshape(3, 2), jnp.zeros(2), t + jnp.eye(2)
        ).sum(),
        {(0, 1), (2, 3), (4, 5)},
    ),
    "a parameter of 0": (lambda t, z, r: jnp.sin(z[0] + 0 * t * z[3]), {(0, 3)}),
    "a far where": (lambda t, z, r: jnp.where(z[2] > 50, z[4], 0), {(2, 4)}),
    "a saturated link": (lambda t, z, r: z[0] * jax.nn.sigmoid(1e3 + z[1]), {(0, 1)}),
    "a step": (lambda t, z, r: z[0] * jnp.floor(z[1] / 1e9), {(0, 1)}),
    "a sum by level": (
        lambda t, z, r: jnp.sin(jax.ops.segment_sum(z[:3], r["code"], 5)).sum(),
        {(0, 1)},
    ),
    "an unknown operation": (lambda t, z, r: jnp.sort(z[3:])[0], {(3, 4), (3, 5), (4, 5)}),
    "an index from z": (lambda t, z, r: z[4:][(z[0] > 9).astype(int)], {(0, 4), (0, 5), (4, 5)}),
    "a scan": (lambda t, z, r: by_scan(z), CHAIN),
}


@pytest.mark.parametrize("name", MEETINGS)
def test_terms_add_up_and_no_meeting_of_latents_can_hide(name):
    extra, expected = MEETINGS[name]
    arguments = jnp.float32(0.5), jnp.linspace(-1, 1.3, SIZE), ROW
    whole = Closure.of(lambda t, z, row: norm.logpdf(z).sum() + extra(t, z, row), *arguments)
    terms = Closure.of(as_terms(whole), *arguments)
    np.testing.assert_allclose(jax.jit(terms)(*arguments).sum(), whole(*arguments), 1e-5)
    reached = jax.jit(jax.vmap(as_reach(terms), (None, 0, None)))(0.0, jnp.eye(SIZE), ROW)
    meet = np.triu(np.asarray(reached, int) @ np.asarray(reached, int).T, 1)
    assert set(map(tuple, np.argwhere(meet).tolist())) == expected


def designs():
    """For each term, the latents that it touches."""
    people, items = np.indices((20, 15)).reshape(2, -1)
    return {
        "a tree": [(0, 1 + i // 3, 4 + i) for i in range(9)],
        "a chain": [(i, i + 1) for i in range(40)],
        "a state of two": [(2 * i, 2 * i + 1, 2 * i + 2, 2 * i + 3) for i in range(15)],
        "crossed": list(zip(people, 20 + items, strict=True)),
    }


@pytest.mark.parametrize("name", designs())
def test_a_sparse_gaussian_is_the_dense_one(name):
    touched, generator = np.array(designs()[name]), np.random.default_rng(0)
    size, terms = touched.max() + 1, np.arange(len(touched)).repeat(touched.shape[1])
    structure = Structure.of(Pattern(0 * terms, terms, touched.ravel()), 1, size)
    design = np.zeros((len(touched), size))
    design[terms, touched.ravel()] = generator.normal(size=len(terms))
    precision = np.eye(size) + design.T @ design
    pairs = np.nonzero(np.triu(precision))
    slots = np.zeros((1, structure.sparse_slots + size * len(structure.core)))
    slots[0, structure.slots(*(x[None] for x in pairs))[0]] = precision[pairs]
    normal, identity = SparseNormal.of(structure, np.zeros((1, size)), slots), np.eye(size)[None]
    root, covariance = normal.push(structure, identity)[0], np.linalg.inv(precision)
    np.testing.assert_allclose(root @ root.T, covariance, atol=1e-12)
    np.testing.assert_allclose(normal.pull(structure, identity)[0], root.T, atol=1e-12)
    np.testing.assert_allclose(normal.sd(structure)[0] ** 2, np.diag(covariance))
    assert np.log(normal.width).sum() == pytest.approx(np.linalg.slogdet(root)[1])
    assert (structure.chain is not None, len(structure.core)) == (
        name == "a chain",
        15 * (name == "crossed"),
    )


class Linear:
    """y = mean + sd × design @ z + noise, with z standard normal, and all its exact answers."""

    def __init__(self, touched, rows):
        self.touched, generator = np.array(touched), np.random.default_rng(1)
        self.design = np.eye(self.touched.max() + 1)[self.touched].sum(axis=1)
        z = generator.normal(size=(rows, self.design.shape[1]))
        self.y = 1 + 0.8 * z @ self.design.T + generator.normal(size=(rows, len(self.design)))

    def log_joint(self, theta, z, y):
        mean = theta[0] + jnp.exp(theta[1]) * z[self.touched].sum(axis=1)
        return norm.logpdf(y, mean).sum() + norm.logpdf(z).sum()

    def fit(self, key=KEY, y=None, **options):
        y, start = self.y if y is None else y, np.zeros(self.design.shape[1])
        return jd.fit(key, self.log_joint, np.zeros(2), y, start, **options)

    def exact(self, y):
        def log_likelihood(theta):
            covariance = jnp.exp(2 * theta[1]) * self.design @ self.design.T + np.eye(y.shape[1])
            return multivariate_normal.logpdf(y, jnp.full(y.shape[1], theta[0]), covariance).sum()

        return maximise(log_likelihood, np.zeros(2))

    def posterior(self, fit, y):
        mean, design = float(fit.params[0]), np.exp(float(fit.params[1])) * self.design
        covariance = np.linalg.inv(np.eye(design.shape[1]) + design.T @ design)
        return (y - mean) @ design @ covariance, covariance


def plan_of(fit):
    return fit._live.maximum.point.likelihood.grid.plan


@pytest.mark.parametrize(
    ("name", "rows", "depth"),
    [("a tree", 8, 3), ("a chain", 2, 2), ("a state of two", 3, 0), ("crossed", 2, 1)],
)
def test_each_structure_gives_the_exact_fit_latents_and_draws(name, rows, depth):
    model = Linear(designs()[name], rows)
    fit = model.fit()
    model.exact(model.y).assert_matches(fit)
    assert plan_of(fit).depth == depth
    mean, covariance = model.posterior(fit, model.y)
    np.testing.assert_allclose(fit.latents.mean, mean, atol=0.03)
    np.testing.assert_allclose(fit.latents.sd, 0 * mean + np.diag(covariance) ** 0.5, rtol=0.04)

    for y, draws in (model.y, fit.draws(KEY, 2000)), (-model.y, fit.draws(KEY, 2000, -model.y)):
        # Whitening shows a wrong correlation too.
        whitened = (draws - model.posterior(fit, y)[0]) @ np.linalg.cholesky(
            np.linalg.inv(covariance)
        )
        assert_unbiased(
            np.stack([whitened.mean(axis=(1, 2)), (whitened**2).mean(axis=(1, 2))], 1), [0, 1]
        )


def test_weights_batches_and_a_mesh_give_the_fit_of_the_rows_written_out():
    model, weights = Linear(designs()["a tree"][:6], 14), np.arange(14) % 3
    fit = model.fit(weights=weights, batch_size=4, mesh=jax.make_mesh((2,), ("rows",)))
    model.exact(model.y.repeat(weights, axis=0)).assert_matches(fit)
    mean = np.where(weights[:, None], model.posterior(fit, model.y)[0], np.nan)
    np.testing.assert_allclose(fit.latents.mean, mean, atol=0.03)
    assert fit.draws(KEY, 5).shape == (5, *mean.shape)


def test_a_meeting_in_one_row_of_a_thousand_counts():
    def log_joint(mean, z, row):
        return (
            norm.logpdf(row["y"], mean + z + row["link"] * jnp.roll(z, 1)).sum()
            + norm.logpdf(z).sum()
        )

    link, y = np.zeros((1000, 4)), np.random.default_rng(0).normal(size=(1000, 4))
    link[617, 2], y[617, 1:3] = 3, [4, 14]
    designs = np.eye(4) + link[..., None] * np.roll(np.eye(4), 1, axis=0)

    def exact(mean):
        return multivariate_normal.logpdf(
            y, jnp.full(4, mean[0]), designs @ designs.mT + np.eye(4)
        ).sum()

    fit = jd.fit(KEY, log_joint, 0.0, {"y": y, "link": link}, np.zeros(4))
    maximise(exact, np.zeros(1)).assert_matches(fit)


@pytest.mark.slow
def test_a_series_too_smooth_for_a_lattice_takes_the_gaussian():
    def log_joint(theta, z, y):
        steps = norm.logpdf(z[1:], z[:-1], jnp.exp(theta[0])).sum()
        return norm.logpdf(z[0]) + steps + norm.logpdf(y, z, jnp.exp(theta[1])).sum()

    generator, times = np.random.default_rng(0), np.arange(1200)
    y = generator.normal(0, 0.01, 1200).cumsum() + generator.normal(size=1200)

    def exact(theta):
        def step(state, y):
            mean, variance = state
            total = variance + jnp.exp(2 * theta[1])
            after = variance - variance**2 / total + jnp.exp(2 * theta[0])
            return (mean + variance / total * (y - mean), after), norm.logpdf(y, mean, total**0.5)

        return jax.lax.scan(step, (0.0, 1.0), y)[1].sum()

    fit = jd.fit(KEY, log_joint, np.zeros(2), y[None], 0.0 * times)
    maximise(exact, np.array([-4.0, 0])).assert_matches(fit, 0.05)
    assert plan_of(fit).depth == 0


def nested_counts(theta, z, y):
    rates = jnp.exp(theta[0] + jnp.exp(theta[1]) * z[0] + jnp.exp(theta[2]) * z[1:])
    return poisson.logpmf(y, rates[:, None]).sum() + norm.logpdf(z).sum()


def counts(level):
    generator = np.random.default_rng(0)
    effects = generator.normal(level, 0.8, (20, 1, 1)) + generator.normal(size=(20, 3, 1))
    return generator.poisson(np.exp(effects), (20, 3, 2))


@pytest.mark.parametrize("level", [9, pytest.param(14, marks=pytest.mark.slow)])
def test_huge_nested_counts_are_fitted_from_zeros(level):
    """With millions, rounding blurs the sparse Gaussian, and the dense one takes over."""
    y = counts(level)
    fit, logs = jd.fit(KEY, nested_counts, np.zeros(3), y, np.zeros(4)), np.log(y.mean(axis=2))
    within = logs.var(axis=1, ddof=1).mean()
    exact = logs.mean(), np.log(logs.mean(axis=1).var() - within / 3) / 2, np.log(within) / 2
    assert fit.ok
    np.testing.assert_allclose((fit.params - np.array(exact)) / fit.stderr, 0, atol=0.1)


def test_a_second_mode_under_a_tree_is_counted():
    def first_part(mean, z, y):
        return norm.logpdf(y, z**2, 0.5) + norm.logpdf(z, mean)

    def log_joint(mean, z, y):
        return first_part(mean, z[0], y) + norm.logpdf(z[1:], z[0] / 10).sum()

    def exact(mean):
        logs = first_part(mean[0], np.linspace(-9, 9, 1801), np.array([[0.5], [3]]))
        return 20 * jnp.sum(jax.nn.logsumexp(logs, axis=1) - np.log(100))

    fit = jd.fit(KEY, log_joint, 0.5, np.repeat([0.5, 3.0], 20), np.full(3, 0.1))
    maximise(exact, np.ones(1)).assert_matches(fit, 0.05, within=0.2)


def test_edges_and_nan_far_out_do_no_harm_on_lattices():
    def log_joint(theta, z, y):
        prior = jnp.where(z > 0, theta[0] - jnp.exp(theta[0]) * z, -jnp.inf)
        return jnp.sum(prior + norm.logpdf(y, z) + 0 * jnp.sqrt(14 - z))

    generator = np.random.default_rng(0)
    y = generator.exponential(1, (2, 20)) + generator.normal(size=(2, 20))
    fit = jd.fit(KEY, log_joint, np.zeros(1), y, np.ones(20))
    exact = lambda t: jnp.sum(t + jnp.exp(2 * t) / 2 - jnp.exp(t) * y + norm.logcdf(y - jnp.exp(t)))  # noqa: E731
    maximise(exact, np.zeros(1)).assert_matches(fit, 0.05, within=0.2)


def test_a_numpyro_model_with_positive_latents_takes_the_lattices():
    def model(y):
        mean = numpyro.param("mean", 1.0, constraint=dist.constraints.positive)
        with numpyro.plate("plots", len(y)):
            numpyro.sample(
                "y", dist.Poisson(numpyro.sample("rate", dist.Gamma(2.0, 2 / mean))), obs=y
            )

    y = np.random.default_rng(0).negative_binomial(2, 0.3, (5, 12))
    fit = jaxdebias.numpyro.fit(KEY, model, y, batch_size=2)
    assert plan_of(fit).depth == 1
    assert fit.params["mean"] == pytest.approx(y.mean(), rel=2e-3)
    np.testing.assert_allclose(fit.latents.mean["rate"], (2 + y) / (1 + 2 / y.mean()), rtol=0.12)


def crossed_binary(theta, z, y):
    logit = theta[0] + jnp.exp(theta[1]) * (z[:16, None] + z[16:])
    return jax.nn.log_sigmoid((2 * y - 1) * logit).sum() + norm.logpdf(z).sum()


def three_slopes(theta, z, y):
    return (
        poisson.logpmf(y, jnp.exp(theta[0] + jnp.exp(theta[1]) * jnp.cumsum(z) - z[2])).sum()
        + norm.logpdf(z).sum()
    )


def one_effect(theta, z, y):
    return jax.nn.log_sigmoid((2 * y - 1) * (theta[0] + jnp.exp(theta[1]) * z)).sum() + norm.logpdf(
        z
    )


def sampled(theta, key, y):
    z = jax.random.normal(key)
    return one_effect(theta, z, y) - norm.logpdf(z)


def for_spread():
    generator = np.random.default_rng(0)
    answers = 1.0 * (
        generator.logistic(size=(16, 14))
        < 2 * generator.normal(size=(16, 1)) + generator.normal(size=14)
    )
    fit = lambda model, size, y, z, key: jd.fit(key, model, np.zeros(size), y, np.zeros(z))  # noqa: E731
    return {
        "a lattice": partial(fit, one_effect, 2, answers[:, :4], ()),
        "a tree": partial(fit, nested_counts, 3, counts(0), 4),
        "crossed": partial(fit, crossed_binary, 2, answers[None], 30),
        "Sobol": partial(fit, three_slopes, 2, counts(0)[..., 0], 3),
        "a sampler": lambda key: jd.fit_sampler(key, sampled, np.zeros(2), answers[:, :4]),
    }


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("name", for_spread())
def test_the_stated_monte_carlo_errors_are_the_spread_over_keys(name, x64):
    fits = list(map(for_spread()[name], jax.random.split(KEY, 16)))
    found = np.array([np.append(x.params, x.log_likelihood) for x in fits])
    stated = np.array([np.append(x.mc_stderr, x.log_likelihood_stderr) for x in fits])
    ratios = found.var(axis=0, ddof=1) / (stated**2).mean(axis=0)
    assert (ratios < stats.chi2.isf(stats.norm.sf(LIMIT), 15) / 15).all()
    # Where the draws are all but exact, what is stated is the allowance for the last step.
    assert ratios.max() > 0.2 or (stated[:, :-1] < 0.002 * fits[0].stderr).all()


def crossed_table(log_density, noise):
    """A log joint with a slope and two crossed effects, and one row of 30 × 15 lines for it."""
    generator, (person, item) = np.random.default_rng(0), np.indices((30, 15)).reshape(2, -1)
    x, effects = generator.normal(size=450), generator.normal(size=45)
    y = 0.5 * x + effects[person] + effects[30 + item] + getattr(generator, noise)(size=450)

    def log_joint(theta, z, row):
        effects = jnp.exp(theta[2]) * z[person] + jnp.exp(theta[3]) * z[30 + item]
        mean = theta[0] + theta[1] * row["x"] + effects
        return log_density(row["y"], mean).sum() + norm.logpdf(z).sum()

    return log_joint, {"x": x[None], "y": y[None]}


@pytest.mark.slow
def test_a_covariate_far_from_zero_changes_neither_the_fit_nor_much_of_its_work():
    log_joint, row = crossed_table(
        lambda y, mean: jax.nn.log_sigmoid(jnp.sign(y) * mean), "logistic"
    )
    centred, years = (
        jd.fit(KEY, log_joint, np.zeros(4), row | {"x": row["x"] + shift}, np.zeros(45))
        for shift in (0, 2000)
    )
    assert years.ok
    assert (np.abs(years.params - centred.params) < 0.2 * centred.stderr)[1:].all()
    np.testing.assert_allclose(years.stderr[1:], centred.stderr[1:], rtol=0.05)
    spent = [fit._live.maximum.point.likelihood.spent for fit in (centred, years)]
    assert spent[1] < 4 * spent[0]


@pytest.mark.slow
def test_kinks_that_defeat_the_gaussian_at_the_mode_go_to_the_dense_integrator(monkeypatch):
    def give_up(likelihood, *_, **__):
        raise InterruptedError

    monkeypatch.setattr(Dense, "__init__", give_up)
    monkeypatch.setattr(climb, "finish", lambda *_: pytest.fail("It drew on from a hopeless plan."))
    log_joint, row = crossed_table(lambda y, mean: -jnp.abs(y - mean), "laplace")
    with pytest.raises(InterruptedError):
        jd.fit(KEY, log_joint, np.zeros(4), row, np.zeros(45))
