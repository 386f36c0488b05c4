"""Fits a random-intercept binomial model with optax, beside its exact maximum."""

import jax
import numpy as np
from scipy.special import logit

from ...models import glmm_data
from ...models.glmm import Block
from ...runner.context import Context
from ...runner.result import Result, count_flags
from . import fitting
from .config import Config, read_data
from .presenting import Fit, Maximum, present

__all__ = ["Config", "run"]

# A standard error above this, in logits per standard deviation of a covariate, means no maximum.
_FLAT = 10


def run(config: Config, context: Context) -> Result:
    """Fits the model once for each method, and exactly."""
    if config.data:
        data = read_data(config, context.reading)
    else:
        data = glmm_data.simulate(context.key("data"), config.simulated_groups, config.simulated_sd)
    design, to_original = glmm_data.whiten(data)
    start = np.linalg.solve(to_original, [logit(data.pooled_rate), *[0] * len(data.terms), 1])
    result = Result("Fitting a random-intercept model: unbiased gradients and IWAE")
    result.notes += [_describe(config, data), *data.notes]
    fits: dict[str, Fit] = {}
    # A group of many trials has a log-likelihood that is a small difference of large terms.
    with jax.enable_x64(True):
        blocks = glmm_data.pack(data, design)
        exact = context.arrays("exact", lambda _: fitting.maximise_exactly(start, blocks))
        for name in context.track(config.methods, "Methods"):
            trainer = fitting.Trainer(name, blocks, config, context)
            fits[name], status = _fit(trainer, start, blocks, to_original)
            result.add_flags(name, count_flags(status))
    maximum = _maximum(exact, to_original)
    present(result, ["(intercept)", *data.terms, "(group sd)"], maximum, fits)
    return result


def _fit(
    trainer: fitting.Trainer, start: np.ndarray, blocks: list[Block], to_original: np.ndarray
) -> tuple[Fit, np.ndarray]:
    """One method's fit, and the status of every estimate that went into it."""
    training = trainer.train(start)
    path = np.column_stack([training["parameters"][:, :-1], abs(training["parameters"][:, -1])])
    # Averaging the path, once it has settled, removes most of the gradients' noise.
    parameters = path[len(path) // 4 :].mean(axis=0)
    evaluation = trainer.evaluate(parameters)
    fit = Fit(
        parameters=to_original @ parameters,
        path=path @ to_original.T,
        draws_per_group=training["draws"].mean() / sum(len(block.trials) for block in blocks),
        log_likelihood=evaluation["value"].mean(),
        log_likelihood_stderr=evaluation["value"].std(ddof=1) / len(evaluation["value"]) ** 0.5,
        exact_log_likelihood=float(fitting.exact_value_and_gradient(parameters, blocks)[0]),
    )
    return fit, np.append(training["status"], evaluation["status"])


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
    return (
        f"Data: {source}, {len(data.group):,} rows in {data.groups:,} groups. Each method takes "
        f"{config.steps:,} steps of Adam with a budget of {config.budget} draws per group."
    )
