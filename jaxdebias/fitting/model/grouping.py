"""Turns long data, with one line for each observation, into one padded row for each group."""

from collections.abc import Mapping, Sequence, Set
from typing import Any

import jax
import numpy as np

from ..._core.arguments import describe
from ..._core.columns import as_columns, check_aligned, is_missing, named_columns


def group_rows(labels: Any, columns: Any, *, levels: Any = None) -> dict[str, Any]:
    """Gathers the observations of each label into one row, for `fit`.

    Args:
        labels: The group of each observation: numbers, text, dates, or tuples of them. A table
            of several columns groups by their combination. None makes all the data one row, as
            a crossed design or a time series needs.
        columns: A dict of lists, arrays or data-frame columns, or a data frame, with one entry
            for each observation.
        levels: A dict of further labels, or a data frame of them, such as mothers or items. Each
            comes back as integer codes that count from 0 within its row, in sorted order, to
            index z with.

    Returns:
        `columns` as NumPy arrays of shape (groups, longest, ...), and a boolean `"mask"` of shape
        (groups, longest) that is false on padding. Groups are in the order of the sorted labels,
        which for a categorical is that of its categories, and observations keep their order.
        Padding repeats a group's last observation, so it makes no NaN: leave it out with
        `jnp.sum(..., where=row["mask"])`.

    Raises:
        ValueError: If a label or a value is missing. The message names its row.

    Examples:
        >>> rows = jd.group_rows(["b", "a", "b"], {"y": [1.0, 2.0, 3.0]})
        >>> print(rows["y"].tolist(), rows["mask"].tolist())
        [[2.0, 2.0], [1.0, 3.0]] [[True, False], [True, True]]
        >>> levels = {"mother": ["Cy", "Al", "Bo"]}
        >>> print(jd.group_rows(["b", "a", "b"], {}, levels=levels)["mother"].tolist())
        [[0, 0], [1, 0]]
    """
    check_aligned(labels=labels, columns=columns, levels=levels)
    arrays = as_columns(columns, "columns")
    if not isinstance(arrays, Mapping):
        raise TypeError(f"columns must be a dict or a data frame, but got {describe(columns)}.")
    ranks = _rank_levels(levels)
    if "mask" in arrays or "mask" in ranks:
        raise ValueError(
            'There is a column "mask", which is the name of the padding\'s. Rename it.'
        )
    if shared := arrays.keys() & ranks.keys():
        raise ValueError(f"{min(shared)!r} is in both columns and levels. Rename one.")
    if labels is None:
        first = next(iter(jax.tree.leaves((arrays, ranks))), ())
        labels = np.zeros(np.shape(first)[:1] or 0)
    groups = _number_groups(labels)
    arrays = {**arrays, **{name: _within(groups, ranks[name], name) for name in ranks}}

    counts = np.bincount(groups)
    places = np.arange(counts.max())
    firsts = np.cumsum(counts) - counts
    order = np.argsort(groups, kind="stable")
    chosen = order[firsts[:, None] + np.minimum(places, counts[:, None] - 1)]

    def gather(path: Any, column: Any) -> np.ndarray:
        name, column = "columns" + jax.tree_util.keystr(path), np.asarray(column)
        if column.shape[:1] != groups.shape:
            raise ValueError(
                f"{name} must have one entry for each of the {len(groups):,} labels, but it is "
                f"{describe(column)}."
            )
        _refuse_missing(name, (column != column).reshape(len(column), -1).any(axis=1))
        return column[chosen]

    return {**jax.tree.map_with_path(gather, arrays), "mask": places < counts[:, None]}


def _rank_levels(levels: Any) -> dict[str, np.ndarray]:
    table = levels if isinstance(levels, Mapping) else named_columns("levels", levels)
    if table is None and levels is not None:
        raise TypeError(f"levels must be a dict or a data frame, but got {describe(levels)}.")
    return {name: _number_groups(x, f"levels[{name!r}]") for name, x in (table or {}).items()}


