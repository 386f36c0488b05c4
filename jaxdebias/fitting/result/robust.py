"""Sandwich standard errors, from the spread of the rows' gradients."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._core.arguments import listed
from ..._core.columns import warn
from ..model.problems import name_rows
from ..model.rows import Rows
from ..search.maximum import Maximum

# A direction is a few rows' own if all the others hold less than this share of its gradients.
_OTHERS_SHARE = 1e-3


def read_robust(
    robust: Any, rows: Rows, parameters: int, has_errors: bool
) -> tuple[str | None, Rows]:
    """How the sandwich takes the weights, as "counts" or "survey" or None, and the rows to fit.

    Survey weights get a mean of 1, since the search judges the likelihood in nats.
    """
    if not (isinstance(robust, bool | np.bool_) or robust == "survey"):
        raise ValueError(f'robust must be True, False or "survey", but got {robust!r}.')
    if not robust:
        return None, rows
    if not has_errors:
        raise ValueError("robust needs standard errors, which a fit of so many parameters lacks.")
    if len(rows) <= parameters:
        raise ValueError(
            f"robust errors come from the spread of the rows' gradients, so they need many more "
            f"rows than the {parameters:,} parameters, but data has {len(rows):,}."
        )
    if robust == "survey" or (rows.weights % 1).any():
        return "survey", replace(rows, weights=rows.weights / rows.weights.mean())
    return "counts", rows


def sandwich(maximum: Maximum, robust: str | None) -> np.ndarray | None:
    """A count is so many independent rows. A survey weight scales one row's whole gradient."""
    if not robust or maximum.state is None or maximum.covariance is None:
        return maximum.covariance
    covariance, likelihood = maximum.covariance, maximum.point.likelihood
    if not np.isfinite(covariance).all() or not (free := maximum.free).any():
        return covariance
    weights = likelihood.rows.weights
    copies = weights if robust == "counts" else np.ones_like(weights)
    found = likelihood.estimate(maximum.point, likelihood.fresh(maximum.state.found.sets))
    root = np.zeros((len(free), free.sum()))
    stderr = np.sqrt(np.diag(covariance))[free, None]
    values, vectors = np.linalg.eigh(covariance[np.ix_(free, free)] / (stderr * stderr.T))
    root[free] = stderr * vectors * np.sqrt(np.abs(values))
    # In these units the model says that the gradients' products sum to the identity.
    gradients = found.rows[:, 1:] @ root / np.sqrt(copies)[:, None]
    spread = gradients.T @ gradients * copies.sum() / (copies.sum() - 1)

    rows, ways = _lone_directions(gradients)
    if ways.size:
        shares = ((root @ ways) ** 2).sum(axis=1)
        names = np.array(likelihood.parameters.free_names)[shares > np.diag(covariance) / 10]
        warn(
            f"Only {name_rows(likelihood.rows.numbers[rows])} can tell of {listed(names)}, and so "
            "few gradients do not show their own noise. There the errors trust the model.",
            RuntimeWarning,
        )
    return root @ (spread + ways @ ways.T) @ root.T


def _lone_directions(gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows that inform some direction alone or as a pair, and a basis of those directions.

    The gradients sum to zero at the maximum, so such a row has a leverage of at least a half.
    """
    left, sizes, right = np.linalg.svd(gradients, full_matrices=False)
    is_null = sizes < 1e-10
    left, inverse = left[:, ~is_null], right[~is_null].T / sizes[~is_null]
    suspects = np.flatnonzero((left**2).sum(axis=1) > 0.45)
    shares, vectors = np.linalg.eigh(left[suspects].T @ left[suspects])
    lone = vectors[:, shares > 1 - _OTHERS_SHARE]
    rows = np.flatnonzero(((left @ lone) ** 2).sum(axis=1) > 0.1)
    return rows, np.linalg.qr(np.hstack([inverse @ lone, right[is_null].T])).Q
