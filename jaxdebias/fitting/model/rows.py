"""The rows of a fit, on the host, and what can be done with their padding."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from ..._core.columns import as_weighted_columns
from ..._core.rows import checked_weights, count_rows
from ..._core.tracing import PyTree


@dataclass(frozen=True)
class Rows:
    """The rows of positive weight, and their `numbers` among the `count` that the user gave."""

    data: PyTree
    weights: np.ndarray
    numbers: np.ndarray
    count: int

    @classmethod
    def of(cls, data: PyTree, weights: Any) -> "Rows":
        """Copies the data, in the widest floats that JAX has at this call."""
        data, weights = as_weighted_columns(data, weights)
        count = count_rows(data)
        if weights is not None:
            checked_weights(weights, count)
        weights = np.ones(count) if weights is None else np.asarray(weights, np.float64)
        if not weights.any():
            raise ValueError("Every weight is 0, so there is nothing to fit.")
        numbers = np.flatnonzero(weights)

        def widened(leaf: Any) -> np.ndarray:
            kind = float if jax.dtypes.issubdtype(leaf.dtype, np.floating) else leaf.dtype
            return np.asarray(leaf)[numbers].astype(jax.dtypes.canonicalize_dtype(kind), copy=False)

        return cls(jax.tree.map(widened, data), weights[numbers], numbers, count)

    def __len__(self) -> int:
        return len(self.weights)

    @cached_property
    def mask(self) -> np.ndarray | None:
        """The mask of `group_rows`, or one of 0s and 1s, if there is one and some row is padded."""
        mask = self.data.get("mask") if isinstance(self.data, Mapping) else None
        if not (isinstance(mask, np.ndarray) and mask.ndim == 2):
            return None
        return mask != 0 if np.array_equal(np.unique(mask), [0, 1]) else None

    def map_padded(self, fn: Any) -> PyTree:
        """The data, with `fn` applied to each array that is padded.

        One of the mask's shape may instead hold a few numbers for each row. So its padding must
        look like padding: one value throughout, or a repeat of the entry before.
        """
        mask = self.data["mask"] != 0

        def is_padded(array: np.ndarray) -> bool:
            if array.shape[:2] != mask.shape:
                return False
            filling, before = array[~mask], np.roll(array, 1, axis=1)[~mask]
            return len(np.unique(filling)) == 1 or np.array_equal(filling, before)

        return jax.tree.map(lambda array: fn(array) if is_padded(array) else array, self.data)

    def with_other_padding(self, extra: int) -> PyTree:
        """The data with so much more padding, all of it copied from real entries elsewhere."""
        mask, widths = self.data["mask"] != 0, ((0, 0), (0, extra))
        own, is_real = (
            np.pad(np.arange(mask.size).reshape(mask.shape), widths),
            np.pad(mask, widths),
        )
        others = np.random.default_rng(0).choice(np.flatnonzero(mask), own.shape)
        places = np.where(is_real, own, others)
        data = self.map_padded(lambda x: x.reshape(-1, *x.shape[2:])[places])
        return data | {"mask": is_real.astype(self.data["mask"].dtype)}

    def filled(self, array: np.ndarray) -> np.ndarray:
        """An array of the mask's shape, with a row's last real entry for each masked one."""
        mask = self.data["mask"] != 0
        last = mask.shape[1] - 1 - mask[:, ::-1].argmax(axis=1, keepdims=True)
        return array[np.arange(len(mask))[:, None], np.where(mask, np.arange(mask.shape[1]), last)]

    def fingerprint(self) -> dict[str, tuple[tuple[int, ...], str]]:
        """The shape and a hash of each array, by which two fits are known to share their data."""
        named = jax.tree.leaves_with_path(self.data)
        arrays = {"data" + jax.tree_util.keystr(path): leaf for path, leaf in named}
        return {
            name: (leaf.shape, _digest(leaf))
            for name, leaf in (arrays | {"weights": self.weights}).items()
        }

    def observations(self) -> dict[str, tuple[tuple[int, ...], str]] | None:
        """The same for the entries under a mask, whatever their grouping. It is None with no mask.

        Levels that are numbered within each group change with the grouping, and are left out.
        """
        mask = self.data.get("mask") if isinstance(self.data, Mapping) else None
        if not (isinstance(mask, np.ndarray) and mask.ndim == 2 and np.isin(mask, [0, 1]).all()):
            return None
        mask = mask != 0

        def is_levels(array: np.ndarray) -> bool:
            if array.dtype.kind not in "iu" or array.ndim > 2:
                return False
            codes = np.sort(np.where(mask, array.astype(int), -1), axis=1)
            return bool(np.isin(np.diff(codes, axis=1, prepend=-1), [0, 1]).all())

        real = {
            "data" + jax.tree_util.keystr(path): leaf[mask]
            for path, leaf in jax.tree.leaves_with_path(self.data)
            if leaf.shape[:2] == mask.shape and not is_levels(leaf)
        }
        real["weights"] = np.repeat(self.weights, mask.sum(axis=1))
        return {name: (x.shape, _digest(np.sort(x, axis=0))) for name, x in real.items()}


def _digest(array: np.ndarray) -> str:
    return hashlib.blake2b(array.astype(np.float32).tobytes()).hexdigest()[:16]


def length_blocks(mask: np.ndarray, least_saving: float) -> list[tuple[np.ndarray, int]]:
    """Splits the rows by length, for as long as a split saves so many padded entries."""
    lengths = mask.shape[1] - mask[:, ::-1].argmax(axis=1)

    def split(rows: np.ndarray) -> list[tuple[np.ndarray, int]]:
        longest = lengths[rows[-1]]
        savings = np.arange(1, len(rows) + 1) * (longest - lengths[rows])
        if savings.max() < max(least_saving, len(rows) * longest / 4):
            return [(np.sort(rows), int(longest))]
        return [block for part in np.split(rows, [savings.argmax() + 1]) for block in split(part)]

    return split(np.argsort(lengths, kind="stable"))


def take(tree: PyTree, rows: Any) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[rows], tree)
