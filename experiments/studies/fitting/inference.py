"""Whether Wald's intervals have their cover, and three tests their size, over simulated data."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.stats import norm, poisson
from matplotlib.figure import Figure
from scipy import stats

import jaxdebias as jd

from ...models import hierarchical
from ...runner.figures import TRUTH, new_figure

_GROUPS, _VISITS = 60, 4
_MARGIN = stats.norm.isf(0.025)
_SLOPE = 1


def covers(groups: int, count: int, key: jax.Array) -> dict:
    """For so many data sets, whether each 95% interval holds the truth. A voided one does not."""
    data_key, fit_key = jax.random.split(key)
    problems = [hierarchical.counts(own, groups) for own in jax.random.split(data_key, count)]
    data = jax.tree.map(lambda *x: np.stack(x), *(problem.data for problem in problems))
    log_joint, zeros, _, start, _ = problems[0]
    found = _fit_each(log_joint, jax.random.split(fit_key, count), zeros, data, start)
    params, stderr = map(jax.vmap(lambda x: ravel_pytree(x)[0]), (found.params, found.stderr))
    covered = abs(params - ravel_pytree(hierarchical.COUNTS_TRUTH)[0]) <= _MARGIN * stderr
    return {"covered": np.asarray(covered), "status": np.asarray(found.status)}


@partial(jax.jit, static_argnums=0)
def _fit_each(
    log_joint: Callable, keys: jax.Array, zeros: dict, data: dict, start: jax.Array
) -> jd.Maximum:
    return jax.vmap(lambda key, rows: jd.maximise(key, log_joint, zeros, rows, start))(keys, data)


def _log_joint(theta: jax.Array, z: jax.Array, row: dict) -> jax.Array:
    log_rate = theta[0] + theta[_SLOPE] * row["x"] + jnp.exp(theta[2]) * z
    return poisson.logpmf(row["y"], jnp.exp(log_rate)).sum() + norm.logpdf(z)


def rejections(count: int, key: jax.Array) -> dict:
    """Whether three tests at 5% reject a true slope of 0, in Poisson counts with a group effect.

    The first is by the likelihood ratio. The others are Wald's, plain and robust, on counts with
    far more variance than the model allows. A statistic of NaN counts as a rejection.
    """
    generator = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    x = generator.normal(size=(count, _GROUPS, _VISITS))
    rates = np.exp(generator.normal(1, 0.7, (count, _GROUPS, 1))) * np.ones(_VISITS)
    right, wrong = (generator.poisson(r) for r in (rates, rates * generator.gamma(2, 0.5, x.shape)))
    squares = _statistics(jax.random.split(key, count), x, right, wrong)
    return {"rejects": ~(np.asarray(squares) <= _MARGIN**2)}


@jax.jit
@jax.vmap
def _statistics(key: jax.Array, x: jax.Array, right: jax.Array, wrong: jax.Array) -> jax.Array:
    def fit(x: jax.Array, y: jax.Array) -> jd.Maximum:
        return jd.maximise(key, _log_joint, jnp.zeros(3), {"x": x, "y": y}, 0.0)

    def by_row(theta: jax.Array) -> jax.Array:
        log_joint, rows = partial(_log_joint, theta), {"x": x, "y": wrong}
        return jd.marginal_log_likelihood(key, log_joint, rows, 0.0, by_row=True).value

    # With a covariate of zeros the slope does nothing, which is the smaller model.
    fits = jax.vmap(fit)(jnp.stack([0 * x, x, x]), jnp.stack([right, right, wrong]))
    theta, covariance = fits.params[2], fits.covariance[2]
    moves = (jax.jacfwd(by_row)(theta) * covariance[_SLOPE]).sum(axis=1)
    variances = jnp.stack([covariance[_SLOPE, _SLOPE], (moves**2).sum() * _GROUPS / (_GROUPS - 1)])
    return jnp.append(
        2 * (fits.log_likelihood[1] - fits.log_likelihood[0]), theta[_SLOPE] ** 2 / variances
    )


def draw_cover(names: list[str], covered: np.ndarray) -> Figure:
    """Each parameter's share of intervals that held the truth, beside 95%."""
    figure, axes = new_figure(panel=(6.4, 1.4 + 0.45 * len(names)))
    axes.axvline(0.95, **TRUTH)
    for name, own in zip(names, covered.T, strict=True):
        ends = stats.binomtest(int(own.sum()), len(own)).proportion_ci()
        axes.plot([ends.low, own.mean(), ends.high], [name] * 3, "o-", markevery=[1], color="C0")
    axes.set(xlabel="Share of intervals that held the truth", ylim=(len(names) - 0.5, -0.5))
    return figure
