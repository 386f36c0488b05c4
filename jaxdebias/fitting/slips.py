"""Checks of a model at its start, for the slips that would give a wrong fit in silence."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from .._core.columns import warn
from .._core.jaxprs.bounded import MOST_LOOP_STEPS
from .._core.jaxprs.closures import Closure
from .._core.jaxprs.inspection import with_stray_reads_changed, with_stray_sums_kept
from .._core.tracing import PyTree
from .likelihood import Likelihood
from .problems import UNDEFINED_DRAWS, listed, name_rows
from .programs import EVALUATIONS, WORTH_COMPILING, Block, Model, Runner, work_of
from .rows import Rows, length_blocks, take


class Trial:
    """Tries variants of the data at parameters and draws near the start, where nothing is 0."""

    def __init__(
        self,
        rows: Rows,
        trace: Callable[[PyTree], Closure],
        block: Callable[..., Block],
        theta: np.ndarray,
        points: Any,
    ) -> None:
        self.rows, self._trace, self._block, self._points = rows, trace, block, points
        jitter = np.random.default_rng(0).uniform(0.5, 1, len(theta))
        self._theta = theta + 1e-3 * jitter * np.maximum(np.abs(theta), 1)
        self._everyone = np.arange(len(rows))
        self.fn = trace(rows.data)

    def heights(self, fn: Closure, data: PyTree, members: np.ndarray) -> np.ndarray:
        """The function of each of these rows, whose data is given, from a plain program."""
        block = self._block(np.arange(len(members)), data, fn, parameters=0, points=1)
        return Runner([block], True).map(Model.heights, self._theta, self._points[members])[:, 0]

    @cached_property
    def _plain(self) -> np.ndarray:
        return self.heights(self.fn, self.rows.data, self._everyone)

    def differs(self, found: np.ndarray, members: np.ndarray) -> np.ndarray:
        share = 1e3 * np.finfo(jax.dtypes.canonicalize_dtype(float)).eps
        return ~np.isclose(found, self._plain[members], share, share, equal_nan=True)

    def check_indices(self, name: str) -> None:
        remedy = (
            "Indices count from 0, so subtract 1 from R's codes, and give params and start an "
            "entry for every level."
        )
        if rows := self._rows_changed_by(with_stray_reads_changed(self.fn)):
            raise ValueError(
                f"An index in {name} is out of range in {rows}. JAX would read another entry in "
                f"its place, and say nothing. {remedy}"
            )
        # Some drop terms so on purpose, and the program does not show which.
        if rows := self._rows_changed_by(with_stray_sums_kept(self.fn)):
            warn(
                f"{name} adds terms at an index that is out of range, in {rows}, and JAX drops "
                f"them. {remedy} If you mean to drop them, make them 0.",
                RuntimeWarning,
            )

    def _rows_changed_by(self, other: Closure | None) -> str | None:
        if other is None:
            return None
        found = self.differs(self.heights(other, self.rows.data, self._everyone), self._everyone)
        return name_rows(self.rows.numbers[found]) if found.any() else None

    def check_padding(self, name: str) -> bool:
        """Warns, and returns False, if the function changes when the padding does."""
        if (mask := self.rows.mask) is None:
            return True
        data = self.rows.with_other_padding(extra=1)
        if (fn := self._traced_if_it_can(data)) is None:
            data, fn = self.rows.with_other_padding(extra=0), self.fn
        counts = self.differs(self.heights(fn, data, self._everyone), self._everyone)
        # Whatever the padding holds, a function that never reads the mask counts it.
        unmasked = self.rows.with_other_padding(extra=0) | {
            "mask": np.ones_like(self.rows.data["mask"])
        }
        is_read = self.differs(self.heights(self.fn, unmasked, self._everyone), self._everyone)
        counts |= not is_read.any() and np.isfinite(self._plain).all()
        if not (counts := counts & ~mask.all(axis=1)).any():
            return True
        warn(
            f"{name} changes when the padding does, in {name_rows(self.rows.numbers[counts])}, so "
            "the padding counts as data and the fit is wrong. Leave it out of every term by the "
            'mask: jnp.sum(terms, where=row["mask"]).',
            RuntimeWarning,
        )
        return False

    def make_padding_safe(self) -> None:
        """Puts real entries under the mask, in each array whose masked entries never count.

        One that is NaN, or that overflows, would make the slopes NaN though the value is right.
        """
        if (mask := self.rows.mask) is None:
            return
        leaves, tree = jax.tree.flatten(self.rows.data)

        def counts(index: int, other: np.ndarray) -> bool:
            data = jax.tree.unflatten(tree, [*leaves[:index], other, *leaves[index + 1 :]])
            found = self.heights(self.fn, data, self._everyone)
            return bool(self.differs(found, self._everyone).any())

        for index, leaf in enumerate(leaves):
            if (
                leaf.shape[:2] != mask.shape
                or leaf.dtype.kind != "f"
                or leaf is self.rows.data["mask"]
            ):
                continue
            if not np.array_equal(filled := self.rows.filled(leaf), leaf):
                # NaN shows an effect that rounding would hide.
                poisoned = leaf.copy()
                poisoned[~mask] = np.nan
                leaves[index] = leaf if counts(index, poisoned) or counts(index, filled) else filled
        self.rows = replace(self.rows, data=jax.tree.unflatten(tree, leaves))

    def blocks_by_length(self, count: int) -> list[tuple[np.ndarray, PyTree, Closure]] | None:
        """Blocks with less padding, if they repay their compiling and the function allows them."""
        if (mask := self.rows.mask) is None:
            return None
        for_an_entry = work_of(self.fn) / mask.shape[1] * EVALUATIONS * count
        found = length_blocks(mask, 3 * WORTH_COMPILING / for_an_entry)
        blocks = []
        for members, length in found if len(found) > 1 else ():
            data = take(self.rows.map_padded(lambda x, length=length: x[:, :length]), members)
            fn = self.fn if length == mask.shape[1] else self._traced_if_it_can(data)
            if fn is None or (
                fn is not self.fn and self.differs(self.heights(fn, data, members), members).any()
            ):
                return None
            blocks.append((members, data, fn))
        return blocks or None

    def _traced_if_it_can(self, data: PyTree) -> Closure | None:
        try:
            return self._trace(data)
        except Exception:  # The user's function may be written for one length, and fail anyhow.
            return None


def check_start(
    likelihood: Likelihood, values: np.ndarray, slopes: np.ndarray | None, centres: Any = np.nan
) -> None:
    """Raises, naming the cause, unless each row's value and slopes at the start are finite.

    `centres` are the heights at the middle of each row's draws, if it has one.
    """
    rows, name = likelihood.rows, likelihood.name
    is_bad, what = ~np.isfinite(values), f"{name} is not finite at or near the start"
    remedy = (
        "Start where the density is positive, and put each bounded parameter on a log or logit "
        "scale: a standard deviation of 0 is the usual cause"
    )
    if is_bad.any() and (np.isfinite(centres) | ~is_bad).all():
        what, remedy = f"{name} is finite at the start, but not at likely draws", UNDEFINED_DRAWS
    elif is_bad.any() and rows.mask is not None and (is_bad == ~rows.mask.all(axis=1)).all():
        remedy = (
            "Those are the rows with padding, and 0 times NaN is NaN. Leave it out by "
            'jnp.sum(terms, where=row["mask"])'
        )
    if name == "log_joint" and likelihood.runner.blocks[0].known.closure.traced.uses("while"):
        remedy += (
            f". A loop in it, such as a solver's, also gives NaN after {MOST_LOOP_STEPS:,} steps"
        )
    if not is_bad.any() and slopes is not None:
        is_bad = ~np.isfinite(slopes).all(axis=1)
        names = np.array(likelihood.parameters.free_names)[~np.isfinite(slopes).all(axis=0)]
        what = f"The slope of {name} in {listed(names)} is not finite at the start"
        remedy = (
            "Start away from points such as the square root of 0, and keep NaN out of both sides "
            "of jnp.where"
        )
    if not is_bad.any():
        return
    for path, leaf in jax.tree.leaves_with_path(take(rows.data, is_bad.argmax())):
        if not np.isfinite(leaf).all():
            remedy = (
                f"data{jax.tree_util.keystr(path)} has a missing or infinite value there. Fill it "
                "in, with any number if it is masked, or leave the row out"
            )
            break
    raise ValueError(f"{what}, in {name_rows(rows.numbers[is_bad])}. {remedy}.")
