"""Tables 2 and 4: how well each method estimates 1/Z at one θ."""

import functools
import itertools
import time

import jax
import numpy as np

import jaxdebias as jd

from ...models.ergm import exact, florentine
from ...models.ergm.graphs import Graphs
from ...runner.context import Context
from ...runner.result import Result, Row, count_flags
from .config import Config, Method
from .pool import Pool, PooledEstimator, Sampler

_RUNS_PER_UNIT = 200

_PAPER_SETTING = ("printed", (-3.15, 0.58), 500, 10)
_PAPER_SECONDS_PER_RUN = 15
# By method, chains and E[R]: work-normalised variance, share below zero, relative MSE.
_PAPER = {
    ("Simple", 100, 1): (111, 0.026, None),
    ("Simple", 100, 10): (61, 0.027, 0.32),
    ("Simple", 1000, 1): (106, 0.006, None),
    ("Simple", 1000, 10): (83, 0.001, 0.04),
    ("Cycling", 100, 1): (102, 0.028, None),
    ("Cycling", 100, 10): (24, 0.01, 0.15),
    ("Cycling", 1000, 1): (77, 0.002, None),
    ("Cycling", 1000, 10): (26, 0.0, 0.01),
    ("PlugIn", 100, 10): (26, None, 0.29),
    ("PlugIn", 1000, 10): (105, None, 0.09),
}
_PAPER_COLUMNS = ["paper's WNV", "paper's P(−)", "paper's MSE"]


def compare_at_fixed_theta(config: Config, context: Context, result: Result) -> None:
    """Adds the two tables, and one on the SMC runs that feed them."""
    setting = config.fixed_theta
    graphs = Graphs(len(florentine.FAMILIES), setting.two_stars)
    log_z = float(exact.log_z(graphs, np.array(setting.theta)))
    estimators = {
        (terms, name): PooledEstimator(
            config.make_method(name), config.pilot + terms, setting.replicates
        )
        for terms, name in itertools.product(setting.terms, config.methods)
    }
    inputs, rows = [], []
    for scale in setting.scales:
        chains = scale * config.smc.chains
        pool, seconds = _fill_pool(config, context, graphs, chains)
        ratios = np.exp(pool.log_runs - log_z)
        inputs.append(_describe_inputs(ratios, chains, log_z, seconds))

        def measure(key: jax.Array, estimator: PooledEstimator, pool: Pool = pool) -> dict:
            return estimator(key, pool)._asdict()

        for (terms, name), estimator in context.track(estimators.items(), "Estimates of 1/Z"):
            compute = functools.partial(measure, estimator=estimator)
            fields: dict = context.arrays(f"fixed/{chains}/{terms}/{name}", compute)
            batch = jd.ReciprocalEstimate(**fields)
            row = {"chains": chains, "E[R]": terms, "method": name}
            rows.append(
                row | _summarise(batch, log_z, ratios, scale) | _paper(config, name, chains, terms)
            )
            result.add_flags(f"{name}, at the fixed θ", count_flags(batch.status))
    _report(config, result, inputs, rows)


def _fill_pool(config: Config, context: Context, graphs: Graphs, chains: int) -> tuple[Pool, float]:
    """The pool, and the median time of one run."""
    sampler = Sampler(graphs, chains, config.smc.length)
    theta, name = np.array(config.fixed_theta.theta), f"fixed/{chains}"
    pilot = context.arrays(
        f"{name}/pilot", lambda key: {"t": sampler.choose_temperatures(key, theta)}
    )
    more = functools.partial(sampler.runs, context.key(name), theta, pilot["t"])

    def fill(_: jax.Array, indices: range) -> dict:
        log_runs: list[float] = []
        clock = [time.perf_counter()]
        for index in indices:
            log_runs.extend(more(range(index, index + 1)))
            clock.append(time.perf_counter())
        return {"log_runs": np.array(log_runs), "seconds": np.diff(clock)}

    indices = range(config.fixed_theta.pool)
    units = [
        context.arrays(
            f"{name}/runs/{start}",
            functools.partial(fill, indices=indices[start:][:_RUNS_PER_UNIT]),
        )
        for start in context.track(indices[::_RUNS_PER_UNIT], f"SMC runs with {chains} chains")
    ]
    log_runs, seconds = (
        np.concatenate([unit[x] for unit in units]) for x in ("log_runs", "seconds")
    )
    return Pool(log_runs.astype(float), more), float(np.median(seconds))


def _describe_inputs(ratios: np.ndarray, chains: int, log_z: float, seconds: float) -> Row:
    return {
        "chains": chains,
        "exact log Z": log_z,
        "mean / exact Z": ratios.mean(),
        "stderr": ratios.std(ddof=1) / np.sqrt(len(ratios)),
        "relative variance": ratios.var(ddof=1),
        "seconds per run": seconds,
    }


def _summarise(batch: jd.ReciprocalEstimate, log_z: float, inputs: np.ndarray, scale: int) -> Row:
    ratios = np.asarray(batch.sign) * np.exp(np.asarray(batch.log_abs, float) + log_z)
    runs = np.mean(batch.draws)
    return {
        "runs": runs,
        "bias": ratios.mean() - 1,
        # The replicates share the error of the pool's mean.
        "stderr": np.sqrt(ratios.var(ddof=1) / len(ratios) + inputs.var(ddof=1) / len(inputs)),
        "WNV": ratios.var(ddof=1) * runs * scale,
        "P(−)": np.mean(ratios < 0),
        "MSE": np.mean((ratios - 1) ** 2),
    }


def _paper(config: Config, name: Method, chains: int, terms: int) -> Row:
    setting = (
        config.fixed_theta.two_stars,
        config.fixed_theta.theta,
        config.smc.length,
        config.pilot,
    )
    figures = _PAPER.get((name, chains, terms)) if setting == _PAPER_SETTING else None
    return dict(zip(_PAPER_COLUMNS, figures, strict=True)) if figures else {}


def _report(config: Config, result: Result, inputs: list[Row], rows: list[Row]) -> None:
    setting = config.fixed_theta
    where = f"θ = {setting.theta}, {setting.two_stars} count"
    result.add_part("SMC", f"SMC estimates of Z at {where}", inputs)
    result.rows += [{"part": "fixed θ", **row} for row in rows]
    result.metrics["smc_seconds"] = inputs[0]["seconds per run"]
    common = ["chains", "E[R]", "method"]
    table_2 = [*common, "runs", "WNV", "paper's WNV", "P(−)", "paper's P(−)"]
    result.add_table("Table 2: work-normalised variance, and share below zero", rows, table_2)
    table_4 = [*common, "bias", "stderr", "MSE", "paper's MSE"]
    result.add_table("Table 4: error relative to the exact 1/Z", rows, table_4)
    result.notes.append(
        f"Tables 2 and 4 have {setting.replicates:,} replicates, dealt from a pool of "
        f"{setting.pool:,} SMC runs. Every method has a budget of {config.pilot} + E[R] runs; the "
        "paper's plug-in has only R. Our WNV is the relative variance times the cost in runs of "
        f"{config.smc.chains} chains, pilot included. The paper's cost is CPU time, at about "
        f"{_PAPER_SECONDS_PER_RUN} s a run, so compare WNV within a column. The paper's SMC adapts "
        "its temperatures within each run, which biases it; ours takes them from a pilot. Its "
        "inputs have a relative variance near 0.4 with 100 chains, to judge by its 1 − β² = 0.7, "
        "and its MSE is against a long SMC average, where ours is against the exact Z."
    )
