"""A seeded property over random GLMMs: a fit is right, or is flagged for a true reason.

`RANDOM_MODELS=300 RANDOM_SEED=1000 pytest -s` on this file tries that many, and prints how each
went.
"""

import re
import warnings

import jax
import numpy as np
import pytest

import jaxdebias as jd
import random_models
from jaxdebias.fitting import sources

HARD = {
    31: "one event, so the curvature changes over a tenth of a standard error",
    120: "a small variance, in units that put its log far from 0",
    143: "padding that overflows at the start",
    167: "a centred variance on a wide plateau",
    210: "Newton steps that cycle on stale information",
    238: "counts of zero, which put an exponential wall beside the posterior",
    284: "a probit variance that grows without limit",
}
# A large table with one or two effects takes the structured integrator, and a small one does not.
KINDS = ["grouped", "grouped, as if large", "nested", "serial"]
CASES = {(kind, seed) for kind in KINDS for seed in random_models.seeds(2, len(KINDS))}
CASES |= {(kind, seed) for kind in KINDS[:2] for seed in HARD}
# Its climb crosses a plateau on which the series is too smooth for lattices.
CASES.add(("serial", 2035))


def height_of_the_plateau(model, theta, index):
    """With one log sd far lower, and the coefficients free to make up for it."""
    theta = theta - 10 * (np.arange(len(theta)) == index)
    value, gradient, information, _ = model.exact(theta)
    theta[:2] += np.linalg.lstsq(information[:2, :2], gradient[:2])[0]
    return np.fmax(value, model.exact(theta)[0])


@pytest.mark.optimised
@pytest.mark.parametrize(("kind", "seed"), sorted(CASES))
@pytest.mark.slow
def test_a_fit_is_right_or_is_flagged_for_a_true_reason(kind, seed, monkeypatch, x64):
    model = getattr(random_models, kind.split(",")[0])(seed)
    if kind == KINDS[1]:
        monkeypatch.setattr(sources, "_LONG_PASS", 0)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        fit = jd.fit(jax.random.key(seed), model.log_joint, model.zeros, model.rows, model.start)
    theta, stderr = np.asarray(fit.params), np.asarray(fit.stderr)
    value, gradient, information, largest = model.exact(theta)
    print(f"\n{kind} {seed} {model.name} {fit.status.name} {list(fit.problems.values())}")
    for index in re.findall(r"fall as params\[([23])\] goes to -inf[.;]", fit.summary()):
        if kind != "serial" or index == "2":
            assert height_of_the_plateau(model, theta, int(index)) > value - 0.1

    units = (np.abs(np.diag(information)) + 1e-300) ** -0.5
    values, vectors = np.linalg.eigh(information * np.outer(units, units))
    widths = units * np.sqrt(vectors**2 @ (1 / np.abs(values)))
    if fit.status & (jd.Status.HIGH_VARIANCE | jd.Status.NOT_CONVERGED):
        # Out of reach are a huge variance, and one of which the data say almost nothing even where
        # the search ended, with little left to gain.
        left = (vectors.T @ (units * gradient)) ** 2 @ (1 / np.abs(values)) / 2
        assert largest > 2 or (widths[model.spreads].max() > 1 and left < 0.5)
        return
    assert abs(fit.log_likelihood - value) < 5 * fit.log_likelihood_stderr + 0.005

    # With all the parameters free, those that were flagged must be as good as undetermined.
    known, scales = ~np.isnan(stderr), np.where(np.arange(len(theta)) < 2, np.abs(theta), 2)
    assert (widths > scales / 2)[~known].all()
    if fit.status & jd.Status.UNIDENTIFIED or not known.any():
        return
    covariance = np.linalg.inv(information[np.ix_(known, known)])
    distance = np.abs(covariance @ gradient[known] / np.diag(covariance) ** 0.5).max()
    error = np.abs(stderr[known] / np.diag(covariance) ** 0.5 - 1).max()
    print(f"distance {distance:.3f}, standard errors off by {error:.3f}, at {theta.tolist()}")
    assert distance < 0.25
    assert error < 0.1 or not fit.ok
