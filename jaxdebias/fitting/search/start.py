"""The first estimate, or else an error that says why there is none."""

import jax
import numpy as np

from ..._core.arguments import listed
from ..._core.jaxprs.bounded import MOST_LOOP_STEPS
from ..likelihood.point import Point
from ..likelihood.protocol import Likelihood
from ..model.problems import SOLVER_GRADIENT, UNDEFINED_DRAWS, name_rows
from ..model.rows import take
from . import consistency
from .step import NewtonState

# A row whose draws are all zero gets so many times as many, up to a limit.
_GROWTH, _MOST_SETS = 16, 256


class StartError(ValueError):
    """The model is not finite at its start."""


def first_point(likelihood: Likelihood, *, has_errors: bool) -> Point:
    """Of a log joint. With no standard errors wanted, its gradient is too large to look at."""
    likelihood.report("Compiling")
    point = likelihood.place(likelihood.parameters.start)
    values = likelihood.estimate(point, likelihood.fresh(is_rough=True), None).rows[:, 0]
    _check(point, values, point.quick.gradients if has_errors else None)
    return point


def first_state(likelihood: Likelihood) -> NewtonState:
    """Of a sampler, on enough draws for every row to have some that are not zero."""
    likelihood.report("Compiling")
    point, sets = likelihood.place(likelihood.parameters.start), np.ones(len(likelihood.rows), int)
    try:
        first = NewtonState.at(point)
    except (TypeError, ValueError, NotImplementedError) as error:
        # A fault that is not the derivative's shows here as itself.
        likelihood.estimate(point, likelihood.fresh(), None)
        raise TypeError(
            "fit_sampler needs the derivative of log_weight in the parameters, and JAX cannot "
            "take it. If a simulator outside JAX makes the draws, run it at parameters that "
            "are held still, and weight each draw by a density that is written in JAX. "
            "Otherwise maximise jd.log_likelihood by a search that needs no gradient."
        ) from error
    while (is_zero := np.isneginf(first.found.rows[:, 0])).any() and sets.max() < _MOST_SETS:
        sets = np.where(is_zero, _GROWTH * sets, sets)
        draws = likelihood.fresh(sets)
        first = first._replace(found=likelihood.estimate(point, draws), draws=draws)
    _check(point, first.found.rows[:, 0], first.found.rows[:, 1:])
    consistency.check_roughly(first.point, np.ones(len(sets), int))
    return first


def _check(point: Point, values: np.ndarray, gradients: np.ndarray | None) -> None:
    """Raises, naming the cause, unless each row's value and gradient are finite."""
    likelihood, rows, name = point.likelihood, point.likelihood.rows, point.likelihood.name
    is_bad, what = ~np.isfinite(values), f"{name} is not finite at or near the start"
    remedy = (
        "Start where the density is positive, and put each bounded parameter on a log or logit "
        "scale: a standard deviation of 0 is the usual cause"
    )
    if is_bad.any() and (np.isfinite(likelihood.peaks(point)) | ~is_bad).all():
        what, remedy = f"{name} is finite at the start, but not at likely draws", UNDEFINED_DRAWS
    elif is_bad.any() and rows.mask is not None and (is_bad == ~rows.mask.all(axis=1)).all():
        remedy = (
            "Those are the rows with padding, and 0 times NaN is NaN. Leave it out by "
            'jnp.sum(terms, where=row["mask"])'
        )
    if name == "log_joint" and likelihood.has_loop:
        remedy += (
            f". A loop in it also gives NaN after {MOST_LOOP_STEPS:,} steps. {SOLVER_GRADIENT}"
        )
    if not is_bad.any() and gradients is not None:
        is_bad = ~np.isfinite(gradients).all(axis=1)
        names = np.array(likelihood.parameters.free_names)[~np.isfinite(gradients).all(axis=0)]
        what = f"The gradient of {name} in {listed(names)} is not finite at the start"
        remedy = (
            "Start away from points such as the square root of 0, and keep NaN out of both sides "
            "of jnp.where"
        )
        if likelihood.has_loop:
            remedy = f"{SOLVER_GRADIENT}. Otherwise: {remedy[0].lower()}{remedy[1:]}"
    if not is_bad.any():
        return
    for path, leaf in jax.tree.leaves_with_path(take(rows.data, is_bad.argmax())):
        if not np.isfinite(leaf).all():
            remedy = (
                f"data{jax.tree_util.keystr(path)} has a missing or infinite value there. Fill it "
                "in, with any number if it is masked, or leave the row out"
            )
            break
    raise StartError(f"{what}, in {name_rows(rows.numbers[is_bad])}. {remedy}.")