def _within(groups: np.ndarray, ranks: np.ndarray, name: str) -> np.ndarray:
    """The rank of each level among those of its own group."""
    if len(ranks) != len(groups):
        raise ValueError(
            f"levels[{name!r}] must have one entry for each of the {len(groups):,} labels, but it "
            f"has {len(ranks):,}."
        )
    pairs, codes = np.unique(groups * len(ranks) + ranks, return_inverse=True)
    return codes - np.searchsorted(pairs, groups * len(ranks))


def _number_groups(labels: Any, name: str = "labels") -> np.ndarray:
    """The rank of each label among the distinct ones."""
    is_collection = hasattr(labels, "__len__") and getattr(labels, "ndim", None) != 0
    if isinstance(labels, str | bytes | Set) or not is_collection:
        raise TypeError(f"{name} must hold the group of each row, but got {describe(labels)}.")
    if not len(labels):
        raise ValueError(f"{name} is empty.")
    if not (table := _label_columns(labels, name)):
        ranks = _rank_values(labels, name)
        codes = _category_codes(labels)
        return ranks if codes is None else np.unique(codes, return_inverse=True)[1]
    # Each is ranked alone, since a common type would round large integers and lose categories.
    parts = [_number_groups(column, name) for column in table]
    if len(set(map(len, parts))) > 1:
        raise ValueError(f"The columns of {name} must have equal lengths.")
    return np.unique(np.stack(parts, axis=1), axis=0, return_inverse=True)[1].ravel()


def _label_columns(labels: Any, name: str) -> list[Any]:
    """The columns of a table of labels, or none if it is no table."""
    if getattr(type(labels), "levels", None):
        return [labels.get_level_values(level) for level in range(labels.nlevels)]
    if hasattr(type(labels), "iloc") and labels.ndim == 2:
        return [column for _, column in labels.items()]
    table = labels if isinstance(labels, Mapping) else named_columns(name, labels)
    return list((table or {}).values())


def _category_codes(labels: Any) -> np.ndarray | None:
    """Each label's place among its categories, if its type sorts by them and not by value."""
    if getattr(getattr(labels, "type", None), "ordered", False):  # Arrow
        labels = labels.to_pandas()
    kind = type(getattr(labels, "dtype", None)).__name__
    if kind == "CategoricalDtype":  # pandas
        return np.asarray(getattr(labels, "array", labels).codes)
    return np.asarray(labels.to_physical()) if kind == "Enum" else None  # Polars


def _rank_values(labels: Any, name: str) -> np.ndarray:
    # NumPy would turn a list of numbers and text into text, and merge 1 with "1".
    array = np.fromiter(labels, object) if isinstance(labels, Sequence) else np.asarray(labels)
    if np.ma.is_masked(labels):
        _refuse_missing(name, labels.mask.reshape(len(labels), -1).any(axis=1))
    if array.ndim == 1 and array.dtype.kind in "biufmM":
        _refuse_missing(name, array != array)
        return np.unique(array, return_inverse=True)[1]
    cells = [tuple(cell) if isinstance(cell, tuple | list) else (cell,) for cell in array.tolist()]
    _refuse_missing(name, np.array([any(map(_is_blank, cell)) for cell in cells]))
    try:
        distinct = sorted(set(cells))
    except TypeError:
        distinct = sorted(set(cells), key=lambda cell: [_across_types(part) for part in cell])
    ranks = {cell: rank for rank, cell in enumerate(distinct)}
    return np.array([ranks[cell] for cell in cells])


def _across_types(label: Any) -> tuple[str, Any]:
    """Orders labels that cannot be compared: numbers first, then the rest by type and text."""
    is_number = isinstance(label, int | float | np.number)
    return ("", label) if is_number else (type(label).__name__, str(label))


def _is_blank(label: Any) -> bool:
    return not label.strip() if isinstance(label, str) else is_missing(label)


def _refuse_missing(name: str, is_absent: np.ndarray) -> None:
    if (rows := np.flatnonzero(is_absent)).size:
        others = f", and in {rows.size - 1:,} more" if rows.size > 1 else ""
        raise ValueError(
            f"{name} is missing in row {rows[0]} (counting from 0){others}. Fill it in, or leave "
            "the row out."
        )
