"""Replicated estimates of the log-likelihood. One compilation serves every proposal."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from scipy import stats

import jaxdebias as jd

from ...models import toy_lvm
from ...runner.methods import make_method
from ...runner.result import Row, count_flags
from .config import Method

METHODS: list[Method] = [
    "Simple",
    "Cycling",
    "ClippedCycling",
    "AdaptiveCycling",
    "Multilevel",
    "IWAE",
]
ONE_ROW_METHODS: list[Method] = ["Simple", "Cycling", "MVUE", "ClippedCycling", "AdaptiveCycling"]
PROPOSALS = ["prior", "fitted"]

# The proposal that the paper gives each method. ClippedCycling goes with its Taylor relatives.
PAPER_PAIRS = [
    ("Simple", "prior"),
    ("Cycling", "prior"),
    ("ClippedCycling", "prior"),
    ("Multilevel", "fitted"),
    ("IWAE", "fitted"),
]

# Rows that run at once, over all the replicates of a batch.
LANES = 1024

_TAYLOR = ("Simple", "Cycling", "MVUE")
_EXACT_VARIANCE = {"Simple": jd.theory.simple_variance, "Cycling": jd.theory.cycling_variance}


class Problem(NamedTuple):
    """For each row: its data, proposal and expansion point, and the exact log E[X]."""

    y: jax.Array
    proposal: toy_lvm.Proposal
    log_x0: jax.Array
    exact: jax.Array


@jax.jit
def make_problems(theta: float, y: jax.Array) -> dict[str, Problem]:
    """The problem under each proposal.

    "constant" is the probe of appendix E.2: the prior's expansion point, but draws with no
    variance, so that only the truncation is random.
    """

    def problem(proposal: toy_lvm.Proposal) -> Problem:
        log_x0 = toy_lvm.best_log_x0(theta, y, proposal)
        return Problem(y, proposal, log_x0, toy_lvm.log_marginal(theta, y))

    prior = problem(toy_lvm.prior(theta, y))
    return {
        "prior": prior,
        "fitted": problem(toy_lvm.fitted(toy_lvm.best_theta(y), y)),
        "constant": prior._replace(proposal=toy_lvm.posterior(theta, y)),
    }


def median_row(problem: Problem) -> Problem:
    """The problem of the one row whose likelihood is the median."""
    index = np.argsort(np.asarray(problem.exact))[len(problem.exact) // 2]
    return jax.tree.map(lambda leaf: leaf[index : index + 1], jax.device_get(problem))


def method_at(name: Method, log_x0: Any) -> Any:
    """The method of that name, expanding about x0 if it takes an expansion point."""
    options = {"tuning": jd.Fixed(log_x0=log_x0)} if name in _TAYLOR else {}
    return make_method(name, **options)


def replicate_estimates(
    name: Method,
    budget: int,
    theta: float,
    problems: dict[str, Problem],
    replicates: int,
    mesh: Mesh | None,
    key: jax.Array,
) -> list[Row]:
    """A summary for each problem, with the replicates themselves under `samples`."""

    def estimate_row(key: jax.Array, row: Problem) -> jd.Estimate:
        log_draw = partial(toy_lvm.log_weight, theta=theta, y=row.y, proposal=row.proposal)
        return jd.log_mean(key, log_draw, budget=budget, method=method_at(name, row.log_x0))

    # `log_likelihood` would merge the rows' flags and costs, which are what is studied here.
    @jax.jit
    def estimate_all(key: jax.Array, problem: Problem) -> jd.Estimate:
        def estimate(key: jax.Array) -> jd.Estimate:
            return jax.vmap(estimate_row)(jax.random.split(key, len(problem.y)), problem)

        batch_size = max(LANES // len(problem.y), 1)
        return jd.replicate(estimate, key, replicates, batch_size=batch_size, mesh=mesh)

    rows = []
    for number, (proposal, problem) in enumerate(jax.device_get(problems).items()):
        batch = jax.device_get(estimate_all(jax.random.fold_in(key, number), problem))
        case = {"dimension": problem.y.shape[1], "budget": budget, "proposal": proposal}
        theory = _theory(name, budget, problem) if proposal != "constant" else {}
        rows.append({**case, "method": name, **_summarise(batch, problem, budget), **theory})
    return rows


def _summarise(batch: jd.Estimate, problem: Problem, budget: int) -> Row:
    """The fields of `batch` have one axis for replicates and one for rows."""
    exact = np.sum(np.asarray(problem.exact, np.float64))
    errors = np.sum(np.asarray(batch.value, np.float64), axis=1) - exact
    draws = np.asarray(batch.draws)
    costs = draws.mean(axis=1)
    lengths, counts = np.unique(draws, return_counts=True)
    survival = np.cumsum(counts[::-1])[::-1] / draws.size
    return {
        "replicates": len(errors),
        "exact": exact,
        "bias": errors.mean(),
        "stderr": stats.sem(errors),
        "sd": errors.std(ddof=1),
        "mean_abs_error": np.abs(errors).mean(),
        "cost": costs.mean(),
        "cost_sd": costs.std(ddof=1),
        "most_draws": lengths[-1],
        "over_10_budgets": np.mean(draws > 10 * budget),
        "share_flagged": np.mean(batch.status != 0),
        **count_flags(batch.status),
        "samples": {"errors": errors, "costs": costs, "lengths": lengths, "survival": survival},
    }


def _theory(name: Method, budget: int, problem: Problem) -> Row:
    """What is known exactly of a Taylor method, whose variance needs p < 1 - β² in every row."""
    if name not in _EXACT_VARIANCE:
        return {}
    moments = np.exp(np.asarray(problem.log_x0 - problem.exact, np.float64))  # 1 / (1 - β²)
    row = {"infinite_rows": np.sum(moments >= budget), "budget_needed": moments.max()}
    if row["infinite_rows"]:
        return {**row, "exact_sd": np.inf}
    # The series is slow to sum, so it is summed only where one sum serves every row.
    if np.allclose(moments, moments[0], rtol=1e-3):
        variance = _EXACT_VARIANCE[name]("log", 1.0, moments[0] - 1, moments[0], 1 / budget)
        row["exact_sd"] = np.sqrt(len(moments) * variance)
    return row
