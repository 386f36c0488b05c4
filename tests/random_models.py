"""Seeded random GLMMs, each with its likelihood by a quadrature that shares nothing with `fit`."""

import os
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jax.scipy.stats import norm

GROUPS, LONGEST = 30, 6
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


class Model(NamedTuple):
    """`exact(theta)` gives the log-likelihood, its gradient and the information, and the log of the
    largest effect's size. `spreads` are the places of the variances' parameters."""

    name: str
    log_joint: Callable
    zeros: np.ndarray
    rows: dict
    start: np.ndarray
    exact: Callable
    spreads: slice


def seeds(default, kinds=1):
    first, count = int(os.environ.get("RANDOM_SEED", 0)), int(os.environ.get("RANDOM_MODELS", 0))
    return range(first, first + (count // kinds or default))


def grouped(seed):
    """One or two effects for each group."""
    family, size, rows = simulate(seed)

    def exact(theta, rows=rows):
        # A large effect cuts a binary outcome's posterior off with a wall.
        largest = max(theta[2 : 2 + size] + np.log([1, rows["x"].std()])[:size])
        found = quadrature(family, size, family in FAMILIES[1:5] and largest > 1.5)(theta, rows)
        return *map(np.asarray, found), largest

    zeros = np.zeros(2 + size + (family in ("normal", "gamma")))
    parts = partial(log_joint, family), zeros, rows, np.zeros(size), exact, slice(2, 2 + size)
    return Model(f"{family} {size}", *parts)


GRID, SPACING = np.linspace(-7, 7, 141, retstep=True)
DISCRETE = ["logit", "probit", "cloglog", "poisson"]


def outcomes(generator, family, eta):
    return (
        1.0
        * {
            "logit": eta + generator.logistic(size=eta.shape) > 0,
            "probit": generator.normal(eta) > 0,
            "cloglog": generator.exponential(size=eta.shape) < np.exp(eta),
            "poisson": generator.poisson(np.exp(eta - 1)),
        }[family]
    )


def with_derivatives(total):
    return jax.jit(lambda *x: (*jax.value_and_grad(total)(*x), -jax.hessian(total)(*x)))


def nested_log_joint(family, is_centred, theta, z, row):
    sds = jnp.exp(theta[2:])
    if is_centred:
        inner = z[1:]
        prior = norm.logpdf(z[0], theta[0], sds[0]) + norm.logpdf(inner, z[0], sds[1]).sum()
    else:
        inner, prior = theta[0] + sds[0] * z[0] + sds[1] * z[1:], norm.logpdf(z).sum()
    terms = log_density(family, row["y"], inner[row["inner"]] + theta[1] * row["x"], 0)
    return prior + jnp.sum(terms, where=row["mask"])


@cache
def nested_quadrature(family):
    def total(theta, rows):
        effects = theta[0] + jnp.exp(theta[2]) * GRID[:, None] + jnp.exp(theta[3]) * GRID
        log_weights = norm.logpdf(GRID) + np.log(SPACING)

        @jax.checkpoint
        def of_row(row):
            y, x, mask = (row[name][:, None, None] for name in ("y", "x", "mask"))
            terms = jnp.where(mask, log_density(family, y, effects + theta[1] * x, 0), 0)
            inner = jax.nn.logsumexp(jax.ops.segment_sum(terms, row["inner"], 4) + log_weights, 2)
            return jax.nn.logsumexp(inner.sum(axis=0) + log_weights)

        return jax.lax.map(of_row, rows).sum()

    return with_derivatives(total)


def nested(seed):
    """Up to ten observations in four inner groups, in each of 20 outer ones."""
    generator, family = np.random.default_rng(seed), DISCRETE[seed % 4]
    sds = generator.choice([0, 0.3, 0.7, 1.2] + [2.0] * (family != "poisson"), 2)
    inner, x = generator.integers(0, 4, (20, 10)), generator.normal(size=(20, 10))
    effects = generator.normal(0, sds[0], (20, 1)) + generator.normal(0, sds[1], (20, 4))
    eta = generator.choice([0, -1]) + 0.5 * x + np.take_along_axis(effects, inner, axis=1)
    mask = np.arange(10) < generator.integers(3, 11, (20, 1))
    rows = {"x": x * 10 ** generator.uniform(-3, 3), "y": outcomes(generator, family, eta)}
    rows |= {"inner": inner, "mask": mask}

    def exact(theta):
        return *map(np.asarray, nested_quadrature(family)(theta, rows)), max(theta[2:])

    model = partial(nested_log_joint, family, generator.random() < 0.3)
    return Model(f"nested {family}", model, np.zeros(4), rows, np.zeros(5), exact, slice(2, 4))


def serial_log_joint(family, is_centred, theta, z, row):
    """θ holds an intercept, a slope, the series' log sd, and the atanh of its correlation."""
    sd, scale = (jnp.exp(theta[2]), 1) if is_centred else (1, jnp.exp(theta[2]))
    steps = norm.logpdf(z[1:], jnp.tanh(theta[3]) * z[:-1], sd / jnp.cosh(theta[3]))
    terms = log_density(family, row["y"], theta[0] + theta[1] * row["x"] + scale * z[:, None], 0)
    return norm.logpdf(z[0], 0, sd) + steps.sum() + terms.sum()


@cache
def serial_quadrature(family):
    # Counts of a hundred make a step's posterior narrower than GRID's spacing.
    grid, spacing = np.linspace(-7, 7, 281, retstep=True)

    def total(theta, row):
        moves = norm.logpdf(grid, jnp.tanh(theta[3]) * grid[:, None], 1 / jnp.cosh(theta[3]))
        eta = theta[0] + theta[1] * row["x"][0, ..., None] + jnp.exp(theta[2]) * grid
        terms = log_density(family, row["y"][0, ..., None], eta, 0).sum(axis=1)
        moves = jax.nn.softmax(moves, axis=1)

        def step(law, own):
            law *= jnp.exp(own - own.max())
            return law / law.sum() @ moves, jnp.log(law.sum()) + own.max()

        return jax.lax.scan(step, spacing * norm.pdf(grid), terms)[1].sum()

    return with_derivatives(total)


def serial(seed):
    """Three observations at each of 80 steps of an autoregression."""
    generator, family = np.random.default_rng(seed), DISCRETE[seed % 4]
    sd, rho = generator.choice([0.5, 1, 1.5]), generator.choice([-0.5, 0, 0.5, 0.8, 0.95])
    z, x = [generator.normal()], generator.normal(size=(1, 80, 3))
    for shock in generator.normal(0, (1 - rho**2) ** 0.5, 79):
        z.append(rho * z[-1] + shock)
    y = outcomes(generator, family, 0.5 * x + sd * np.array(z)[:, None])
    rows = {"x": x * 10 ** generator.uniform(-3, 3), "y": y}

    def exact(theta):
        return *map(np.asarray, serial_quadrature(family)(theta, rows)), theta[2]

    model = partial(serial_log_joint, family, generator.random() < 0.5)
    return Model(f"serial {family}", model, np.zeros(4), rows, np.zeros(80), exact, slice(2, 4))
