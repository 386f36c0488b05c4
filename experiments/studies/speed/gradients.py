"""The time of a log-likelihood and its gradient, beside IWAE by hand."""

from functools import partial
from importlib.util import find_spec
from typing import Any, cast, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

from ...runner.methods import MethodName, make_method
from ...runner.result import Row, count_flags
from ...runner.timing import compile_in_turn, time_in_turn
from .config import Case
from .objectives import (
    DEFAULT,
    YARDSTICK,
    Objective,
    iwae,
    log_weights,
    marginal,
    numpyro_objective,
    ours,
    persistent,
    split_among,
    with_gradient,
)
from .problems import (
    Problem,
    counts_problem,
    decoder_problem,
    log_weight,
    spread_problem,
    toy_problem,
    vae_problem,
)

# How many batches the sampler's calls are counted on.
_COUNTED_BATCHES = 9
# The peers that are functions of their own, and not methods of `log_likelihood`.
_FUNCTIONS = {"Persistent": persistent, "Marginal": marginal}


def compare_gradients(case: Case, budget: int, compiles: int, key: jax.Array) -> list[Row]:
    """The case's own `budget` and `compiles` come before these."""
    model_key, reference_key, timing_key = jax.random.split(key, 3)
    problem, budget = _problem(case, model_key), case.budget or budget
    options: dict[str, dict[str, Any]] = {DEFAULT: {}}
    options |= {
        f"{DEFAULT}, gradient_draws={n}": {"gradient_draws": n} for n in case.gradient_draws
    }
    options |= {
        name: {"method": make_method(cast(MethodName, name))}
        for name in case.peers
        if name in get_args(MethodName)
    }
    objectives: dict[str, Objective] = {YARDSTICK: partial(iwae, budget=budget)}
    objectives |= {name: partial(ours, budget=budget, **each) for name, each in options.items()}
    objectives |= {
        name: partial(each, budget=budget)
        for name, each in _FUNCTIONS.items()
        if name in case.peers
    }
    if "NumPyro" in case.peers and find_spec("numpyro"):
        objectives["NumPyro RenyiELBO"] = numpyro_objective(budget)

    whole, problem = problem, split_among(case.runs, problem) if case.runs else problem
    functions = {
        name: with_gradient(objective, case.runs) for name, objective in objectives.items()
    }
    compiled = compile_in_turn(functions, key, problem, rounds=case.compiles or compiles)
    calls = {name: lambda key, run=each.run: run(key, problem) for name, each in compiled.items()}
    timed = time_in_turn(calls, timing_key, case.rounds)
    truth, v = _reference(case, whole, budget, reference_key)
    variances = {name: _variance([out[1] for out in each.outputs]) for name, each in timed.items()}

    rows = []
    for name in objectives:
        values, estimates = zip(*(out[0] for out in timed[name].outputs), strict=True)
        totals = np.asarray(values, np.float64).reshape(case.rounds, -1).sum(axis=1)
        error = np.mean((totals - truth) ** 2)
        row = {
            "benchmark": "gradient",
            "case": case.name,
            "v": v,
            "contender": name,
            "ms": timed[name].seconds * 1e3,
            "time_ratio": timed[name].seconds / timed[YARDSTICK].seconds,
            "variance_ratio": variances[name] / variances[YARDSTICK],
            "compile_s": compiled[name].seconds,
            "compile_ratio": compiled[name].seconds / compiled[YARDSTICK].seconds,
            "peak_mb": compiled[name].peak_bytes / 1e6,
            "memory_ratio": compiled[name].peak_bytes / compiled[YARDSTICK].peak_bytes,
            "ms_times_mse": timed[name].seconds * 1e3 * error,
        }
        if name in options:
            row["draws_used"] = np.mean([each.draws.sum() for each in estimates]) / case.rows
            row |= count_flags([each.status for each in estimates])
            serial, evaluated = _count_calls(objectives[name], problem, case.runs, timing_key)
            row |= {"draws_evaluated": evaluated / case.rows, "calls_in_series": serial}
        rows.append(row)
    return rows


def _problem(case: Case, key: jax.Array) -> Problem:
    if case.latent:
        return vae_problem(key, case.rows, case.hidden, case.latent, case.training_steps)
    if case.hidden:
        return decoder_problem(key, case.rows, case.hidden, case.signal)
    if case.spread:
        return spread_problem(key, case.rows, case.spread, case.counts)
    if case.counts:
        return counts_problem(key, case.rows)
    return toy_problem(case.rows, case.distance)


def _variance(gradients: list[Any]) -> np.floating:
    """Summed over the parameters."""
    by_leaf = jax.tree.map(lambda *rounds: np.var(rounds, axis=0).sum(), *gradients)
    return np.sum(jax.tree.leaves(by_leaf))


def _reference(case: Case, problem: Problem, budget: int, key: jax.Array) -> tuple[float, float]:
    """The log-likelihood, exact for the toy model, and the median row's relative variance."""
    params, data = problem
    if not (case.hidden or case.counts or case.spread):
        v = 4 / 3 * np.exp(np.sum(np.square(data[0])) / 6) - 1
        return float(np.asarray(norm.logpdf(data, 0, 2**0.5), np.float64).sum()), float(v)
    keys = jax.random.split(key, case.reference_budgets)
    logs = jax.lax.map(lambda key: log_weights(params, key, data, budget), keys)
    first, second = (jax.nn.logmeanexp(power * logs, axis=(0, 2)) for power in (1, 2))
    return float(first.sum()), float(jnp.median(jnp.expm1(second - 2 * first)))


def _count_calls(
    objective: Any, problem: Problem, runs: int | None, key: jax.Array
) -> tuple[float, float]:
    """The median number of sampler calls, each of which waits for the last, and their mean draws.

    The draws include padding, those made ahead in vain, and those made again for the gradient.
    """
    sizes = []

    def record(words: np.ndarray) -> np.ndarray:
        sizes.append(words.size // words.shape[-1])
        return words

    def watched(params: Any, key: jax.Array, row: Any) -> jax.Array:
        words = jax.random.key_data(key)
        words = jax.pure_callback(record, words, words, vmap_method="expand_dims")
        return log_weight(params, jax.random.wrap_key_data(words), row)

    run, calls = jax.jit(with_gradient(partial(objective, sampler=watched), runs)), [0]
    for batch_key in jax.random.split(key, _COUNTED_BATCHES):
        jax.block_until_ready(run(batch_key, problem))
        calls.append(len(sizes))
    return float(np.median(np.diff(calls))), sum(sizes) / _COUNTED_BATCHES
