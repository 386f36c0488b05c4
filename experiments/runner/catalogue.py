"""Finds the bundled configs and the studies. Only importing a study loads JAX."""

import importlib
import importlib.util
import pkgutil
import sys
from importlib import resources
from pathlib import Path
from types import ModuleType

from .. import studies
from ..readers.errors import InputError, suggest

OWN_STUDY = "jaxdebias_own_study"


def bundled_configs() -> dict[str, Path]:
    """The path of each bundled config, by name."""
    folder = Path(str(resources.files("jaxdebias.configs")))
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def describe(path: Path) -> str:
    """The comment on the first line of a bundled config."""
    return path.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")


def find_bundled(name: str) -> Path:
    """The bundled config of that name."""
    configs = bundled_configs()
    if name not in configs:
        raise InputError(f"no bundled experiment is named {name!r}. {suggest(name, configs)}")
    return configs[name]


def find_config(name_or_file: str) -> Path:
    """The bundled config of that name, or else the file at that path."""
    configs = bundled_configs()
    path = configs.get(name_or_file, Path(name_or_file).expanduser())
    if not path.exists():
        raise InputError(
            f"{name_or_file!r} is neither a file nor a bundled experiment. "
            f"{suggest(name_or_file, configs)}"
        )
    return path


def import_study(name: object, source: Path) -> ModuleType:
    """Imports the study that the config at `source` names, if it is one of ours."""
    known = [module.name for module in pkgutil.iter_modules(studies.__path__)]
    if str(name).endswith(".py"):
        raise InputError(
            f"{source}: study: a config never runs code. Add --study and the path of {name!r}."
        )
    if name not in known:
        cause = "the key is missing" if name is None else f"there is no study {name!r}"
        raise InputError(f"{source}: study: {cause}. {suggest(str(name or ''), known)}")
    return importlib.import_module(f"{studies.__name__}.{name}")


def import_file(path: Path) -> ModuleType:
    """Runs the user's own study as a module. As with a script, it may import its neighbours."""
    from .config import StudyConfig

    spec = importlib.util.spec_from_file_location(OWN_STUDY, path) if path.is_file() else None
    if spec is None or spec.loader is None:
        raise InputError(f"--study takes a Python file, but {path} is none.")
    sys.modules[OWN_STUDY] = study = importlib.util.module_from_spec(spec)
    sys.path.append(str(path.resolve().parent))
    spec.loader.exec_module(study)
    schema = getattr(study, "Config", None)
    if not (isinstance(schema, type) and issubclass(schema, StudyConfig) and hasattr(study, "run")):
        raise InputError(
            f"{path} must define a class Config(StudyConfig), and run(config, context)."
        )
    return study
