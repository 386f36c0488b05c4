"""The user's table, whatever its library: its complete lines, and its groups' labels."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.arguments import describe, listed


class Table(NamedTuple):
    """The `complete` lines of the columns that are used, by alias, and which lines those are."""

    complete: pd.DataFrame
    is_complete: np.ndarray

    @classmethod
    def of(cls, data: Any, aliases: Mapping[str, str]) -> "Table":
        own = {str(name): name for name in column_names(data, str_only=False)}
        if absent := [name for name in aliases if name not in own]:
            raise ValueError(f"The table lacks {listed([repr(name) for name in absent])}.")
        columns = {alias: _series(data[own[name]], name) for name, alias in aliases.items()}
        length = len(data[next(iter(own.values()))])
        if any(len(column) != length for column in columns.values()):
            raise ValueError("The table's columns must have equal lengths.")
        frame = pd.DataFrame(columns, index=range(length))
        is_complete = frame.notna().all(axis=1).to_numpy()
        complete = frame[is_complete].reset_index(drop=True)
        return cls(
            pd.DataFrame({name: _plain(x) for name, x in complete.items()}, complete.index),
            is_complete,
        )

    def in_place(self, values: np.ndarray) -> np.ndarray:
        """With NaN for each line that is left out. Lines are on the last axis."""
        found = np.full((*values.shape[:-1], len(self.is_complete)), np.nan)
        found[..., self.is_complete] = values
        return found

    def labels(self, group: tuple[str, ...]) -> pd.MultiIndex:
        return pd.MultiIndex.from_frame(self.complete[list(group)])

    def line(self, is_wrong: np.ndarray) -> str:
        """The first of these complete lines, as the user counts them."""
        return f"line {np.flatnonzero(self.is_complete)[is_wrong][0]} (counting from 0)"


def column_names(data: Any, *, str_only: bool = True) -> list[Any]:
    names = list(data) if isinstance(data, Mapping) else getattr(data, "columns", None)
    if names is None or not len(names):
        raise TypeError(
            f"data must be a data frame or a dict of columns, but got {describe(data)}."
        )
    return [str(name) if str_only else name for name in names]


def _series(column: Any, name: str) -> pd.Series:
    if isinstance(column, pd.Series):
        return column.reset_index(drop=True)
    if np.ndim(column) != 1 and not hasattr(column, "to_list"):
        raise ValueError(f"{name!r} must be one column, but is {describe(column)}.")
    values = column.to_list() if hasattr(column, "to_list") else column
    if type(getattr(column, "dtype", None)).__name__ == "Enum":  # Polars
        return pd.Series(pd.Categorical(values, column.dtype.categories.to_list(), ordered=True))
    return pd.Series(values)


def _plain(column: pd.Series) -> pd.Series:
    """With no unused level, and in NumPy's types now that nothing is missing."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    column = column.astype(object).infer_objects() if column.dtype.kind in "Obiuf" else column
    return column.astype("category") if column.dtype.kind == "O" else column
