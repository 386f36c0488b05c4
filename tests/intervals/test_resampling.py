import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxdebias.intervals.resampling import resample_means
from support import assert_unbiased

KEY = jax.random.key(0)
RESAMPLES = 4000


@pytest.mark.parametrize(
    ("n", "block_rows"),
    [(7, 64), (256, 128)],
    ids=["one table", "whole blocks"],
)
def test_counts_are_multinomial(n, block_rows):
    # The mean of a resample of the identity matrix holds how often each row was picked.
    counts = np.round(n * np.asarray(resample_means(KEY, jnp.eye(n), RESAMPLES, block_rows)))

    assert np.all(counts.sum(axis=1) == n)
    assert stats.chisquare(counts.sum(axis=0)).pvalue > 1e-4
    # Fixed counts for each block, or picks that depend on each other, would change these.
    for group in (np.arange(n) < n // 2, np.arange(n) % 2 == 0, np.arange(n) == n - 1):
        share = group.mean()
        squares = (counts[:, group].sum(axis=1) - n * share) ** 2
        assert_unbiased(squares, n * share * (1 - share))


@pytest.mark.optimised
def test_a_long_sorted_table_has_the_exact_bootstrap_moments_in_little_memory():
    # Twelve whole blocks and a rest.
    n, resamples = 210_001, 1000
    table = np.c_[np.linspace(-1, 1, n), np.arange(n) % 2, np.arange(n) > 0].astype(np.float32)
    compiled = resample_means.lower(KEY, table, resamples).compile()
    means, table = np.asarray(compiled(KEY, table), float), table.astype(float)

    assert_unbiased(means, table.mean(axis=0))
    assert_unbiased((means - table.mean(axis=0)) ** 2, table.var(axis=0) / n)
    # The last column's mean is at most 1, and often 1, if every resample has exactly n draws.
    assert means[:, 2].max() == pytest.approx(1, abs=0.1 / n)
    assert compiled.memory_analysis().temp_size_in_bytes < 5 * n * 3 * 4
