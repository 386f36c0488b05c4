"""The last step, its errors and the flags.

A standard error from a proper maximum, the likelihood falls by half a nat on each side. Where the
maximum is at a limit it falls on one side only, and on a ridge it falls on neither.
"""

import jax
import jax.numpy as jnp

from ...status import Status, flag_if
from ..gaussian import matmul
from .newton import FOLDS, REACH, State, sizes_of
from .objective import Objective

# Falls in nats: one that is no fall, and one that the information does not explain.
_LEVEL, _STEEP = 0.04, 1.5
# In standard errors: too much Monte Carlo error, too much bias, and too long a last step.
_NOISY, _BIASED, _UNFINISHED = 0.1, 0.05, 0.5
# The likelihood is tried no further than so many sizes away.
_FURTHEST = 4 * REACH


def judge(objective: Objective, state: State) -> tuple[jax.Array, ...]:
    """The fields of `Maximum`, for the free parameters."""
    rows, gradients, informations = state.finals
    theta, ways, sizes = state.theta, state.ways, sizes_of(state.theta)
    values, vectors = jnp.linalg.eigh(informations.mean(axis=0))
    eps = jnp.finfo(theta.dtype).eps
    whitening = vectors * (jnp.abs(values) + eps**0.75) ** -0.5
    root = matmul(ways, whitening)
    stderr = jnp.linalg.norm(root, axis=1)

    # Each parameter moves by its standard error, and the others make up for it.
    moves = matmul(root, root.T) / stderr[:, None]
    shares = jnp.minimum(_FURTHEST / jnp.abs(moves / sizes).max(axis=1), 1)
    last = matmul(matmul(gradients.mean(axis=0, keepdims=True), whitening), root.T)
    falls = _falls(objective, state, jnp.vstack([shares[:, None] * moves, last]))
    falls, last_fall = falls[:, :-1], falls[1, -1]
    is_level = falls < _LEVEL
    is_unknown, least = is_level.any(axis=0), falls.min(axis=0)

    # The last step leaves alone the directions in which there is no maximum.
    lengths = jnp.abs(root / sizes[:, None]).max(axis=0)
    is_used = ~is_unknown.any() | (lengths < REACH)
    whitened = matmul(gradients, whitening) * is_used
    steps = matmul(whitened, root.T)
    mc_stderr, length = (
        steps.std(axis=0, ddof=1) / FOLDS**0.5,
        jnp.linalg.norm(whitened.mean(axis=0)),
    )

    variances, rounding = rows.var(axis=0, ddof=1), objective.rounding(rows[0])
    value = objective.total(jax.nn.logmeanexp(rows, axis=0) + variances / (2 * FOLDS))
    error = jnp.sqrt(
        objective.total(objective.weights * variances) / FOLDS + rounding**2 + length**4 / 100
    )
    changes = jnp.diagonal(matmul(whitening.T, informations, whitening), axis1=1, axis2=2)
    is_rough = (is_used * changes.std(axis=0, ddof=1) / (2 * FOLDS**0.5) > _NOISY).any()
    is_rough |= (~is_unknown & ((mc_stderr > _NOISY * stderr) | (least > _STEEP))).any()
    is_rough |= objective.total(variances**2) > _BIASED**2
    is_finite = jnp.isfinite(value + gradients.sum() + informations.sum())
    is_short = state.is_short & (least > -_STEEP / 3).all()
    is_short &= (
        length < _UNFINISHED + 3 * jnp.linalg.norm(whitened.std(axis=0, ddof=1)) / FOLDS**0.5
    )
    # On a curved ridge, a step that is short in standard errors can still fall off it.
    is_short &= is_unknown.any() | (last_fall < length**2 + _LEVEL)
    status = (
        flag_if((is_unknown & ~is_level.all(axis=0)).any(), Status.BOUNDARY)
        | flag_if(is_level.all(axis=0).any(), Status.UNIDENTIFIED)
        | flag_if(is_rough, Status.HIGH_VARIANCE)
        | flag_if(~is_short, Status.NOT_CONVERGED)
    )
    is_sound = is_finite & is_short
    known = jnp.where(is_sound & ~is_unknown, 1, jnp.nan).astype(theta.dtype)
    covariance = matmul(root * is_used, root.T) * jnp.outer(known, known)
    return (
        jnp.where(is_finite, theta + jnp.where(is_sound, steps.mean(axis=0), 0), jnp.nan),
        jnp.sqrt(jnp.diag(covariance)),
        mc_stderr * known,
        covariance,
        value + jnp.where(is_sound, length**2 / 2, 0),
        error,
        state.steps,
        jnp.where(is_finite, status, flag_if(True, Status.NOT_FINITE)),
    )


def _falls(objective: Objective, state: State, moves: jax.Array) -> jax.Array:
    """On the climb's own shifts, behind and ahead. One that is not finite counts as endless."""

    def fall(move: jax.Array) -> jax.Array:
        normal = objective.place(state.theta + move, state.normal, is_guarded=False)
        rows = objective.rows(state.theta + move, normal, 0)[0]
        return state.value - objective.total(rows) - objective.rounding(rows)

    found = jax.vmap(fall)(jnp.vstack([-moves, moves])).reshape(2, -1)
    return jnp.where(jnp.isfinite(found), found, jnp.inf)
