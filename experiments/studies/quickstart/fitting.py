"""The ways to the maximum: `jd.fit`, optax on estimated gradients, and BFGS on quadrature."""

import math
import os
import warnings
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from typing import Any

import jax
import numpy as np
import optax
import scipy.optimize

import jaxdebias as jd

from ...models import glmm
from ...runner.context import Context
from ...runner.methods import make_method
from .config import Config, Method

Trace = dict[str, np.ndarray]

# The steps that a saved stage holds, over all its runs.
_STEPS_PER_STAGE = 100
# `jd.fit` pads all groups alike, and its time grows with the design's cells times its columns.
_MOST_FIT_WORK = 10**7
# Compiling is most of this study's time, and these cut it by two thirds at no cost in speed. XLA
# refuses an option that it does not know.
_QUICK_TO_COMPILE = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}
_jit = partial(
    jax.jit,
    compiler_options=_QUICK_TO_COMPILE
    if version("jaxlib").startswith("0.10.") and "XLA_FLAGS" not in os.environ
    else None,
)

exact_value_and_gradient = _jit(jax.value_and_grad(glmm.exact_log_likelihood))
_laplace_value_and_gradient = _jit(jax.value_and_grad(glmm.laplace_log_likelihood))


def maximise_exactly(start: np.ndarray, blocks: list[glmm.Block]) -> dict[str, Any]:
    """The `parameters` at the maximum, its `log_likelihood` and the observed `information`."""
    best = _maximise(exact_value_and_gradient, start, blocks)
    hessian = scipy.optimize.approx_fprime(
        best["parameters"], lambda x: np.asarray(exact_value_and_gradient(x, blocks)[1]), 1e-6
    )
    return best | {"information": -(hessian + hessian.T) / 2}


def maximise_laplace(start: np.ndarray, blocks: list[glmm.Block]) -> dict[str, Any]:
    """The `parameters` at the Laplace approximation's maximum, and its `log_likelihood`."""
    return _maximise(_laplace_value_and_gradient, start, blocks)


def suits_fit(blocks: list[glmm.Block]) -> bool:
    """Whether `fit_automatically` would take no more than a few minutes."""
    _, longest, columns = blocks[0].design.shape
    return sum(len(block.trials) for block in blocks) * longest * columns**2 <= _MOST_FIT_WORK


def fit_automatically(
    key: jax.Array, start: np.ndarray, blocks: list[glmm.Block]
) -> dict[str, Any]:
    """What `jd.fit` finds, with its default settings."""
    longest = blocks[0].trials.shape[1]

    def join(*parts: jax.Array) -> np.ndarray:
        if parts[0].ndim == 1:
            return np.concatenate(parts)
        after = [(0, 0)] * (parts[0].ndim - 2)
        return np.concatenate(
            [np.pad(x, [(0, 0), (0, longest - x.shape[1]), *after]) for x in parts]
        )

    # The report counts the flags.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        fit = jd.fit(key, glmm.log_joint, start, jax.tree.map(join, *blocks), 0.0)
    return {
        "parameters": with_positive_sd(fit.params),
        "log_likelihood": fit.log_likelihood,
        "log_likelihood_stderr": fit.log_likelihood_stderr,
        "status": int(fit.status),
    }


def with_positive_sd(parameters: np.ndarray) -> np.ndarray:
    """The same model, or path of models, with σ ≥ 0."""
    return np.concatenate([parameters[..., :-1], abs(parameters[..., -1:])], axis=-1)


def _maximise(
    value_and_gradient: Callable, start: np.ndarray, blocks: list[glmm.Block]
) -> dict[str, Any]:
    def loss(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = value_and_gradient(parameters, blocks)
        return -float(value), -np.asarray(gradient)

    best = scipy.optimize.minimize(loss, start, jac=True, method="BFGS")
    return {"parameters": with_positive_sd(best.x), "log_likelihood": -best.fun}


class Trainer:
    """Runs of Adam on one method's estimates, under `vmap`, in stages that are saved as they end.

    A trace has, by run and step, the `parameters` and the estimate's `value`, `draws` and `status`.
    """

    def __init__(
        self, name: Method, budget: int, blocks: list[glmm.Block], config: Config, context: Context
    ) -> None:
        self._estimate = partial(
            glmm.log_likelihood,
            from_prior=config.draws_from_prior(),
            budget=budget,
            method=make_method(name),
        )
        self._name, self._blocks, self._config, self._context = name, blocks, config, context
        self._optimiser = optax.adam(optax.cosine_decay_schedule(1.0, config.steps))
        self._stage_steps = math.ceil(_STEPS_PER_STAGE / config.runs)
        self._compiled_stage = _jit(self._stage if config.runs == 1 else self._stage_of_runs)

    def train(self, start: np.ndarray) -> Trace:
        """The trace of a fit from `start`."""
        return self._run("Fitting", start, self._config.steps, self._config.learning_rate)

    def evaluate(self, parameters: np.ndarray) -> Trace:
        """Independent estimates at `parameters`. Steps of size zero reuse the compiled stage."""
        steps = math.ceil(self._config.replicates / self._config.runs)
        trace = self._run("Evaluating", parameters, steps, 0.0)
        return {key: np.concatenate(x)[: self._config.replicates] for key, x in trace.items()}

    def _run(self, task: str, start: np.ndarray, steps: int, rate: float) -> Trace:
        runs = self._config.runs
        leaves, structure = jax.tree.flatten(jax.device_get((start, self._optimiser.init(start))))
        # A single run is saved without an axis of runs.
        leaves = leaves if runs == 1 else [np.stack([leaf] * runs) for leaf in leaves]
        stages = []
        for first in self._context.track(
            range(0, steps, self._stage_steps), f"{task} {self._name}"
        ):
            carry = jax.tree.unflatten(structure, leaves)
            advance = partial(self._compiled_stage, carry, self._blocks, rate)
            stage = self._context.arrays(f"{task}/{self._name}/{first}", advance)
            leaves = [stage.pop(f"carry{index}") for index in range(len(leaves))]
            stages.append({key: x[None] if runs == 1 else x for key, x in stage.items()})
        return {key: np.hstack([stage[key] for stage in stages])[:, :steps] for key in stages[0]}

    def _stage_of_runs(
        self, carry: tuple, blocks: list[glmm.Block], rate: float, key: jax.Array
    ) -> dict:
        keys = jax.random.split(key, self._config.runs)
        return jax.vmap(self._stage, (0, None, None, 0))(carry, blocks, rate, keys)

    def _stage(self, carry: tuple, blocks: list[glmm.Block], rate: float, key: jax.Array) -> dict:
        def loss(parameters: jax.Array, key: jax.Array) -> tuple[jax.Array, jd.Estimate]:
            estimate = self._estimate(key, parameters, blocks)
            return -estimate.value, estimate

        def step(carry: tuple, key: jax.Array) -> tuple[tuple, dict]:
            parameters, state = carry
            gradient, estimate = jax.grad(loss, has_aux=True)(parameters, key)
            updates, state = self._optimiser.update(gradient, state)
            trace = {"parameters": parameters, **estimate._asdict()}
            return (parameters + rate * updates, state), trace

        carry, trace = jax.lax.scan(step, carry, jax.random.split(key, self._stage_steps))
        return trace | {f"carry{index}": leaf for index, leaf in enumerate(jax.tree.leaves(carry))}
