"""Damped Newton steps on fixed shifts, and then a few estimates on fresh ones.

The information comes from differences of gradients, along directions that whiten the last. All is
done in those coordinates, so units and near collinearity cost no digits. One body serves both
stages, so that it is compiled once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._core.jaxprs.loops import accumulate
from ..gaussian import Normal, matmul
from .objective import Objective

FOLDS = 4
# A gain, in nats, that is not worth another step: it is that of 0.05 standard errors.
_LEAST_GAIN = 1e-3
# A fall in nats that moving the lattices may cause.
_SLACK = 0.02
# No step moves a parameter by more than this times its size, lest a log scale leap to a plateau.
REACH = 1.5
# A probe is this share of a standard error, or of a quarter of a parameter's size if that is less.
_PROBE, _PROBE_DAMPING = 0.02, 16.0
# The first directions, as a share of the sizes, and how they shrink if a probe is not finite.
_FIRST_WAYS = 1e-2
_DAMPINGS = 10.0 ** np.arange(-10, 13)
# Under `vmap`, a pass steps this share of the lanes, so that a slow one holds up few others.
_LANE_SHARE = 1 / 16


class Estimate(NamedTuple):
    """The rows' log-likelihoods, and the gradient and the information along the state's `ways`."""

    rows: jax.Array
    gradient: jax.Array
    information: jax.Array


class State(NamedTuple):
    """The best point so far, the step to try from it, and the final estimates that are `done`.

    `promise` is the gain that the step would bring on a parabola.
    """

    theta: jax.Array
    normal: Normal
    value: jax.Array
    ways: jax.Array
    step: jax.Array
    promise: jax.Array
    steps: jax.Array
    done: jax.Array
    finals: Estimate

    @property
    def is_short(self) -> jax.Array:
        return ~(self.promise > _LEAST_GAIN)


def sizes_of(theta: jax.Array) -> jax.Array:
    return jnp.maximum(jnp.abs(theta), 1)


def climb(objective: Objective, theta: jax.Array, normal: Normal, max_steps: int) -> State:
    count, infinity = len(theta), jnp.asarray(jnp.inf, theta.dtype)
    shapes = (len(objective.weights),), (count,), (count, count)
    finals = Estimate(*(jnp.zeros((FOLDS, *shape), theta.dtype) for shape in shapes))
    ways, zero = _FIRST_WAYS * jnp.diag(sizes_of(theta)), jnp.int32(0)
    first = State(theta, normal, -infinity, ways, 0 * theta, infinity, zero, zero, finals)

    def advance(state: State) -> tuple[State, tuple]:
        is_over = state.is_short | (state.steps >= max_steps)
        theta = state.theta + jnp.where(is_over, 0, state.step)
        normal = objective.place(theta, state.normal)
        found = _estimate(objective, theta, normal, state.ways, is_over * (1 + state.done))
        finals = jax.tree.map(lambda whole, x: whole.at[state.done].set(x), state.finals, found)
        recorded = state._replace(finals=finals, done=state.done + 1)
        stepped = _after_trying(objective, state, theta, normal, found)
        return _where(is_over, recorded, stepped._replace(steps=state.steps + 1)), ()

    return accumulate(lambda x: x.done < FOLDS, advance, first, lane_share=_LANE_SHARE)[0]


def _estimate(
    objective: Objective, theta: jax.Array, normal: Normal, ways: jax.Array, shift: jax.Array
) -> Estimate:
    rows, kept = objective.rows(theta, normal, shift)
    places = jnp.vstack([theta, theta + _PROBE * ways.T])
    gradients = matmul(jax.vmap(objective.gradient, (0, None))(places, kept), ways)
    falls = (gradients[0] - gradients[1:]) / _PROBE
    return Estimate(rows, gradients[0], (falls + falls.T) / 2)


def _after_trying(
    objective: Objective, state: State, theta: jax.Array, normal: Normal, found: Estimate
) -> State:
    """Goes on from the point if it is no lower, and otherwise shortens the step to it."""
    value, is_first = objective.total(found.rows), state.value == -jnp.inf
    step, promise, ways = _propose(theta, state.ways, found)
    rounding = objective.rounding(found.rows)
    # Rounding that has grown could be what lifted the value.
    has_risen = value - rounding > state.value - _SLACK - 3 * jnp.minimum(rounding, _SLACK)
    moved = state._replace(
        theta=theta, normal=normal, value=value, ways=ways, step=step, promise=promise
    )
    shortened = state._replace(step=state.step / 4, promise=state.promise / 4)
    # At the start there is no step to shorten, and only the probes can have been too long.
    hope = jnp.where(jnp.isfinite(value + found.gradient.sum()), state.promise, 0)
    again = state._replace(ways=_FIRST_WAYS * state.ways, promise=hope)
    is_sound = jnp.isfinite(value + promise + step.sum())
    return _where(is_sound & (has_risen | is_first), moved, _where(is_first, again, shortened))


def _propose(theta: jax.Array, ways: jax.Array, found: Estimate) -> tuple[jax.Array, ...]:
    """The least damped Levenberg-Marquardt step within reach, its promise, and the next `ways`."""
    sizes, eps = sizes_of(theta), jnp.finfo(theta.dtype).eps
    values, vectors = jnp.linalg.eigh(found.information)
    unsigned, scaled = matmul(vectors * jnp.abs(values), vectors.T), ways / sizes[:, None]
    # In this basis the information and the damping are diagonal, and add up to the identity.
    factor = jnp.linalg.cholesky(unsigned + _PROBE_DAMPING * matmul(scaled.T, scaled))
    root = jax.scipy.linalg.solve_triangular(
        factor, jnp.eye(len(theta), dtype=theta.dtype), lower=True
    ).T
    shares, turn = jnp.linalg.eigh(matmul(root.T, unsigned, root))
    basis, gradient = matmul(ways, root, turn), matmul(found.gradient, root, turn)
    damping = _PROBE_DAMPING * ((basis / sizes[:, None]) ** 2).sum(axis=0)
    dampings = jnp.asarray(_DAMPINGS, theta.dtype)[:, None]
    along = gradient / (jnp.abs(shares) + eps + dampings * damping)
    steps = matmul(along, basis.T)
    chosen = jnp.argmax((jnp.abs(steps) <= REACH * sizes).all(axis=1).at[-1].set(True))
    step, promise = steps[chosen], (along[chosen] * gradient).sum() / 2

    # A scale of zero has no gradient to follow, so go along a direction that curves upwards.
    escape = matmul(ways, vectors[:, 0]) * jnp.copysign(1, (vectors[:, 0] * found.gradient).sum())
    is_saddle = (values[0] < -0.05) & (promise < 1)
    step, promise = step + is_saddle * escape, promise - is_saddle * values[0] / 2
    return step, promise, basis


def _where(condition: jax.Array, chosen: State, other: State) -> State:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)
