"""Fitting a mean and a scale with Adam, by each method for the same time.

The model is z ~ N(mean, sd² I) and y ~ N(z, I), and the proposal is the prior, whose weights grow
more uneven with the dimension. All the seeds and learning rates of a method run under one `vmap`.
"""

import functools
import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.scipy.stats import norm

import jaxdebias as jd

from ...runner.context import Context
from ...runner.result import Row
from ...runner.timing import steps_that_fit
from .config import Config, EqualTime

KIND = "equal_time"

_ADAM = optax.scale_by_adam()
# The steps of one compiled call, after which the rate is lowered and the parameters are noted.
_STAGE = 20


class State(NamedTuple):
    """The means and then log sd, Adam's moments, and each row's kept key."""

    theta: jax.Array
    moments: Any
    kept: jax.Array


def compare(config: Config, settings: EqualTime, context: Context) -> list[Row]:
    """A row for each dimension, method, budget and learning rate."""
    rows: list[Row] = []
    for dimension in context.track(settings.dimensions, "Equal time"):
        noise = jax.random.normal(context.key(f"equal time/{dimension}"), (config.rows, dimension))
        y = config.theta + (1 + settings.spread**2) ** 0.5 * noise
        rows += context.rows(f"equal_time/{dimension}", functools.partial(_race, settings, y))
    return rows


def _race(settings: EqualTime, y: jax.Array, key: jax.Array) -> list[Row]:
    climbs = {
        (method, budget): _Climb(method, budget, settings, y, key)
        for method, budgets in settings.budgets.items()
        for budget in budgets
    }
    trials = {name: climb(itertools.repeat(1.0)) for name, climb in climbs.items()}
    counts = steps_that_fit(trials, settings.seconds, -(-settings.steps // _STAGE))
    rows = []
    for (method, budget), count in counts.items():
        figures = _train(climbs[method, budget], count, np.asarray(y, float))
        for number, rate in enumerate(settings.learning_rates):
            own = slice(number * settings.seeds, (number + 1) * settings.seeds)
            labels = {"dimension": y.shape[1], "method": method, "budget": budget}
            rows.append(
                {"kind": KIND, **labels, "learning_rate": rate, "steps": count * _STAGE}
                | {name: np.median(x[own]) for name, x in figures.items()}
                | {"least_gap": figures["gap"][own].min(), "worst_gap": figures["gap"][own].max()}
            )
    return rows


def _train(climb: "_Climb", stages: int, y: np.ndarray) -> dict[str, np.ndarray]:
    """Each run's figures over its second half, at a rate that falls linearly to 0."""
    late = stages - stages // 2
    totals: dict[str, Any] = {}
    for state, watched in itertools.islice(
        climb(1 - np.arange(stages) / stages), stages // 2, None
    ):
        for name, x in {"theta": state.theta, **watched}.items():
            totals[name] = totals.get(name, 0) + np.asarray(x, float)
    figures = {"gap": _gap(totals.pop("theta") / late, y)}
    if (moves := totals.pop("moves", None)) is not None:
        figures |= {"moves": np.median(moves, axis=1), "stuck": np.mean(moves == 0, axis=1)}
    return figures | {name: total / late for name, total in totals.items()}


class _Climb:
    """One method's runs. Calling it takes a stage for each factor of the learning rates."""

    def __init__(
        self, method: str, budget: int, settings: EqualTime, y: jax.Array, key: jax.Array
    ) -> None:
        self._method, self._budget, self._batch, self._y = method, budget, settings.batch_size, y
        self._rates = np.repeat(settings.learning_rates, settings.seeds).astype(np.float32)
        self._keys = jax.random.split(key, (2, len(self._rates)))
        self._compiled = jax.jit(jax.vmap(self._stage, (0, 0, 0, None)), donate_argnums=0)

    def __call__(self, factors: Iterable[float]) -> Iterator[tuple[State, dict]]:
        state = jax.vmap(self._start)(self._keys[0])
        for number, factor in enumerate(factors):
            rates = self._rates * np.float32(factor)
            state, watched = self._compiled(state, self._keys[1], rates, number)
            yield jax.block_until_ready(state), watched

    def _start(self, key: jax.Array) -> State:
        theta = jnp.zeros(self._y.shape[1] + 1)
        return State(theta, _ADAM.init(theta), jax.random.split(key, len(self._y)))

    def _stage(self, state: State, key: jax.Array, rate: float, number: int) -> tuple[State, dict]:
        def step(state: State, key: jax.Array) -> tuple[State, tuple]:
            for_rows, for_draws = jax.random.split(key)
            rows = jax.random.randint(for_rows, (self._batch,), 0, len(self._y))
            climb = jax.grad(self._objective, has_aux=True)
            gradient, (kept, watched) = climb(state.theta, for_draws, rows, state.kept)
            direction, moments = _ADAM.update(gradient, state.moments)
            return State(state.theta + rate * direction, moments, kept), (rows, watched)

        keys = jax.random.split(jax.random.fold_in(key, number), _STAGE)
        state, (rows, watched) = lax.scan(step, state, keys)
        return state, {
            name: jnp.zeros(len(self._y)).at[rows].add(x) if name == "moves" else jnp.mean(x)
            for name, x in watched.items()
        }

    def _objective(
        self, theta: jax.Array, key: jax.Array, rows: jax.Array, kept: jax.Array
    ) -> tuple[jax.Array, tuple[jax.Array, dict]]:
        def at(noise: jax.Array, y: jax.Array) -> jax.Array:
            return norm.logpdf(y, theta[:-1] + jnp.exp(theta[-1]) * noise).sum(axis=-1)

        def log_weight(key: jax.Array, y: jax.Array) -> jax.Array:
            return at(jax.random.normal(key, y.shape), y)

        y, budget = self._y[rows], self._budget
        if self._method == "IWAE":
            # By hand, with all the noise from one key, so that it bears no cost of ours.
            noise = jax.random.normal(key, (len(y), budget, y.shape[1]))
            return jax.nn.logsumexp(at(noise, y[:, None]), axis=1).sum(), (kept, {})
        if self._method == "Persistent":
            estimate, new = jd.persistent_log_likelihood(
                key, log_weight, y, kept[rows], budget=budget
            )
            return estimate.value, (kept.at[rows].set(new), {"moves": new != kept[rows]})
        estimate = jd.log_likelihood(key, log_weight, y, budget=budget)
        watched = {"draws_over_budget": estimate.draws / (budget * len(y)), "flagged": ~estimate.ok}
        return estimate.value, (kept, watched)


def _gap(theta: np.ndarray, y: np.ndarray) -> np.ndarray:
    """How many nats each run's log-likelihood is below the exact maximum."""
    variance, best = 1 + np.exp(2 * theta[:, -1]), max(y.var(axis=0).mean(), 1)
    squares = y.var(axis=0).mean() + np.mean((theta[:, :-1] - y.mean(axis=0)) ** 2, axis=1)
    at_best = np.log(best) + y.var(axis=0).mean() / best
    return y.size / 2 * (np.log(variance) + squares / variance - at_best)
