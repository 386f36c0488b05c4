"""Checks of a model at its start, for the mistakes that would give a wrong fit in silence."""

import numpy as np

from ..._core.columns import warn
from ..._core.jaxprs.closures import Closure
from ..._core.jaxprs.inspection import with_stray_reads_changed, with_stray_sums_kept
from .problems import Problem, counted_padding, name_rows
from .trial import Trial


def check_indices(trial: Trial, name: str) -> None:
    remedy = (
        "Indices count from 0, so subtract 1 from R's codes, and give params and start an "
        "entry for every level."
    )
    if rows := _rows_changed_by(trial, with_stray_reads_changed(trial.fn)):
        raise ValueError(
            f"An index in {name} is out of range in {rows}. JAX would read another entry in "
            f"its place, and say nothing. {remedy}"
        )
    # Some drop terms so on purpose, and the program does not show which.
    if rows := _rows_changed_by(trial, with_stray_sums_kept(trial.fn)):
        warn(
            f"{name} adds terms at an index that is out of range, in {rows}, and JAX drops "
            f"them. {remedy} If you mean to drop them, make them 0.",
            RuntimeWarning,
        )


def _rows_changed_by(trial: Trial, other: Closure | None) -> str | None:
    if other is None:
        return None
    found = trial.differs(
        trial.log_densities(other, trial.rows.data, trial.everyone), trial.everyone
    )
    return name_rows(trial.rows.numbers[found]) if found.any() else None


def check_padding(trial: Trial, name: str) -> list[Problem]:
    """Warns at once, and returns the problem, if the function changes when the padding does."""
    if (mask := trial.rows.mask) is None:
        return []
    data = trial.rows.with_other_padding(extra=1)
    if (fn := trial.traced_if_it_can(data)) is None:
        data, fn = trial.rows.with_other_padding(extra=0), trial.fn
    counts = trial.differs(trial.log_densities(fn, data, trial.everyone), trial.everyone)
    # Whatever the padding holds, a function that never reads the mask counts it.
    unmasked = trial.rows.with_other_padding(extra=0) | {
        "mask": np.ones_like(trial.rows.data["mask"])
    }
    is_read = trial.differs(trial.log_densities(trial.fn, unmasked, trial.everyone), trial.everyone)
    counts |= not is_read.any() and np.isfinite(trial.plain).all()
    if not (counts := counts & ~mask.all(axis=1)).any():
        return []
    problem = counted_padding(name, trial.rows.numbers[counts])
    warn(f"{problem.finding}. {problem.remedy}.", RuntimeWarning)
    return [problem]
