"""A seeded property over random GLMMs: a fit is right, or is flagged for a true reason.

`RANDOM_MODELS=300 pytest -s` on this file tries that many, and prints how each went.
"""

import os
import re
import warnings
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from jax.scipy.stats import norm

import jaxdebias as jd

GROUPS, LONGEST = 30, 6
HARD = {
    31: "one event, so the curvature changes over a tenth of a standard error",
    120: "a small variance, in units that put its log far from 0",
    143: "padding that overflows at the start",
    167: "a centred variance on a wide plateau",
    210: "Newton steps that cycle on stale information",
    238: "counts of zero, which put an exponential wall beside the posterior",
    284: "a probit variance that grows without limit",
}
SEEDS = sorted({*range(int(os.environ.get("RANDOM_MODELS", 4))), *HARD})
FAMILIES = ["normal", "logit", "probit", "cloglog", "poisson", "gamma"]


def log_density(family, y, eta, log_noise):
    match family:
        case "normal":
            return norm.logpdf(y, eta, jnp.exp(log_noise))
        case "logit":
            return jax.nn.log_sigmoid((2 * y - 1) * eta)
        case "probit":
            return norm.logcdf((2 * y - 1) * eta)
        case "cloglog":
            rate = jnp.exp(jnp.clip(eta, -300, 300))
            return jnp.where(y > 0, jnp.log(-jnp.expm1(-rate)), -rate)
        case "poisson":
            return y * eta - jnp.exp(eta) - gammaln(y + 1)
    shape, scaled = jnp.exp(-2 * log_noise), jnp.log(y) - eta - 2 * log_noise
    return shape * scaled - jnp.exp(scaled) - jnp.log(y) - gammaln(shape)


def log_joint(family, theta, z, row):
    """θ holds an intercept, a slope, each effect's log sd, and any log of the noise's size."""
    sds = jnp.exp(theta[2 : 2 + len(z)])
    is_centred, means = row["is_centred"], theta[: len(z)]
    effects = jnp.where(is_centred, z - means, sds * z)
    prior = norm.logpdf(z, jnp.where(is_centred, means, 0), jnp.where(is_centred, sds, 1))
    eta = theta[0] + theta[1] * row["x"] + effects[0] + effects[1:].sum() * row["x"]
    terms = log_density(family, row["y"], eta, theta[-1])
    return jnp.sum(terms, where=row["mask"]) + prior.sum()


def simulate(seed):
    generator = np.random.default_rng(seed)
    family, size = FAMILIES[seed % 6], 1 + seed // 2 % 2 * (seed % 5 > 1)
    sds = generator.choice([0, 0.2, 0.7, 1.5, 3], 2) * [1, 0.5 * (size - 1)]
    x = generator.normal(size=(GROUPS, LONGEST))
    effects = generator.normal([generator.choice([0, 1, -3]), 0.5], sds, (GROUPS, 2))
    eta = effects[:, :1] + effects[:, 1:] * x
    y = {
        "normal": 10 ** generator.uniform(-4, 5) * generator.normal(eta),
        "logit": eta + generator.logistic(size=eta.shape) > 0,
        "probit": generator.normal(eta) > 0,
        "cloglog": generator.exponential(size=eta.shape) < np.exp(eta),
        "poisson": generator.poisson(np.exp(eta)),
        "gamma": generator.gamma(3, np.exp(eta) / 3),
    }[family]
    lengths = generator.integers(1, 1 + generator.choice([2, LONGEST, LONGEST]), GROUPS)
    rows = {
        "x": x * 10 ** generator.uniform(-3, 3),
        "y": 1.0 * y,
        "mask": np.arange(LONGEST) < lengths[:, None],
        "is_centred": np.full(GROUPS, generator.random() < 0.5),
    }
    return family, size, rows


