"""Whether unbiasedness pays for a sampler, judged from a pilot of many draws."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from .._core.arguments import as_key, check_count, explain_tracing
from .._core.columns import as_weighted_columns
from .._core.rows import count_rows
from .._core.tracing import PyTree, is_traced
from ..fitting.model.problems import name_rows
from ..fitting.model.rows import take
from ..latent.gaussian import working_dtype
from .pilot import HEAVY, Pilot

# The plug-in serves if its bias is under this many nats, and this share of its gradient's error.
_NEGLIGIBLE = 0.1
_LEAST_REPLICATES = 8
# The pilot holds about this many draws at once.
_DRAWS_AT_ONCE = 2**22


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """What `diagnose` found. The first five fields have an entry for each row.

    Attributes:
        relative_variance: The variance of X over its squared mean.
        tail_shape: Pareto's k, for the largest draws. The variance is finite below 0.5, and past
            0.7 the other figures are only lower bounds. It is NaN if too few draws were not zero.
        plug_in_bias: The bias of the log of a mean of `budget` draws, in nats. It is negative,
            and -inf if those draws are all zero more than once in a million times.
        plug_in_bias_stderr: Its Monte Carlo error, which a heavy tail makes too small.
        mean_draws: What the default method takes at that budget.
        squared_bias: Of the plug-in's gradient, summed over rows and then over parameters.
        plug_in_variance: Of that gradient.
        unbiased_variance: Of the default method's gradient, scaled to equal draws.
        break_even: The number of averaged gradients past which the unbiased one has less error.
        verdict: "plug-in", "unbiased", or "neither" if some rows cannot be trusted.
        budget: The budget that was judged.
        advised_budget: The budget for the unbiased estimate.
        hard_rows: The rows that no estimator can be trusted on, counted from 0.
    """

    relative_variance: np.ndarray
    tail_shape: np.ndarray
    plug_in_bias: np.ndarray
    plug_in_bias_stderr: np.ndarray
    mean_draws: np.ndarray
    squared_bias: float
    plug_in_variance: float
    unbiased_variance: float
    break_even: float
    verdict: Literal["plug-in", "unbiased", "neither"]
    budget: int
    advised_budget: int
    hard_rows: np.ndarray

    def summary(self) -> str:
        """The figures, and the verdict in plain words."""

        def line(name: str, values: np.ndarray) -> str:
            ranked = np.sort(values)
            shown = ranked[0], ranked[len(ranked) // 2], ranked[-1]
            return f"{name:<22}" + "".join(f"{each:>10.3g}" for each in shown)

        bias, error = -self.plug_in_bias.sum(), np.linalg.norm(self.plug_in_bias_stderr)
        shortfall = f"{bias:.3g} ± {error:.2g} nats too low"
        shortfall = shortfall if bias < math.inf else "sometimes -inf, on draws that are all zero"
        verdicts = {
            "plug-in": "the plug-in is good enough here. Pass method=jd.PlugIn().",
            "unbiased": f"use the unbiased estimate, at budget={self.advised_budget}.",
            "neither": "no estimator can be trusted with this proposal, for "
            f"{name_rows(self.hard_rows)}. "
            "Draws too rare to meet carry the mean, so the figures above understate the errors. "
            "Improve the proposal, or give a filter more particles.",
        }
        return "\n".join(
            [
                f"{len(self.mean_draws):,} rows at budget {self.budget}",
                f"{'':<22}{'least':>10}{'median':>10}{'most':>10}",
                line("relative variance", self.relative_variance),
                line("tail shape", self.tail_shape),
                line("plug-in's bias, nats", self.plug_in_bias),
                line("mean draws, unbiased", self.mean_draws),
                "",
                f"The plug-in's log-likelihood is {shortfall}.",
                f"Its gradient has a squared bias of {self.squared_bias:.3g} and a variance of "
                f"{self.plug_in_variance:.3g}, where the unbiased one has "
                f"{self.unbiased_variance:.3g}.",
                f"The unbiased one has less error in a mean of {self.break_even:.3g} or more.",
                "These take the sampler's own gradient as right, score terms and all.",
                "",
                f"Verdict: {verdicts[self.verdict]}",
            ]
        )


def diagnose(
    key: jax.Array,
    log_weight: Callable[[PyTree, jax.Array, PyTree], Any],
    params: PyTree,
    data: PyTree,
    *,
    budget: int = 64,
    draws: int = 4096,
    progress: bool = False,
) -> Diagnosis:
    """Says whether the unbiased estimate is worth its noise for this sampler, at these parameters.

    The plug-in, which is the log of a mean, is good enough if its log-likelihood is under 0.1 nats
    too low, and bias is under a tenth of its gradient's squared error. No estimator can be trusted
    on a row whose weights are uneven and have a tail shape past 0.7: see Vehtari, Simpson, Gelman,
    Yao and Gabry, *Pareto smoothed importance sampling*. It runs on the host, so not under `jit`.

    Args:
        key: A PRNG key, typed or legacy.
        log_weight: Maps the parameters, a key and one row to one draw of log X.
        params: A pytree of floats.
        data: An array or a pytree of arrays, with rows on the first axis.
        budget: The draws for each row that you would spend on one estimate.
        draws: The draws for each row in the pilot, at least 8 budgets. A row whose bias is
            left rough by them gets more values, without gradients, if the sampler is cheap.
        progress: Whether to count the rows on standard error as they are done.

    Examples:
        >>> log_weight = lambda sd, key, row: sd * jax.random.normal(key)
        >>> jd.diagnose(jax.random.key(0), log_weight, 5.0, jnp.zeros(1)).verdict
        'neither'
    """
    if is_traced((key, params, data)):
        raise TypeError("diagnose reads its draws on the host, so it cannot run under jit or grad.")
    key, budget = as_key(key), check_count("budget", budget, least=2)
    blocks = check_count("draws", draws, least=_LEAST_REPLICATES * budget) // (2 * budget) * 2
    log_weight, data = explain_tracing("log_weight", log_weight), as_weighted_columns(data, None)[0]
    dtype = working_dtype(params)
    params = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), params)
    pilot, count, by_row, total = Pilot(log_weight, budget, blocks), count_rows(data), [], None
    batches = np.array_split(np.arange(count), math.ceil(count * draws / _DRAWS_AT_ONCE))
    for number, rows in enumerate(filter(len, batches)):
        own_key = jax.random.fold_in(key, number)
        figures, gradients = pilot.run(params, take(data, rows), own_key, rows, len(rows) / count)
        by_row.append(figures)
        total = gradients if total is None else jax.tree.map(np.add, total, gradients)
        if progress:
            print(f"{rows[-1] + 1:,} of {count:,} rows", file=sys.stderr, flush=True)
    assert total is not None
    variances, shapes, biases, errors, mean_draws = map(np.concatenate, zip(*by_row, strict=True))
    squared_bias, plug_in_variance = total.plug_in_errors()
    variance = total.unbiased.var(axis=0, ddof=1).sum() * mean_draws.mean() / budget

    # A shape is measured to about 0.15, so a heavy one counts only where the weights are uneven.
    is_hard = np.isnan(shapes) | ((shapes > HEAVY) & (variances > 20)) | (shapes > 1.2)
    is_small = -biases.sum() < _NEGLIGIBLE and squared_bias <= _NEGLIGIBLE * plug_in_variance
    excess = max(variance - plug_in_variance, 0)
    return Diagnosis(
        variances,
        shapes,
        biases,
        errors,
        mean_draws,
        squared_bias,
        plug_in_variance,
        float(variance),
        max(excess / squared_bias, 1) if squared_bias else math.inf,
        "neither" if is_hard.any() else "plug-in" if is_small else "unbiased",
        budget,
        max(budget, 2 ** math.ceil(math.log2(np.quantile(np.clip(4 * variances, 1, draws), 0.9)))),
        np.flatnonzero(is_hard),
    )
