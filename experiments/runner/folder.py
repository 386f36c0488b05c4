"""A result folder: whose it is, the progress saved in it, and the results that replace that.

`summary.json` and `progress/run.json` each record the config and data of the run that wrote
them. Results are replaced only once their successors are complete.
"""

import contextlib
import hashlib
import json
import os
import re
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ..readers.errors import InputError
from .atomic import write_files
from .config import StudyConfig

FORMAT = 1

_RESULT_FILES = ["config.toml", "results.csv", "report.html", "summary.json", "*.png"]
_UNIT_FILES = "*." + "[0-9a-f]" * 16 + ".*"
_REMEDY = "Choose another folder with --out, or pass --overwrite to replace what is there."


class Folder:
    """The folder of one run.

    Attributes:
        record: The `format`, `config`, `data_sha256` and `environment` of this run.
        resumed: The record of the interrupted run that this one continues, if any.
    """

    def __init__(self, path: Path, config: StudyConfig, record: Mapping[str, Any]) -> None:
        self.record = record
        self.resumed: dict[str, Any] | None = None
        self._path = path
        self._config = config
        self._progress = path / "progress"
        self._owns_progress = False

    @contextlib.contextmanager
    def claim(self, *, overwrite: bool) -> Iterator[None]:
        """Holds the folder for this run, unless it holds another's work."""
        is_new = not self._path.exists()
        if not is_new and not self._path.is_dir():
            raise InputError(f"{self._path} is a file. --out takes a folder.")
        self._path.mkdir(parents=True, exist_ok=True)
        with _lock(self._path):
            saved = _read_record(self._progress / "run.json")
            if saved and not self._difference(saved):
                self.resumed, self._owns_progress = saved, True
            elif not overwrite:
                self._refuse_other_work(saved)
            try:
                yield
            finally:
                if is_new and not any(self._path.iterdir()):
                    self._path.rmdir()

    def has_results(self) -> bool:
        """Of this config and data."""
        record = _read_record(self._path / "summary.json")
        return record is not None and not self._difference(record)

    def is_finished(self) -> bool:
        """Whether it has results of this very study, and no work is under way."""
        record = _read_record(self._path / "summary.json") or {}
        ours, theirs = (x.get("environment", {}).get("study_sha256") for x in (self.record, record))
        return self.has_results() and ours == theirs and not (self._progress / "run.json").exists()

    def load_unit(self, name: str, suffix: str) -> bytes:
        """The saved bytes of a unit of work, or none if it is still to do."""
        path = self._progress / _file_name(name, suffix)
        return path.read_bytes() if self._owns_progress and path.exists() else b""

    def save_unit(self, name: str, suffix: str, content: bytes) -> None:
        """Saves a finished unit of work."""
        self._own_progress()
        write_files(self._progress, {_file_name(name, suffix): content})

    def save_results(self, files: Mapping[str, bytes], *, keep_progress: bool) -> None:
        """Puts `files` in place of earlier results, and deletes the saved progress."""
        self._own_progress()
        earlier = _read_record(self._path / "summary.json") or {}
        write_files(self._path, files)
        for path in self._path.glob("*.png"):
            if path.name in earlier.get("figures", []) and path.name not in files:
                path.unlink()
        if not keep_progress:
            self._clear_progress()

    def _own_progress(self) -> None:
        # Put off until there is something to save, so that a run with bad input changes nothing.
        if not self._owns_progress:
            self._clear_progress()
            self._progress.mkdir(exist_ok=True)
            write_files(self._progress, {"run.json": json.dumps(self.record, indent=2).encode()})
            self._owns_progress = True

    def _clear_progress(self) -> None:
        for path in [*self._progress.glob(_UNIT_FILES), self._progress / "run.json"]:
            path.unlink(missing_ok=True)
        with contextlib.suppress(OSError):  # It is absent, or holds files that are not ours.
            self._progress.rmdir()

    def _refuse_other_work(self, unfinished: Mapping[str, Any] | None) -> None:
        finished = _read_record(self._path / "summary.json")
        for record, kind in [(unfinished, "an unfinished run"), (finished, "the results")]:
            if record and (difference := self._difference(record)):
                remedy = _REMEDY
                if record is unfinished and difference.startswith("another config"):
                    remedy += f" To finish that run: jaxdebias run {self._path}"
                raise InputError(f"{self._path} holds {kind} of {difference}. {remedy}")
        at_risk = [path.name for pattern in _RESULT_FILES for path in self._path.glob(pattern)]
        if at_risk and not finished:
            raise InputError(f"{self._path} holds {at_risk[0]}, from no known run. {_REMEDY}")

    def _difference(self, record: Mapping[str, Any]) -> str | None:
        """How the run of `record` differs from this one. Its data file may have moved."""
        if record["format"] != FORMAT:
            return f"a later release of jaxdebias (format {record['format']})"
        theirs, ours = record["config"], self._config.to_values()
        with contextlib.suppress(InputError):
            # This fills in the defaults of keys that were added since the record was written.
            theirs = self._config.from_values(theirs, self._path).to_values()
        for key in {**ours, **theirs}:
            if key != "data" and theirs.get(key) != ours.get(key):
                return f"another config ({key} = {theirs.get(key)!r}, not {ours.get(key)!r})"
        if record.get("data_sha256") != self.record["data_sha256"]:
            return "this config on other data, or from before the data file changed"
        return None


@contextlib.contextmanager
def claim_for_sweep(path: Path, *, overwrite: bool) -> Iterator[None]:
    """A sweep's own files only join those of its runs, so a later sweep may replace them."""
    if path.exists() and not path.is_dir():
        raise InputError(f"{path} is a file. --out takes a folder.")
    path.mkdir(parents=True, exist_ok=True)
    with _lock(path):
        at_risk = [x.name for pattern in [*_RESULT_FILES, "progress"] for x in path.glob(pattern)]
        if at_risk and not (overwrite or _is_sweep(path)):
            raise InputError(f"{path} holds {at_risk[0]}, which is from no sweep. {_REMEDY}")
        yield


def _is_sweep(folder: Path) -> bool:
    try:
        return "sweep" in json.loads((folder / "summary.json").read_bytes())
    except (OSError, ValueError, TypeError):
        return False


def recorded_config(folder: Path) -> dict[str, Any]:
    """The config of the folder's unfinished run, or else of its results."""
    record = _read_record(folder / "progress/run.json") or _read_record(folder / "summary.json")
    if record is None and _is_sweep(folder):
        raise InputError(f"{folder} holds a sweep. Repeat its command, or name one of its folders.")
    if record is None:
        raise InputError(f"{folder} is a folder that holds no run. Name a config file in it.")
    return record["config"]


def _read_record(path: Path) -> dict[str, Any] | None:
    try:
        record = json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError):
        return None
    match record:
        case {"format": int(), "config": dict()}:
            return record
    return None


def _file_name(unit: str, suffix: str) -> str:
    readable = re.sub(r"[^A-Za-z0-9]+", "-", unit)[:80]
    return f"{readable}.{hashlib.sha256(unit.encode()).hexdigest()[:16]}{suffix}"


@contextlib.contextmanager
def _lock(folder: Path) -> Iterator[None]:
    """Keeps a second run out. The system frees the lock however the process ends."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another run is writing to {folder}. Wait, or use --out.") from None
        except OSError:
            pass  # Some network file systems have no locks.
        yield
    finally:
        os.close(descriptor)
