"""Runs a study on every combination of some settings, each in its own folder, and joins them."""

import csv
import hashlib
import io
import itertools
import json
import math
import re
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from ..readers.errors import InputError
from .atomic import write_files
from .config import StudyConfig
from .execute import record_of
from .folder import FORMAT, Folder, claim_for_sweep
from .loading import list_items
from .report import render_files
from .result import Result

MAX_COMBINATIONS = 1000
# With more combinations than this, each gets a line of the table, and not a column.
_MOST_COLUMNS = 8


class Combination(NamedTuple):
    """The swept `values` as they were typed, and the run that they make."""

    values: dict[str, str]
    study: ModuleType
    config: StudyConfig

    @property
    def label(self) -> str:
        return " ".join(f"{key}={value}" for key, value in self.values.items())

    @property
    def folder_name(self) -> str:
        digest = hashlib.sha256(ascii(sorted(self.values.items())).encode()).hexdigest()[:8]
        values = "-".join(f"{key}-{value}" for key, value in sorted(self.values.items()))
        return f"{re.sub(r'[^A-Za-z0-9_.]+', '-', values)[:80].strip('-.')}-{digest}"


def combinations(
    sweeps: Sequence[str], load: Callable[[list[str]], tuple[ModuleType, StudyConfig]]
) -> list[Combination]:
    """Checks them all. `load` takes further settings of the form KEY=VALUE."""
    axes: dict[str, list[str]] = {}
    for sweep in sweeps:
        key, _, text = (part.strip() for part in sweep.partition("="))
        if not key or not (values := list_items(text, may_be_bracketed=False)):
            raise InputError(f"--sweep takes KEY=A,B, such as seed=0,1, but got {sweep!r}.")
        if key.lower() in map(str.lower, axes):
            raise InputError(f"--sweep has {key} twice. List all its values in one place.")
        axes[key] = values
    if (count := math.prod(map(len, axes.values()))) > MAX_COMBINATIONS:
        raise InputError(f"--sweep makes {count:,} runs, and the limit is {MAX_COMBINATIONS:,}.")
    found: dict[str, Combination] = {}
    for chosen in itertools.product(*axes.values()):
        own = dict(zip(axes, chosen, strict=True))
        each = Combination(own, *load([f"{key}={value}" for key, value in own.items()]))
        # Making the record reads any data file too.
        identity = json.dumps(record_of(each.study, each.config)["config"])
        if (first := found.setdefault(identity, each)) is not each:
            raise InputError(f"--sweep makes one run twice: {first.label}, and {each.label}.")
    return list(found.values())


def run_sweep(
    runs: list[Combination],
    out: Path,
    execute: Callable[[ModuleType, StudyConfig, Path], Result],
    *,
    overwrite: bool,
) -> Result:
    """Runs those that are not finished. One that fails leaves the others to go on."""
    result, metrics, failed = Result(f"A sweep of {runs[0].config.study}"), {}, []
    with claim_for_sweep(out, overwrite=overwrite):
        for number, run in enumerate(runs, start=1):
            print(f"Run {number} of {len(runs)}: {run.label}", file=sys.stderr, flush=True)
            path = out / run.folder_name
            folder = Folder(path, run.config, record := record_of(run.study, run.config))
            try:
                failure = (
                    None if folder.is_finished() else execute(run.study, run.config, path).failure
                )
            except Exception as error:
                if not isinstance(error, InputError | OSError):
                    traceback.print_exc()
                failure = str(error) or type(error).__name__
            if failure:
                failed.append(run.label)
                result.notes.append(f"{run.label} failed: {failure}")
            if folder.has_results():
                result.rows += _rows(path, run.values)
                metrics[run.label] = json.loads((path / "summary.json").read_bytes())["metrics"]
        if failed:
            result.failure = f"{len(failed)} of {len(runs)} runs failed: {'; '.join(failed[:8])}."
        if metrics:
            result.metrics = metrics
            result.add_table("Headline figures", _side_by_side(metrics))
            folders = {run.label: run.folder_name for run in runs}
            whole = {"format": FORMAT, "sweep": folders, "environment": record["environment"]}
            write_files(out, render_files(result, whole))
    return result


def _rows(folder: Path, values: Mapping[str, str]) -> Iterator[dict[str, Any]]:
    text = (folder / "results.csv").read_bytes().decode()
    for row in csv.DictReader(io.StringIO(text, newline="")):
        own = {f"{key} (study)" if key in values else key: _cell(x) for key, x in row.items()}
        yield {**{key: _cell(x) for key, x in values.items()}, **own}


def _cell(text: str) -> Any:
    """A negative number must not be taken for a spreadsheet's formula."""
    if re.fullmatch(r"-\d+", text):
        return int(text)
    return float(text) if re.fullmatch(r"-(inf|\d*\.?\d+(e[+-]?\d+)?)", text) else text


def _side_by_side(metrics: Mapping[str, Any]) -> list[dict[str, Any]]:
    flat = {label: dict(_flattened(own)) for label, own in metrics.items()}
    if len(flat) > _MOST_COLUMNS:
        return [{"run": label, **own} for label, own in flat.items()]
    names = dict.fromkeys(name for own in flat.values() for name in own)
    return [{"": name, **{label: own.get(name) for label, own in flat.items()}} for name in names]


def _flattened(metrics: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in metrics.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{name}/")
        elif not isinstance(value, list):
            yield prefix + name, value
