"""Matrices from the parts of a formula, by `formulaic`, for the fitted table and for new ones."""

import warnings
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.transforms import TRANSFORMS

from .parsing import Names
from .table import Table

INTERCEPT = "Intercept"
_FROM_R = {"factor": TRANSFORMS["C"], "sqrt": np.sqrt, "abs": np.abs, "log1p": np.log1p}
# A column is redundant if less than this share of it is left by those before it, as in R.
_REDUNDANT = 1e-7


class Design(NamedTuple):
    """`spec` keeps the levels, scalings and knots. Redundant columns are `dropped`."""

    spec: Any
    kept: list[int]
    names: list[str]
    dropped: list[str]

    @classmethod
    def of(
        cls, terms: str, table: Table, names: Names, *, without_intercept: bool = False
    ) -> "Design":
        """Without an intercept, the columns are coded and judged as if there were one."""
        terms = f"{terms} + 1" if without_intercept else terms
        matrix = _evaluated(lambda **x: formulaic.model_matrix(terms, **x), terms, table, names)
        shown, is_kept = (
            [names.shown(x) for x in matrix.columns],
            _independent(matrix.to_numpy(float)),
        )
        dropped = [name for name, keeps in zip(shown, is_kept, strict=True) if not keeps]
        kept = [
            i
            for i in np.flatnonzero(is_kept).tolist()
            if not (without_intercept and shown[i] == INTERCEPT)
        ]
        return cls(matrix.model_spec, kept, [shown[i] for i in kept], dropped)

    def matrix(self, table: Table, names: Names) -> np.ndarray:
        for name, (_, state) in self.spec.encoder_state.items():
            column = table.complete.get(name)
            if (
                column is not None
                and "categories" in state
                and not column.isin(state["categories"]).all()
            ):
                raise _new_level(
                    names.shown(name), column[~column.isin(state["categories"])].iloc[0]
                )
        matrix = _evaluated(self.spec.get_model_matrix, str(self.spec.formula), table, names)
        return matrix.to_numpy(float)[:, self.kept]


def evaluate(expression: str, table: Table, names: Names) -> pd.Series:
    """A column as it is, or some arithmetic on columns."""
    if (expression := expression.strip()) in table.complete:
        return table.complete[expression]
    terms = f"0 + I({expression})"
    matrix = _evaluated(lambda **x: formulaic.model_matrix(terms, **x), expression, table, names)
    if matrix.shape[1] != 1:
        raise ValueError(f"{names.shown(expression)!r} must give one number for each line.")
    return matrix.iloc[:, 0]


def _evaluated(build: Any, terms: str, table: Table, names: Names) -> pd.DataFrame:
    try:
        with (
            warnings.catch_warnings(action="error", category=DataMismatchWarning),
            np.errstate(all="ignore"),
        ):
            matrix = build(data=table.complete, context=_FROM_R, na_action="ignore")
        is_wrong = ~np.isfinite(matrix.to_numpy(float))
    except DataMismatchWarning as error:
        raise _new_level(
            names.shown(terms), str(error).partition("{")[2].partition("}")[0]
        ) from None
    except (FormulaicError, SyntaxError, TypeError) as error:
        raise ValueError(names.shown(f"{terms!r} cannot be worked out: {error}")) from error
    if is_wrong.any():
        name = names.shown(matrix.columns[is_wrong.any(axis=0)][0])
        raise ValueError(f"{name} is not finite in {table.line(is_wrong.any(axis=1))}.")
    return matrix


def _new_level(name: str, level: Any) -> ValueError:
    return ValueError(
        f"{name} has the level {level}, which the fit never saw, and so has no estimate for."
    )


def _independent(matrix: np.ndarray) -> np.ndarray:
    """Whether each column adds to those before it. Gram and Schmidt's way, twice over."""
    triangle = np.asarray(np.linalg.qr(matrix, "r"))
    basis, is_kept = triangle[:, :0], []
    for column in triangle.T:
        left = column - basis @ (column @ basis)
        left -= basis @ (left @ basis)
        is_kept.append(np.linalg.norm(left) > _REDUNDANT * np.linalg.norm(column))
        basis = np.column_stack([basis, left / np.linalg.norm(left)]) if is_kept[-1] else basis
    return np.array(is_kept, bool)
