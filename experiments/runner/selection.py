"""Picking tidy rows apart, for tables and figures."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .result import Row


def select(rows: Iterable[Row], **wanted: Any) -> list[Row]:
    """The rows that have these values."""
    return [row for row in rows if wanted.items() <= row.items()]


def column(rows: Iterable[Row], key: str) -> np.ndarray:
    """One key's values, as an array."""
    return np.array([row[key] for row in rows])


def distinct(rows: Iterable[Row], key: str) -> list[Any]:
    """One key's values, in order of first appearance."""
    return list(dict.fromkeys(row[key] for row in rows))


def pivot(rows: Iterable[Row], key: str, cells: Callable[[Row], Row]) -> list[Row]:
    """A line for each value of `key`, with the `cells` of all the rows that have it."""
    lines: dict[Any, Row] = {}
    for row in rows:
        lines.setdefault(row[key], {key: row[key]}).update(cells(row))
    return list(lines.values())
