"""The slow work: each method's fits, their times, the exact maximum and the gradient check."""

import functools
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxdebias as jd

from ...models.ica import fitting
from ...models.ica.density import Model, Parameters
from ...runner.context import Context
from ...runner.methods import make_method
from ...runner.result import Row, count_flags
from .config import Config, Gradient, Method
from .problem import Problem

Fits = dict[str, np.ndarray]

_FITS_AT_ONCE = 25
_POINTS_IN_A_TRACE = 500
_CLIMBS = 2
_TIMINGS = 3
_CHECKED_ROWS = 4
# The gradient is checked at σ = |a| / 2. There the weights are uneven enough for a bias to show,
# but not so uneven that a pilot explodes and hides it.
_CHECKED_SIGNAL_TO_NOISE = 2


def trace_stride(config: Config) -> int:
    """The steps between two recorded points of a fit's path."""
    return max(config.steps // _POINTS_IN_A_TRACE, 1)


def fit_many(config: Config, context: Context, problem: Problem, name: Method) -> Fits:
    """All repetitions of one method, in batches. Every method has the same starting points."""
    batches = range(math.ceil(config.repetitions / _FITS_AT_ONCE))
    size = math.ceil(config.repetitions / len(batches))
    fit = functools.partial(_fit, config, problem, name)
    # Lanes wait for the longest, and Multilevel's cost has so heavy a tail that it is faster alone.
    lanes = 1 if name == "Multilevel" else size
    timed = _Timed(lambda key: jd.replicate(fit, key, size, batch_size=lanes, mesh=context.mesh))

    def compute(_: jax.Array, batch: int) -> dict:
        fits, seconds = timed(context.key(f"starts/{batch}"))
        return {**fits, "seconds": np.full(size, seconds / size)}

    units = [
        context.arrays(f"fits/{name}/{batch}", functools.partial(compute, batch=batch))
        for batch in context.track(batches, name)
    ]
    fits = {x: np.concatenate([unit[x] for unit in units])[: config.repetitions] for x in units[0]}
    return fits | context.arrays(f"likelihoods/{name}", lambda _: _score(config, problem, fits))


def time_one_fit(config: Config, context: Context, problem: Problem, name: Method) -> float:
    """The seconds that one fit takes alone, after compiling."""
    timed = _Timed(functools.partial(_fit, config, problem, name))

    def compute(key: jax.Array) -> list[Row]:
        return [
            {"seconds": np.median([timed(each)[1] for each in jax.random.split(key, _TIMINGS)])}
        ]

    return context.rows(f"time/{name}", compute)[0]["seconds"]


def find_maximum(
    config: Config, context: Context, problem: Problem, fits: dict[Method, Fits]
) -> tuple[Parameters, float]:
    """Climbs the quadrature from the best fits, and from the truth or the principal components."""

    def compute(_: jax.Array) -> dict:
        mixing, log_noise, scores = (
            np.concatenate([each[field] for each in fits.values()])
            for field in ("mixing", "log_noise", "log_likelihood")
        )
        best = [i for i in np.argsort(-scores)[:_CLIMBS] if np.isfinite(scores[i])]
        starts = [Parameters(mixing[i], log_noise[i]) for i in best]
        starts.append(problem.truth or _principal_components(problem.data, config.sources))
        top, log_likelihood = fitting.exact_maximum(problem.data, starts, config.activity)
        return {**top._asdict(), "log_likelihood": log_likelihood}

    unit: dict[str, Any] = context.arrays("maximum", compute)
    return Parameters(unit["mixing"], unit["log_noise"]), float(unit["log_likelihood"])


def check_gradient(
    config: Config, context: Context, problem: Problem, top: Parameters, name: Gradient
) -> Row:
    """Compares the mean estimate of Aᵀ∂/∂A and ∂/∂log σ with the quadrature's."""
    noise = np.linalg.norm(top.mixing, axis=0).min() / _CHECKED_SIGNAL_TO_NOISE
    point = Parameters(jnp.asarray(top.mixing), jnp.log(noise))
    rows = jnp.asarray(problem.data[:_CHECKED_ROWS])

    def project(gradient: Parameters) -> jax.Array:
        return jnp.append(point.mixing.T @ gradient.mixing, gradient.log_noise)

    def estimate_gradient(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        def value(parameters: Parameters) -> tuple[jax.Array, jax.Array]:
            estimate = _estimate(config, name, key, parameters, rows)
            return estimate.value, estimate.status

        gradient, status = jax.grad(value, has_aux=True)(point)
        return project(gradient), status

    def compute(key: jax.Array) -> list[Row]:
        replicates = config.gradient_check.replicates
        gradients, status = jd.replicate(estimate_gradient, key, replicates, mesh=context.mesh)
        exact = jax.jit(jax.grad(lambda x: Model(x, config.activity).exact_log_likelihood(rows)))
        errors = np.asarray(gradients, float) - np.asarray(project(exact(point)))
        bias, stderr = errors.mean(axis=0), errors.std(axis=0, ddof=1) / np.sqrt(replicates)
        worst = np.argmax(np.abs(bias / stderr))
        row = {"method": name, "bias": bias[worst], "stderr": stderr[worst]}
        return [{**row, "z": abs(bias / stderr)[worst], **count_flags(status)}]

    return context.rows(f"gradient/{name}", compute)[0]


def _estimate(
    config: Config, name: Gradient, key: jax.Array, parameters: Parameters, rows: Any
) -> jd.Estimate:
    pilot = config.sgd.pilot if name in ("Simple", "Cycling") else 0
    method = make_method(name, tuning=jd.Pilot(draws=pilot)) if pilot else make_method(name)
    reparameterise = {"IWAE": True, "PlugIn": False}.get(name, config.sgd.reparameterise)
    return Model(parameters, config.activity).log_likelihood(
        key, rows, reparameterise=reparameterise, budget=pilot + config.sgd.draws, method=method
    )


def _fit(config: Config, problem: Problem, name: Method, key: jax.Array) -> dict[str, jax.Array]:
    mixing_key, noise_key, first_key, run_key = jax.random.split(key, 4)
    data = jnp.asarray(problem.data)
    mixing = jax.random.uniform(mixing_key, (data.shape[1], config.sources))
    start = Parameters(mixing, jnp.log1p(-jax.random.uniform(noise_key)))
    saem = functools.partial(fitting.saem, activity=config.activity, burn_in=config.saem.burn_in)
    if name == "SAEM":
        return _record(config, saem(run_key, data, start, steps=config.steps))
    start = saem(first_key, data, start, steps=1).fit
    rate = optax.linear_schedule(config.sgd.learning_rate, 0.0, config.steps)
    optimiser = optax.chain(fitting.natural_gradient(), optax.sgd(rate))

    def estimate(key: jax.Array, parameters: Parameters, rows: Any, kept: jax.Array) -> tuple:
        if name != "Persistent":
            return _estimate(config, name, key, parameters, rows), kept
        model = Model(parameters, config.activity)
        log_weight, rows = model.sampler(rows, reparameterise=config.sgd.reparameterise)
        return jd.persistent_log_likelihood(key, log_weight, rows, kept, budget=config.sgd.draws)

    sizes = {"steps": config.steps, "batch": config.sgd.batch}
    return _record(config, fitting.sgd(run_key, data, start, estimate, optimiser, **sizes))


def _record(config: Config, path: fitting.Path) -> dict[str, jax.Array]:
    record = {**path.fit._asdict(), "trace": path.trace[:: trace_stride(config)]}
    if path.draws is None or path.status is None:
        return record
    # A step's draws are the sum over the rows of its batch.
    moments = {"draws": path.draws.mean(), "draws_variance": path.draws.var()}
    by_row = {label: moment / config.sgd.batch for label, moment in moments.items()}
    return {**record, **by_row, "status": path.status.astype(jnp.uint8)}


class _Timed:
    """A function of a key that also returns the seconds it took, not counting its compiling."""

    def __init__(self, fn: Callable[[jax.Array], Any]) -> None:
        self._compile = functools.cache(lambda: jax.jit(fn).lower(jax.random.key(0)).compile())

    def __call__(self, key: jax.Array) -> tuple[Any, float]:
        compiled = self._compile()
        start = time.perf_counter()
        outcome = jax.block_until_ready(compiled(key))
        return outcome, time.perf_counter() - start


def _score(config: Config, problem: Problem, fits: Fits) -> dict:
    with jax.enable_x64(True):
        data = jnp.asarray(problem.data, float)
        each = zip(fits["mixing"].astype(float), fits["log_noise"].astype(float), strict=True)
        scores = [_exact(Parameters(*fit), data, config.activity) for fit in each]
        return {"log_likelihood": np.array(scores)}


@functools.partial(jax.jit, static_argnames="activity")
def _exact(parameters: Parameters, data: jax.Array, activity: float) -> jax.Array:
    return Model(parameters, activity).exact_log_likelihood(data)


def _principal_components(data: np.ndarray, sources: int) -> Parameters:
    _, sizes, directions = np.linalg.svd(data / np.sqrt(len(data)), full_matrices=False)
    variance = np.sum(sizes[sources:] ** 2) / (data.shape[1] - sources)
    return Parameters(directions[:sources].T * sizes[:sources], np.log(variance) / 2)
