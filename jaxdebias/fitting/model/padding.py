"""Makes padded rows safe and cheap to evaluate, in ways that leave the function as it is."""

from dataclasses import replace

import jax
import numpy as np

from ..._core.jaxprs.closures import Closure
from ..._core.tracing import PyTree
from .programs import WORTH_COMPILING, evaluations_in_a_fit, work_of
from .rows import Rows, length_blocks, take
from .trial import Trial

# Each part's shape is traced and compiled for several programs.
_COMPILATIONS = 10

# Some rows' numbers, their data, and the function as it was traced for that shape.
Part = tuple[np.ndarray, PyTree, Closure]


def with_safe_padding(trial: Trial) -> Rows:
    """Puts real entries under the mask, in each array whose masked entries never count.

    One that is NaN, or that overflows, would make the gradients NaN though the value is right.
    """
    if (mask := trial.rows.mask) is None:
        return trial.rows
    leaves, tree = jax.tree.flatten(trial.rows.data)

    def counts(index: int, other: np.ndarray) -> bool:
        data = jax.tree.unflatten(tree, [*leaves[:index], other, *leaves[index + 1 :]])
        found = trial.log_densities(trial.fn, data, trial.everyone)
        return bool(trial.differs(found, trial.everyone).any())

    for index, leaf in enumerate(leaves):
        if (
            leaf.shape[:2] != mask.shape
            or leaf.dtype.kind != "f"
            or leaf is trial.rows.data["mask"]
        ):
            continue
        if not np.array_equal(filled := trial.rows.filled(leaf), leaf):
            # NaN shows an effect that rounding would hide.
            poisoned = leaf.copy()
            poisoned[~mask] = np.nan
            leaves[index] = leaf if counts(index, poisoned) or counts(index, filled) else filled
    return replace(trial.rows, data=jax.tree.unflatten(tree, leaves))


def parts_by_length(trial: Trial, rows: Rows, count: int) -> list[Part] | None:
    """Parts with less padding, if they repay their compiling and the function allows them."""
    if (mask := trial.rows.mask) is None:
        return None
    for_an_entry = work_of(trial.fn) / mask.shape[1] * evaluations_in_a_fit(count)
    found = length_blocks(mask, _COMPILATIONS * WORTH_COMPILING / for_an_entry)
    parts = []
    for members, length in found if len(found) > 1 else ():
        data = take(rows.map_padded(lambda x, length=length: x[:, :length]), members)
        fn = trial.fn if length == mask.shape[1] else trial.traced_if_it_can(data)
        if fn is None or (
            fn is not trial.fn
            and trial.differs(trial.log_densities(fn, data, members), members).any()
        ):
            return None
        parts.append((members, data, fn))
    return parts or None
