"""Fits a random-intercept binomial model with `jd.fit` and with optax, beside its exact maximum."""

import math

import jax
import numpy as np
from scipy.special import logit

import jaxdebias as jd

from ...models import glmm_data
from ...models.glmm import Block
from ...runner.context import Context
from ...runner.memory import require_memory
from ...runner.result import Result, count_flags
from . import fitting
from .config import IDLE_WIDENING, Config, Method, read_data
from .presenting import Fit, Maximum, add_parameter_tables, present

__all__ = ["Config", "run"]

# A standard error above this, in logits per standard deviation of a covariate, means no maximum.
_FLAT = 10
# What a step's gradient holds for each draw and each padded row, a little less than XLA reports.
_BYTES_A_DRAW, _BYTES_A_PRIOR_DRAW = 36, 18


def run(config: Config, context: Context) -> Result:
    """Fits the model exactly, by `jd.fit`, by Laplace, and with runs of Adam for each method."""
    if config.data:
        data = read_data(config, context.reading)
    else:
        data = glmm_data.simulate(context.key("data"), config.simulated_groups, config.simulated_sd)
    design, to_original = glmm_data.whiten(data)
    start = np.linalg.solve(to_original, [logit(data.pooled_rate), *[0] * len(data.terms), 1])
    result = Result("Fitting a random-intercept model: unbiased fits, Laplace and IWAE")
    result.notes += [_describe(config, data), *data.notes]
    if config.widening != IDLE_WIDENING:
        result.notes.append(
            "The key `widening` has no effect: the library sets the proposal's width."
        )
    found: dict[str, dict] = {}
    # A group of many trials has a log-likelihood that is a small difference of large terms.
    with jax.enable_x64(True):
        blocks = glmm_data.pack(data, design)
        cells = sum(block.trials.size for block in blocks)
        bytes_a_draw = _BYTES_A_PRIOR_DRAW if config.draws_from_prior() else _BYTES_A_DRAW
        require_memory("budget", config.budget, bytes_a_draw * cells * config.runs)
        exact = context.arrays("exact", lambda _: fitting.maximise_exactly(start, blocks))
        if fitting.suits_fit(blocks):
            found["jd.fit"] = context.arrays(
                "fit", lambda key: fitting.fit_automatically(key, start, blocks)
            )
        else:
            result.notes.append("jd.fit is left out: a design this large would take it too long.")
        found["Laplace"] = context.arrays(
            "Laplace", lambda _: fitting.maximise_laplace(start, blocks)
        )
        # The prior is for simulated groups, whose few trials need no more than single precision.
        with jax.enable_x64(not config.draws_from_prior()):
            rows = glmm_data.pack(data, design)
            for method in context.track(config.trained(), "Methods"):
                budget = _budget(method, config, found)
                trainer = fitting.Trainer(method, budget, rows, config, context)
                found[method] = _train(trainer, start, data.groups)
        fits = {name: _assess(each, blocks, to_original) for name, each in found.items()}
    for name, each in found.items():
        if "status" in each:
            result.add_flags(name, count_flags(each["status"]))
    # One hard group sets HIGH_VARIANCE for a whole step, so it says nothing of a run.
    result.shows_flags = any(
        np.any(each.get("status", 0) & ~(jd.Status.HIGH_VARIANCE.value if "path" in each else 0))
        for each in found.values()
    )
    maximum = _maximum(exact, to_original)
    names = ["(intercept)", *data.terms, "(group sd)"]
    if config.data:
        add_parameter_tables(result, names, maximum, fits)
    present(result, names, maximum, fits, _budget("ClippedCycling", config, found))
    return result


def _budget(method: Method, config: Config, found: dict[str, dict]) -> int:
    if method == "IWAE" and config.equal_draws:
        # Uneven weights make an unbiased method take more than its budget, and IWAE never does.
        used = found["ClippedCycling"]["draws_per_group"]
        return math.ceil(used) if config.draws_from_prior() else 2 * math.ceil(used / 2)
    # The library's proposal draws in pairs, and a method needs two draws.
    return max(config.budget, 4)


def _train(trainer: fitting.Trainer, start: np.ndarray, groups: int) -> dict:
    """One method's fit, and the status of every estimate that went into it."""
    training = trainer.train(start)
    path = fitting.with_positive_sd(training["parameters"])
    # Averaging the path, once it has settled, removes most of the gradients' noise.
    ends = path[:, path.shape[1] // 4 :].mean(axis=1, dtype=float)
    parameters = ends.mean(axis=0)
    evaluation = trainer.evaluate(parameters)
    values = evaluation["value"].astype(float)
    return {
        "parameters": parameters,
        "path": path,
        "ends": ends,
        "draws_per_group": training["draws"].mean() / groups,
        "log_likelihood": values.mean(),
        "log_likelihood_stderr": values.std(ddof=1) / len(values) ** 0.5,
        "status": np.append(training["status"], evaluation["status"]),
    }


def _assess(found: dict, blocks: list[Block], to_original: np.ndarray) -> Fit:
    return Fit(
        parameters=to_original @ found["parameters"],
        path=found["path"] @ to_original.T if "path" in found else None,
        ends=found["ends"] @ to_original.T if "ends" in found else None,
        draws_per_group=found.get("draws_per_group"),
        log_likelihood=float(found["log_likelihood"]),
        log_likelihood_stderr=float(found.get("log_likelihood_stderr", 0)),
        exact_log_likelihood=float(
            fitting.exact_value_and_gradient(found["parameters"], blocks)[0]
        ),
    )


def _maximum(exact: dict[str, np.ndarray], to_original: np.ndarray) -> Maximum:
    curvatures, directions = np.linalg.eigh(exact["information"])
    variances = (to_original @ directions) ** 2 @ (1 / np.maximum(curvatures, 1e-12))
    return Maximum(
        parameters=to_original @ exact["parameters"],
        standard_errors=np.sqrt(variances),
        log_likelihood=float(exact["log_likelihood"]),
        is_determined=curvatures[0] > _FLAT**-2,
    )


def _describe(config: Config, data: glmm_data.GroupedData) -> str:
    source = config.data.name if config.data else "simulated"
    proposal = "the library's automatic proposal, as jd.fit does"
    if config.draws_from_prior():
        proposal = (
            "its prior, which suits some groups badly. jd.fit builds a "
            "better proposal, with which IWAE too is nearly exact here: try --set "
            "simulated_proposal=automatic"
        )
    fits = "the optax fits" if config.runs == 1 else f"the {config.runs} runs of each optax fit"
    return (
        f"Data: {source}, {len(data.group):,} rows in {data.groups:,} groups. At each of "
        f"{config.steps:,} steps, {fits} draw each group's intercept from {proposal}."
    )
