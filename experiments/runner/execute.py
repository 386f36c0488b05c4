"""One run, from a validated config to a folder of results."""

import contextlib
import hashlib
import json
import os
import platform
from importlib import metadata
from pathlib import Path
from types import ModuleType
from typing import Any

import jax

from ..readers.errors import InputError
from ..readers.reading import Reading
from ..readers.text import read_bytes
from .catalogue import OWN_STUDY
from .config import StudyConfig
from .context import Context
from .folder import FORMAT, Folder
from .memory import explain_exhaustion
from .processes import all_agree, device_mesh, from_writer, is_writer
from .progress import Display
from .report import render_files
from .result import Result


def execute(
    study: ModuleType,
    config: StudyConfig,
    out: Path,
    *,
    overwrite: bool = False,
    keep_progress: bool = False,
) -> Result:
    """Runs a study, or resumes it, and stores its results in `out`."""
    folder = Folder(out, config, record_of(study, config))
    # The data file may have another path on each machine.
    work = [config.to_values() | {"data": None}, folder.record["data_sha256"]]
    if not all_agree(json.dumps(work)):
        raise InputError("the processes have different configs or data. Give each the same.")
    with contextlib.ExitStack() as stack:
        from_writer(lambda: stack.enter_context(folder.claim(overwrite=overwrite)))
        display = stack.enter_context(Display(silent=not is_writer()))
        if folder.resumed:
            display.say(f"Resuming from the progress saved in {out}.")
        reading = Reading.of(config)
        stack.enter_context(explain_exhaustion())
        result = study.run(config, Context(config.seed, folder, display, device_mesh(), reading))
        if not isinstance(result, Result):
            raise InputError(f"the study's run must return a Result, but gave {result!r}.")
        if is_writer():
            result.notes = [*reading.notes, *result.notes, *_note_changed_environment(folder)]
            folder.save_results(render_files(result, folder.record), keep_progress=keep_progress)
    return result


def record_of(study: ModuleType, config: StudyConfig) -> dict[str, Any]:
    data = getattr(config, "data", None)
    digest = hashlib.sha256(read_bytes(data)).hexdigest() if isinstance(data, Path) else None
    environment = _environment()
    if study.__name__ == OWN_STUDY:
        environment["study_sha256"] = hashlib.sha256(
            Path(str(study.__file__)).read_bytes()
        ).hexdigest()
    return {
        "format": FORMAT,
        "config": config.to_values(),
        "data_sha256": digest,
        "environment": environment,
    }


def _environment() -> dict[str, Any]:
    return {
        **{name: metadata.version(name) for name in ["jaxdebias", "jax", "numpy", "optax"]},
        "python": platform.python_version(),
        "system": f"{platform.system()} {platform.machine()}",
        "cpus": os.cpu_count(),
        "device": jax.devices()[0].device_kind,
        "devices": jax.device_count(),
        "processes": jax.process_count(),
        "x64_by_default": jax.config.read("jax_enable_x64"),
    }


def _note_changed_environment(folder: Folder) -> list[str]:
    before = (folder.resumed or {}).get("environment", {})
    now = folder.record["environment"]
    changed = {key: value for key, value in before.items() if now.get(key) != value}
    if not changed:
        return []
    return [
        f"This run was begun in another environment, {json.dumps(changed)}, so its numbers may "
        "differ from those of an unbroken run."
    ]
