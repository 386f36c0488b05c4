"""Renders a result as the files of a result folder, and for the terminal."""

import csv
import io
import json
import math
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2
import rich.box
import rich.table
import tomli_w
from matplotlib.figure import Figure
from rich.console import Console

from ..readers.reading import listed
from .result import Result, Row, columns_of, plain

_PIPE_WIDTH = 10_000
_FONT_WARNING = r"Glyph (\d+) .*missing from|Matplotlib currently does not support"
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x1f\x7f-\x9f]")


def render_files(result: Result, record: Mapping[str, Any]) -> dict[str, bytes]:
    """The contents of each file. `summary.json` is last, so it marks a complete set."""
    config = tomli_w.dumps({"folders": record["sweep"]} if "sweep" in record else record["config"])
    images = _draw(result)
    summary = {
        **record,
        "metrics": result.metrics,
        "flags": result.flags,
        "notes": result.notes,
        "figures": list(images),
    }
    texts = {
        **({"config.toml": config} if "config" in record else {}),
        "results.csv": _csv(result.rows),
        "report.html": _html(result, config, record["environment"]),
        "summary.json": json.dumps(_strict_json(plain(summary)), indent=2) + "\n",
    }
    return images | {name: text.encode(errors="replace") for name, text in texts.items()}


def print_result(result: Result) -> None:
    """Prints the tables and notes. Into a pipe they go with no colour and no wrapping."""
    console = Console(markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = _PIPE_WIDTH
    console.print(_printable(result.title), style="bold")
    for table in result.all_tables():
        grid = rich.table.Table(box=rich.box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for index, column in enumerate(table.columns):
            grid.add_column(
                _printable(column), justify="right" if index else "left", overflow="fold"
            )
        for cells in table.cells:
            grid.add_row(*map(_printable, cells))
        console.print(f"\n{_printable(table.title)}", style="bold")
        console.print(grid)
    for note in result.notes:
        console.print(f"\n{_printable(note)}")


def _printable(text: str) -> str:
    return _CONTROL_CHARACTERS.sub(" ", text)


def _draw(result: Result) -> dict[str, bytes]:
    """The figures as files. Matplotlib's warning for each letter that it lacks becomes one note."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", _FONT_WARNING)
        images = {f"{name}.png": _png(each.figure) for name, each in result.figures.items()}
    lacking = set()
    for each in caught:
        if not (found := re.match(_FONT_WARNING, str(each.message))):
            warnings.showwarning(each.message, each.category, each.filename, each.lineno)
        elif found[1]:
            lacking.add(chr(int(found[1])))
    if lacking:
        result.notes.append(
            f"The figures' font lacks some characters, which show as boxes: "
            f"{listed(sorted(lacking))}. The tables and results.csv have the full names."
        )
    return images


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130)
    return buffer.getvalue()


def _csv(rows: Sequence[Row]) -> str:
    columns = columns_of(rows)
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(map(_csv_cell, columns))
    writer.writerows([_csv_cell(row.get(key)) for key in columns] for row in map(plain, rows))
    return buffer.getvalue()


def _csv_cell(value: Any) -> Any:
    """Puts an apostrophe before text that a spreadsheet would run as a formula."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value


def _html(result: Result, config: str, environment: Mapping[str, Any]) -> str:
    source = Path(__file__).with_name("report.html").read_text(encoding="utf-8")
    template = jinja2.Template(source, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    return template.render(result=result, config=config, environment=environment)


def _strict_json(value: Any) -> Any:
    """Replaces NaN and the infinities, which JSON lacks, with null."""
    if isinstance(value, dict):
        return {key: _strict_json(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_strict_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
