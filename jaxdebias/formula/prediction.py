"""The mean of the response on some lines, and an interval for it. Call it in float64."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse, special
from scipy.sparse.linalg import splu

from ..fitting.result.fit import spread_of
from .model import Lines, Model

_NODES, _WEIGHTS = special.roots_hermitenorm(61)
_NUMBERS_AT_ONCE = 2**22


def predict(
    model: Model,
    params: dict,
    covariance: np.ndarray,
    means: list[np.ndarray],
    lines: Lines,
    margin: float,
) -> np.ndarray:
    """The estimate and the interval's ends, by the delta method on a scale with no bounds.

    An effect whose level was fitted is at its posterior mean, and any other is averaged over.
    """
    known, (names, theta) = fitted_part(lines, means), zip(*params.items(), strict=True)
    offsetting, variances = _posterior_part(model, params, means, lines)
    low, high = model.family.bounds(model.extra(params))

    def unbounded(theta: jax.Array, shift: jax.Array) -> jax.Array:
        moved = dict(zip(names, theta, strict=True))
        change = model.beta(moved) - model.beta(params)
        eta = lines.offset + known + shift + lines.fixed @ model.beta(moved) - offsetting @ change
        spread = 0 * eta
        for effect, matrix, levels in zip(model.effects, lines.effects, lines.levels, strict=False):
            loadings = (matrix * effect.sds(moved)) @ effect.root(moved)
            spread += (levels < 0) * (loadings**2).sum(axis=1)
        nodes, weights = (
            (_NODES, _WEIGHTS) if any((x < 0).any() for x in lines.levels) else np.eye(2)[::-1, :1]
        )
        each = model.family.mean(
            eta[:, None] + jnp.sqrt(spread + 1e-300)[:, None] * nodes, model.extra(moved)
        )
        mean = (
            each @ weights / weights.sum() * jax.nn.sigmoid(-model.zero_logit(moved, lines.zeros))
        )
        return (
            mean
            if low == -np.inf
            else jnp.log(mean - low) - (jnp.log(high - mean) if high < np.inf else 0)
        )

    arguments = jnp.array(theta), jnp.zeros(())
    value, (in_theta, in_eta) = jax.jit(
        lambda *x: (unbounded(*x), jax.jacfwd(unbounded, (0, 1))(*x))
    )(*arguments)
    stderr = np.sqrt(spread_of(np.asarray(in_theta), covariance) ** 2 + in_eta**2 * variances)
    ends = np.asarray(value) + margin * np.outer([0, -1, 1], stderr)
    ends[0] = value
    if low == -np.inf:
        return ends
    return low + (np.exp(ends) if high == np.inf else (high - low) * special.expit(ends))


def fitted_part(lines: Lines, effects: list[np.ndarray]) -> np.ndarray:
    """What these values of the effects add to each line's predictor. A new level adds nothing."""
    parts = zip(lines.effects, lines.levels, effects, strict=False)
    return sum(
        ((x * values[own]).sum(axis=1) * (own >= 0) for x, own, values in parts), 0 * lines.offset
    )


def _posterior_part(
    model: Model, params: dict, means: list[np.ndarray], lines: Lines
) -> tuple[np.ndarray, np.ndarray]:
    """How the fitted effects make up for a change in each coefficient, and their own variance.

    Both take the effects' posterior as normal, with its curvature at their means.
    """
    if not any((x >= 0).any() for x in lines.levels):
        return 0 * lines.fixed, 0 * lines.offset
    fitted = model.lines(model.table)
    eta = fitted.offset + fitted.fixed @ model.beta(params) + fitted_part(fitted, means)
    gradient = jax.grad(
        lambda eta: model.log_densities(params, jnp.asarray(model.y), eta, fitted.zeros).sum()
    )
    weights = np.maximum(-jax.jit(lambda x: jax.jvp(gradient, (x,), (1 + 0 * x,))[1])(eta), 0)[
        :, None
    ]
    old, new = (_loadings(model, params, x) for x in (fitted, lines))
    solve = splu(sparse.csc_array(sparse.eye_array(old.shape[1]) + old.T @ (old * weights))).solve
    step = max(_NUMBERS_AT_ONCE // old.shape[1], 1)
    chunks = (new[first : first + step].toarray().T for first in range(0, new.shape[0], step))
    variances = np.concatenate([(x * solve(x)).sum(axis=0) for x in chunks])
    return new @ solve(old.T @ (weights * fitted.fixed)), variances


def _loadings(model: Model, params: dict, lines: Lines) -> sparse.csr_array:
    """Of each line's predictor on all the standard normal z."""
    blocks = []
    for effect, matrix, levels in zip(model.effects, lines.effects, lines.levels, strict=True):
        values = (
            np.asarray((matrix * effect.sds(params)) @ effect.root(params)) * (levels >= 0)[:, None]
        )
        (count, size), line, term = values.shape, *np.indices(values.shape)
        places = line.ravel(), (np.maximum(levels, 0)[:, None] * size + term).ravel()
        blocks.append(
            sparse.csr_array((values.ravel(), places), (count, len(effect.levels) * size))
        )
    return sparse.hstack(blocks, "csr")
