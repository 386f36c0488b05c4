"""A seeded property over what follows a fit, each part judged by quadrature.

`RANDOM_MODELS=100 pytest` on this file tries that many.
"""

import warnings

import jax
import numpy as np
import pytest
from scipy import optimize, special

import jaxdebias as jd
import random_models
from support import LIMIT

SLOPE = 1


def exact_profile(model, theta, widths, slope):
    """The maximum at this slope. A variance at its limit is tried from further in, too."""
    others = np.arange(len(theta)) != SLOPE
    units = np.where(np.arange(len(theta)) < 2, widths, 1)[others]

    def loss(step, start):
        value, gradient = model.exact(np.insert(start + units * step, SLOPE, slope))[:2]
        return -value, -gradient[others] * units

    inside = theta.copy()
    inside[2] = max(theta[2], np.log(widths[0]))
    starts = {tuple(x[others]) for x in (theta, inside)}
    runs = (optimize.minimize(loss, 0 * units, (np.array(x),), jac=True, tol=1e-3) for x in starts)
    return max(-run.fun for run in runs)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("number", random_models.seeds(3))
def test_profiles_tests_robust_errors_and_draws_are_those_of_quadrature(number, x64):
    # These seeds have one effect, and between them every family.
    model, key = random_models.grouped(5 * number), jax.random.key(number)

    def fitted(log_joint=model.log_joint, zeros=model.zeros, **options):
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            return jd.fit(key, log_joint, zeros, model.rows, model.start, **options)

    fit = fitted(robust=True)
    theta, known = np.asarray(fit.params), ~np.isnan(fit.stderr)
    if fit.status & ~jd.Status.BOUNDARY or not known[:2].all() or model.exact(theta)[3] > 2:
        pytest.skip("The data do not determine the mean, so nothing follows the fit.")
    top, _, information, _ = model.exact(theta)
    covariance = np.linalg.inv(information[np.ix_(known, known)])
    widths = np.ones(len(theta))
    widths[known] = np.diag(covariance) ** 0.5

    interval = fit.profile(f"params[{SLOPE}]")
    for end in filter(np.isfinite, [interval.low, interval.high] * interval.ok.item()):
        assert top - exact_profile(model, theta, widths, float(end)) == pytest.approx(
            1.92, abs=0.15
        )

    # The larger model has the slope twice.
    held = fitted(fixed=np.arange(len(theta)) == SLOPE)
    twice = fitted(
        lambda t, *rest: model.log_joint(t[:-1].at[SLOPE].add(2 * t[-1]), *rest),
        np.append(model.zeros, 0),
    )
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        test = jd.compare(held, twice)
    if not held.status & ~jd.Status.BOUNDARY:
        below = exact_profile(model, np.asarray(held.params), widths, 0.0)
        assert test["statistic"][1] == pytest.approx(2 * (top - below), abs=0.2)
        assert test["df"][1] == 1

    alone = [
        model.rows | {"mask": model.rows["mask"] & own[:, None]} for own in np.eye(30, dtype=bool)
    ]
    moves = np.array([model.exact(theta, rows)[1][known] for rows in alone]) @ covariance
    np.testing.assert_allclose(
        fit.stderr[known], np.linalg.norm(moves, axis=0) * (30 / 29) ** 0.5, 0.1
    )

    new = jax.tree.map(lambda column: column[:2], alone[1])
    draws = np.asarray(fit.draws(key, 1000, new))[..., 0]
    for index, own in enumerate(draws.T):
        grid, row = (
            own.mean() + own.std() * np.linspace(-15, 15, 3001),
            jax.tree.map(lambda x, i=index: x[i], new),
        )
        logs = jax.vmap(model.log_joint, (None, 0, None))(theta, grid[:, None], row)
        ranks = np.interp(own, grid, special.softmax(np.nan_to_num(logs, nan=-np.inf)).cumsum())
        moments = np.array([ranks - 1 / 2, (ranks - 1 / 2) ** 2 - 1 / 12])
        assert (np.abs(moments.mean(axis=1)) < LIMIT * moments.std(axis=1) / 30).all()
