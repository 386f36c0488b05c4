import jax
import numpy as np
import pytest
from scipy.special import expit, logsumexp, softmax
from scipy.stats import binom, norm

import jaxdebias as jd
from jaxdebias.experiments.models import glmm, glmm_data
from support import assert_unbiased

pytestmark = pytest.mark.usefixtures("x64")

# Groups of unequal size in no order: an ordinary one, a large one of zeros, and a huge one.
DATA = glmm_data.GroupedData(
    successes=np.array([1.0, 0, 0, 3, 400_000, 0]),
    trials=np.array([2.0, 500, 1, 4, 1_000_000, 500]),
    group=np.array([0, 1, 0, 0, 2, 1]),
    terms={},
)
DESIGN = np.column_stack([np.ones(6), [0.3, -1, 2, 0.5, 0, 1]])
PARAMETERS = np.array([-1.0, 0.5, 2.0])


@pytest.fixture
def two_blocks(monkeypatch):
    monkeypatch.setattr(glmm_data, "_PADDING_WORTH_A_BLOCK", 0)
    many_rows = np.r_[0:6, 0, 0]
    data = glmm_data.GroupedData(
        DATA.successes[many_rows], DATA.trials[many_rows], DATA.group[many_rows], {}
    )
    blocks = glmm_data.pack(data, DESIGN[many_rows])
    assert [block.trials.shape for block in blocks] == [(2, 5), (1, 1)]
    return data, DESIGN[many_rows], blocks


def log_binomial(successes, trials, chance):
    """Expanded about the peak: SciPy's rounding at a million trials errs more than the library."""
    peak = (successes + 0.5) / (trials + 1)
    rise = successes * np.log1p((chance - peak) / peak)
    fall = (trials - successes) * np.log1p((peak - chance) / (1 - peak))
    return np.log(binom.pmf(successes, trials, peak)) + rise + fall


def value_and_gradient_on_a_grid(data, design):
    """The gradient is the score's posterior mean: differences would err more than the library."""
    z, spacing = np.linspace(-10, 10, 40_001, retstep=True)
    chance = expit(design @ PARAMETERS[:-1] + PARAMETERS[-1] * z[:, None])
    terms = log_binomial(data.successes, data.trials, chance)
    joints = [terms[:, data.group == i].sum(axis=1) + norm.logpdf(z) for i in range(data.groups)]
    scores = softmax(joints, axis=1)[data.group].T * (data.successes - data.trials * chance)
    value = np.sum(logsumexp(joints, axis=1) + np.log(spacing))
    return np.r_[value, scores.sum(axis=0) @ design, z @ scores.sum(axis=1)]


def test_quadrature_matches_a_fine_grid(two_blocks):
    data, design, blocks = two_blocks
    found = jax.jit(jax.value_and_grad(glmm.exact_log_likelihood))(PARAMETERS, blocks)
    expected = value_and_gradient_on_a_grid(data, design)
    np.testing.assert_allclose(np.append(*found), expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_weights_have_the_likelihood_as_their_mean(two_blocks):
    """With this many draws the plug-in has no bias to speak of, so any bias is the model's."""
    data, design, blocks = two_blocks

    def value(parameters, key):
        options = {"budget": 2000, "method": jd.PlugIn()}
        return glmm.log_likelihood(key, parameters, blocks, **options).value

    estimate = jax.jit(jax.value_and_grad(value))
    keys = jax.random.split(jax.random.key(0), 100)
    estimates = [np.append(*estimate(PARAMETERS, key)) for key in keys]
    assert_unbiased(estimates, value_and_gradient_on_a_grid(data, design))
    assert np.std(estimates, axis=0).max() < 0.05
