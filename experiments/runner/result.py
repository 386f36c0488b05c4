"""What a study hands back: rows, metrics, tables, figures, notes and counts of flags."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

import jaxdebias as jd

Row = dict[str, Any]


class Table(NamedTuple):
    """A table for people to read. Its cells are formatted already."""

    title: str
    columns: list[str]
    cells: list[list[str]]


class Illustration(NamedTuple):
    """A figure and its caption."""

    figure: Figure
    caption: str


@dataclass
class Result:
    """The outcome of a study, which fills it in as it goes.

    Attributes:
        title: The report's heading.
        rows: The tidy rows of `results.csv`, whose columns are the union of the rows' keys.
        metrics: The headline numbers of `summary.json`: numbers, or lists or dicts of them.
        notes: Paragraphs of plain text, shown under the tables.
        tables: See `add_table`.
        figures: See `add_figure`.
        flags: See `add_flags`.
        shows_flags: Whether they get a table. They are stored either way.
        failure: Why the command should end with an error, once all is stored and shown.
    """

    title: str
    rows: list[Row] = field(default_factory=list)
    metrics: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    figures: dict[str, Illustration] = field(default_factory=dict)
    flags: dict[str, Counter[str]] = field(default_factory=dict)
    shows_flags: bool = True
    failure: str | None = None

    def add_table(
        self, title: str, rows: Sequence[Mapping[str, Any]], columns: Sequence[str] | None = None
    ) -> None:
        """Shows `rows` in the terminal and the report. Floats get four significant digits."""
        self.tables.append(make_table(title, rows, columns))

    def add_part(self, part: str, title: str, rows: Sequence[Row]) -> None:
        """Shows `rows` as a table, and stores them with `part` in a column of that name."""
        self.rows += [{"part": part, **row} for row in rows]
        self.add_table(title, rows)

    def add_metrics(self, name: str, rows: Iterable[Row], key: str) -> None:
        """Each row's `key`, under a name that the row fills in, such as "bias/{method}"."""
        self.metrics |= {name.format_map(row): row[key] for row in rows}

    def add_figure(self, name: str, figure: Figure, caption: str) -> None:
        """Stores `figure` as `name`.png, and shows it in the report."""
        self.figures[name] = Illustration(figure, caption)

    def add_flags(self, label: str, counts: Mapping[str, Any]) -> None:
        """Adds the counts of `count_flags` to those under `label`. Other keys are passed over."""
        keys = ["estimates", "flagged", *jd.Status.__members__]
        total = self.flags.setdefault(label, Counter())
        total.update({key: int(counts[key]) for key in keys if key in counts})

    def all_tables(self) -> list[Table]:
        """The study's tables, then one of flagged estimates."""
        if not (self.flags and self.shows_flags):
            return self.tables
        raised = [flag for flag in jd.Status.__members__ if self._is_raised(flag)]
        rows = [
            {"": label, **{key: counts[key] for key in ["estimates", "flagged", *raised]}}
            for label, counts in self.flags.items()
        ]
        return [*self.tables, make_table("Flagged estimates (counted, never dropped)", rows)]

    def _is_raised(self, flag: str) -> bool:
        return any(counts[flag] for counts in self.flags.values())


def count_flags(status: Any) -> dict[str, int]:
    """Counts the `estimates` in an array of statuses, those `flagged`, and those with each flag."""
    status = np.asarray(status, np.int32)  # A saved unit may hold bytes, too narrow for some flags.
    by_flag = {name: status & flag.value for name, flag in jd.Status.__members__.items()}
    raised = {"flagged": status, **by_flag}
    return {"estimates": status.size, **{k: int(np.count_nonzero(v)) for k, v in raised.items()}}


def columns_of(rows: Iterable[Mapping[str, Any]]) -> list[str]:
    """The keys of all rows, in order of first appearance."""
    return list(dict.fromkeys(key for row in rows for key in row))


def make_table(
    title: str, rows: Sequence[Mapping[str, Any]], columns: Sequence[str] | None = None
) -> Table:
    """Formats `rows`. A row that lacks a column has an empty cell there."""
    columns = list(columns or columns_of(rows))
    return Table(title, columns, [[_format(row.get(key)) for key in columns] for row in rows])


def plain(value: Any) -> Any:
    """Turns the NumPy and JAX values in a nest of dicts and lists into Python's."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _format(value: Any) -> str:
    match value := plain(value):
        case None:
            return ""
        case bool():
            return "yes" if value else "no"
        case int():
            return f"{value:,}"
        case float():
            return f"{value:,.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.4g}"
    return str(value)
