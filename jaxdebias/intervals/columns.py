"""Reading the user's data as a pytree of columns that share their first axis."""

from typing import Any

import jax

from .._core.columns import as_columns, is_scalar
from .layout import is_real


def read_columns(data: Any, *, least_rows: int = 2) -> Any:
    """Checks `data`, and returns it as a pytree of arrays. Host data stays on the host."""
    _refuse_ambiguous(data)
    is_records = isinstance(data, list) and bool(data) and isinstance(data[0], dict)
    columns = as_columns(data, is_column=lambda node: is_records or _is_rows(node))
    named = {f"data{jax.tree_util.keystr(at)}": x for at, x in jax.tree.leaves_with_path(columns)}
    lengths = {name: _count_rows(name, column) for name, column in named.items()}
    if not lengths:
        raise ValueError("data has no columns.")
    if len(set(lengths.values())) > 1:
        listing = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ValueError(f"The columns of data must have equal numbers of rows, but {listing}.")
    rows = min(lengths.values())
    if rows < least_rows:
        raise ValueError(
            f"An interval needs at least {least_rows} rows, but data has {rows}. "
            "Rows run along the first axis."
        )
    return columns


def _refuse_ambiguous(data: Any) -> None:
    """Lists hold rows and arrays are columns. A short, wide table was likely meant otherwise."""
    if not isinstance(data, list) or not data or is_scalar(data[0]) or isinstance(data[0], dict):
        return
    outer, inner = len(data), len(data[0])
    rows, columns = (outer, inner) if _is_rows(data) else (inner, outer)
    if rows < columns:
        raise ValueError(
            f"data is a list of {outer} sequences of length {inner}, which could be rows or "
            "columns. Pass numpy.array(data) for rows, or tuple(data) for columns."
        )


def _is_rows(node: Any) -> bool:
    """Whether a node is a plain sequence of numbers, or a list of such sequences."""
    if type(node) not in (list, tuple):
        return False
    return not node or is_scalar(node[0]) or (isinstance(node, list) and _is_rows(node[0]))


def _count_rows(name: str, column: Any) -> int:
    if not is_real(column.dtype):
        raise TypeError(f"{name} must hold real numbers, but its type is {column.dtype}.")
    if column.ndim == 0:
        raise ValueError(f"{name} is a single number, but it needs one entry per row.")
    return len(column)
