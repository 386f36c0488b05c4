"""A user's optax optimiser on unbiased gradients, with its path averaged, for many parameters.

The steps come in windows, each twice as long as the last, with updates smaller by √2. That is
Polyak and Juditsky's averaging, in *Acceleration of stochastic approximation by averaging*, so a
constant learning rate converges too. No standard error is known, but the length of a step in
standard errors is: its square is the step times the change in the gradient.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._core.arguments import describe
from ..._core.layout import flatten
from ..likelihood.point import Point
from ..model import problems
from ..model.parameters import Parameters
from .limits import steepest
from .maximum import Maximum, by_newton
from .step import NewtonState

WINDOWS = [64 * 2**doublings for doublings in range(9)]
# Up to this many parameters, Newton steps end an optimiser's work, and give standard errors.
FEW_PARAMETERS = 100
# Each window's mean has its error from the means of this many parts.
_PARTS = 8
_REMEDY = "Start again from fit.params, with another learning rate, or a larger batch_size"


def check_optimiser(optimiser: Any, parameters: Parameters) -> None:
    if not (hasattr(optimiser, "init") and hasattr(optimiser, "update")):
        raise TypeError(
            "optimiser must be an optax one, such as optax.adam(0.01), but got "
            f"{describe(optimiser)}."
        )
    params = parameters.whole(parameters.start)
    try:
        jax.eval_shape(lambda x: optimiser.update(x, optimiser.init(x), x), params)
    except TypeError as error:
        raise TypeError(
            "optimiser needs more than gradients, as optax's lbfgs, reduce_on_plateau and "
            "polyak_sgd need the loss. That is noisy here, so use one such as optax.adam(0.01), or "
            "leave optimiser out."
        ) from error


def by_optimiser(point: Point, optimiser: Any, tolerance: float) -> Maximum:
    """Stops within `tolerance` standard errors, as a root mean square over the parameters."""
    likelihood, has_few = point.likelihood, len(point.theta) <= FEW_PARAMETERS
    path, mean = _Path(point, optimiser), point.theta
    for window, length in enumerate(WINDOWS):
        parts = np.zeros((_PARTS, len(mean)))
        for count in range(length):
            parts[count * _PARTS // length] += path.step(2 ** (-window / 2)) * (_PARTS / length)
        before, mean = mean, np.where(path.is_held, point.theta, parts.mean(axis=0))
        distance = (path.squared_distance(before, mean) / len(mean)) ** 0.5
        likelihood.report(
            f"Step {sum(WINDOWS[: window + 1]):,}: {distance:.3f} standard errors from the top"
        )
        if is_reached := distance < (1 if has_few else tolerance):
            break
    point = path.minibatches.place(mean)
    if has_few:
        return by_newton(NewtonState.at(point), ~path.is_held, tolerance)
    found, free = [], ~path.is_held
    if not is_reached:
        problem = problems.not_converged([steepest(point, path.gradient(mean))], sum(WINDOWS))
        found.append(problem._replace(remedy=_REMEDY))
    return Maximum(point, parts.std(axis=0, ddof=1) / _PARTS**0.5, found, free, free)


class _Path:
    """The optimiser's steps, on batches of rows in turn."""

    def __init__(self, point: Point, optimiser: Any) -> None:
        self._likelihood = likelihood = point.likelihood
        self._theta, self.minibatches = point.theta, likelihood.minibatches(point)
        self.gradient = self.minibatches.gradient
        self._has_gradient, self._has_moved = np.zeros((2, len(point.theta)), bool)
        parameters, free = likelihood.parameters, np.flatnonzero(~likelihood.parameters.is_fixed)
        self._state = optimiser.init(parameters.whole(jnp.asarray(point.theta)))
        self._batches = self._shuffled()

        @jax.jit
        def update(theta: jax.Array, gradient: jax.Array, state: Any) -> tuple[Any, Any]:
            whole = jnp.zeros(parameters.layout.size, theta.dtype).at[free].set(gradient)
            updates, state = optimiser.update(
                parameters.layout.unflatten(whole), state, parameters.whole(theta)
            )
            return flatten(updates, theta.dtype)[free], state

        self._update = update

    @property
    def is_held(self) -> np.ndarray:
        """The parameters that have a gradient, and that the optimiser has never moved."""
        return self._has_gradient & ~self._has_moved & self._has_moved.any()

    def step(self, scale: float) -> np.ndarray:
        rows, weights = next(self._batches), self._likelihood.rows.weights
        # The loss is minus the mean log-likelihood of a row.
        gradient = -self.gradient(self._theta, rows=rows) / (len(rows) * weights.mean())
        if not np.isfinite(gradient).all():
            raise FloatingPointError(
                "The optimiser reached parameters at which log_joint is not finite. Lower its "
                "learning rate, and put each bounded parameter on a log or logit scale."
            )
        updates, self._state = self._update(self._theta, gradient, self._state)
        self._has_gradient |= gradient != 0
        self._has_moved |= np.asarray(updates) != 0
        self._theta = self._theta + scale * np.asarray(updates)
        return self._theta

    def squared_distance(self, before: np.ndarray, theta: np.ndarray) -> float:
        """From the maximum, in standard errors: the mean's noise, and what its gradient promises.

        A stalled optimiser has no noise, so the gradient is tried along itself too. It is drawn
        twice, or its own noise would count as a promise.
        """
        first, second = (self.gradient(theta) * ~self.is_held for _ in range(2))
        seed, moved = self._likelihood.fresh().seed, theta - before
        here = self.gradient(theta, seed)
        # The window before was half as long, so two thirds of the difference's variance is its own.
        noise, promises = abs(moved @ (self.gradient(before, seed) - here)) / 3, [0.0]
        for way in filter(np.any, [moved, first]):
            step = way / (20 * np.abs(way / np.maximum(np.abs(theta), 1)).max())
            for _ in range(8):
                if (curvature := abs(step @ (here - self.gradient(theta + step, seed)))) < 16:
                    break
                step = step / 10
            promises.append((step @ second) ** 2 / max(curvature, 1e-12))
        return float(np.nan_to_num(noise + np.max(promises), nan=np.inf))

    def _shuffled(self) -> Iterator[np.ndarray]:
        likelihood = self._likelihood
        count = -(-len(likelihood.rows) // likelihood.runner.blocks[0].lanes)
        while True:
            yield from np.array_split(likelihood.generator.permutation(len(likelihood.rows)), count)
