"""Picking tidy rows apart, for tables and figures."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .result import Row


def select(rows: Iterable[Row], **wanted: Any) -> list[Row]:
    """The rows that have these values."""
    return [row for row in rows if wanted.items() <= row.items()]


def column(rows: Iterable[Row], key: str) -> np.ndarray:
    """One key's values, as an array."""
    return np.array([row[key] for row in rows])
