"""Reads numbers with a decimal point or a decimal comma, and refuses to guess between them."""

import contextlib
import math
import re
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

from .cells import Exact, Sheet, is_error, is_missing


class NumberError(ValueError):
    """Says why the cell at `index` is not a number."""

    def __init__(self, index: int, cause: str) -> None:
        super().__init__(cause)
        self.index = index


class _Readings(NamedTuple):
    """A cell's value under each decimal mark, or None if it has none."""

    point: float | None
    comma: float | None

    @property
    def mark(self) -> str | None:
        """The decimal mark, if the cell can have only one."""
        return ("." if self.comma is None else ",") if self.count(None) == 1 else None

    def values(self) -> list[float]:
        """The different readings, the least first."""
        return sorted({value for value in self if value is not None}, key=abs)


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+"
    digits = rf"(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[+-]?(?:{digits})(?:[eE][+-]?\d+)?")


_WITH_POINT = _pattern(".", ",")
_WITH_COMMA = _pattern(",", ".")
_FROM_POINT = str.maketrans("", "", ", '’")
_FROM_COMMA = str.maketrans(",", ".", ". '’")
_UNITS = "$€£¥₹%"
_WITHOUT_SIGNS = str.maketrans("", "", _UNITS + "<>≤≥~")


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return _readings(cell) != (None, None)


def is_like_a_number(cell: str) -> bool:
    """Whether the cell is a number, or stands for one, as 12%, <0.1 and #DIV/0! do."""
    return is_number(cell.translate(_WITHOUT_SIGNS).strip()) or is_error(cell)


@lru_cache(1024)
def is_zero(cell: str) -> bool:
    """Whether the cell is the number 0, in any spelling, and with any per cent or currency sign."""
    return 0 in _readings(without_unit(cell, unit_of([cell])))


def unit_of(cells: Iterable[str]) -> str:
    """The currency or per cent sign that a spreadsheet has put in every cell, if any."""
    filled = [cell for cell in cells if not is_missing(cell)]
    return next((sign for sign in _UNITS if filled and all(sign in x for x in filled)), "")


def without_unit(cell: str, unit: str) -> str:
    """The cell, less that sign."""
    return cell.replace(unit, "", 1).strip() if unit else cell


class Numbers:
    """Reads a column or a matrix as finite floats, a part at a time.

    Cells such as 1,234 and 1.234 have two readings. The other cells decide between them. Failing
    that, a comma is decimal among semicolons. Failing that, the `neighbours` from other columns
    decide, though they cannot overrule the point in a file of commas. Failing that, a point is
    decimal in any file but one of semicolons.

    Args:
        sheet: The file.
        cells: Starts a pass over all the cells, which goes only as far as it has to.
        neighbours: The cells of the other columns in use.
    """

    def __init__(
        self, sheet: Sheet, cells: Callable[[], Iterable[str]], neighbours: Iterable[str] = ()
    ) -> None:
        self._sheet = sheet
        self._cells = cells
        self._neighbours = neighbours

    def read(self, cells: Sequence[str]) -> list[float]:
        """Raises a `NumberError` for the first cell that is no number, or still ambiguous."""
        text = "".join(cells)
        marks = {mark for mark in ".," if mark in text}
        is_exact = all(isinstance(cell, Exact) for cell in cells)
        if "_" not in text and (is_exact or not marks or marks == {self._mark}):
            with contextlib.suppress(ValueError):
                plain = [cell.replace(",", ".") for cell in cells] if "," in marks else cells
                values = list(map(float, plain))
                if math.isfinite(sum(values)):
                    return values
        return [self._read_one(index, cell) for index, cell in enumerate(cells)]

    def _read_one(self, index: int, cell: str) -> float:
        readings = _readings(cell)
        values = readings.values()
        if not values or not math.isfinite(values[-1]):
            raise NumberError(index, f"{cell!r} is not a finite number.")
        if len(values) == 2 and self._mark is None:
            raise NumberError(index, _ambiguity(cell))
        if readings.mark and readings.mark != self._mark and self._ambiguous:
            cause = f"{cell!r} has another decimal mark than the cells before it, so "
            raise NumberError(index, cause + _ambiguity(self._ambiguous))
        return values[0] if self._mark and self._mark in cell else values[-1]

    @cached_property
    def _ambiguous(self) -> str | None:
        return next((cell for cell in self._texts() if len(_readings(cell).values()) == 2), None)

    @cached_property
    def _mark(self) -> str | None:
        if own := next(filter(None, (_readings(cell).mark for cell in self._texts())), None):
            return own
        if not self._ambiguous:
            return "."
        delimiter = self._sheet.delimiter
        usual = "," if delimiter == ";" else "."
        is_usual = any(usual in cell for cell in self._texts())
        others = {_readings(cell).mark for cell in self._neighbours} - {None}
        if not is_usual:
            return others.pop() if len(others) == 1 else None
        if delimiter == ";" or "," not in others:
            return usual
        self._sheet.reading.is_corrected_again = True
        return "," if others == {","} and delimiter != "," else None

    def _texts(self) -> Iterable[str]:
        """The cells that may say something about the decimal mark."""
        marked = (cell for cell in self._cells() if "." in cell or "," in cell)
        return (cell for cell in marked if not isinstance(cell, Exact))


def _readings(cell: str) -> _Readings:
    if isinstance(cell, Exact):
        return _Readings(float(cell), float(cell))
    cell = cell.replace("−", "-")
    return _Readings(
        float(cell.translate(_FROM_POINT)) if _WITH_POINT.fullmatch(cell) else None,
        float(cell.translate(_FROM_COMMA)) if _WITH_COMMA.fullmatch(cell) else None,
    )


def _ambiguity(cell: str) -> str:
    low, high = _readings(cell).values()
    return (
        f"{cell!r} could be {low:g} or {high:g}. Save the file with commas between cells, decimal "
        "points and no thousands separators."
    )