@cache
def quadrature(family, size, is_fine):
    """The log-likelihood with two derivatives, on a grid round each mode that widens outwards."""
    reach, nodes = (7, 4001 if size == 1 else 241) if is_fine else (3.4, 201 if size == 1 else 61)
    steps, spacing = np.linspace(-reach, reach, nodes, retstep=True)
    grid = np.stack(np.meshgrid(*[steps] * size), -1).reshape(-1, size)
    log_weights = np.log(1.5 * spacing * np.cosh(grid)).sum(axis=1)
    plain = lambda theta, z, row: log_joint(family, theta, z, row | {"is_centred": False})  # noqa: E731

    def nodes(theta, row):
        def step(z, _):
            move = -jnp.linalg.solve(
                jax.hessian(plain, 1)(theta, z, row), jax.grad(plain, 1)(theta, z, row)
            )
            tried = z + jnp.nan_to_num(move) * np.append(2.0 ** np.arange(4, -12, -1), 0)[:, None]
            return tried[jnp.nanargmax(jax.vmap(plain, (None, 0, None))(theta, tried, row))], None

        mode = jax.lax.scan(step, jnp.zeros(size), length=40)[0]
        root = jnp.linalg.cholesky(jnp.linalg.inv(-jax.hessian(plain, 1)(theta, mode, row)))
        points = mode + 1.5 * np.sinh(grid) @ root.T
        heights = jax.vmap(plain, (None, 0, None))(theta, points, row)
        counts = heights > jnp.nanmax(heights) - 50
        logs = jnp.where(counts, log_weights, -jnp.inf) + jnp.log(jnp.diag(root)).sum()
        return jnp.where(counts[:, None], points, mode), logs

    def total(theta, rows, points, logs):
        heights = jax.vmap(jax.vmap(plain, (None, 0, None)), (None, 0, 0))(theta, points, rows)
        return jax.nn.logsumexp(heights + logs, axis=1).sum()

    @jax.jit
    def exact(theta, rows):
        inputs = theta, rows, *jax.vmap(nodes, (None, 0))(theta, rows)
        return *jax.value_and_grad(total)(*inputs), -jax.hessian(total)(*inputs)

    return exact


@pytest.mark.optimised
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.slow
def test_a_fit_is_right_or_is_flagged_for_a_true_reason(seed):
    family, size, rows = simulate(seed)
    zeros = np.zeros(2 + size + (family in ("normal", "gamma")))
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning), jax.enable_x64(True):
        fit = jd.fit(jax.random.key(seed), partial(log_joint, family), zeros, rows, np.zeros(size))
        theta, stderr = np.asarray(fit.params), np.asarray(fit.stderr)
        # A large effect cuts a binary outcome's posterior off with a wall.
        largest = max(theta[2 : 2 + size] + np.log([1, rows["x"].std()])[:size])
        exact = quadrature(family, size, family in FAMILIES[1:5] and largest > 1.5)
        value, gradient, information = map(np.asarray, exact(theta, rows))
        print(f"\n{seed} {family} {size} {fit.status.name} {list(fit.problems.values())}")
        for index in re.findall(r"fall as params\[([23])\] goes to -inf[.;]", fit.summary()):
            assert exact(theta - 10 * (np.arange(len(theta)) == int(index)), rows)[0] > value - 0.1
        if fit.status & (jd.Status.HIGH_VARIANCE | jd.Status.NOT_CONVERGED):
            # Out of reach are a huge variance, and data that say almost nothing of one.
            assert largest > 2 or not (stderr[2 : 2 + size] < 1).all()
            return
        assert abs(fit.log_likelihood - value) < 5 * fit.log_likelihood_stderr + 0.005

        # With all the parameters free, those that were flagged must be as good as undetermined.
        known, units = ~np.isnan(stderr), np.abs(np.diag(information)) ** -0.5
        values, vectors = np.linalg.eigh(information * np.outer(units, units))
        widths = units * np.sqrt(vectors**2 @ (1 / np.abs(values)))
        scales = np.where(np.arange(len(theta)) < 2, np.abs(theta), 2)
        assert (widths > scales / 2)[~known].all()
        if fit.status & jd.Status.UNIDENTIFIED or not known.any():
            return
        covariance = np.linalg.inv(information[np.ix_(known, known)])
        distance = np.abs(covariance @ gradient[known] / np.diag(covariance) ** 0.5).max()
        error = np.abs(stderr[known] / np.diag(covariance) ** 0.5 - 1).max()
        print(f"distance {distance:.3f}, standard errors off by {error:.3f}, at {theta.tolist()}")
        assert distance < 0.25
        assert error < 0.1 or not fit.ok
