"""Reads a config file and lays `[quick]` and `--set` over it. Nothing in it is evaluated."""

import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from pydantic import TypeAdapter, ValidationError

from ..readers.errors import InputError
from ..readers.text import MEGABYTE, decode, fold, read_bytes
from .catalogue import import_study
from .config import Section, StudyConfig, as_json, section_at
from .folder import recorded_config

MAX_CONFIG_BYTES = MEGABYTE
MAX_DEPTH = 16

_TOO_DEEP = f"tables and lists are nested more deeply than the limit of {MAX_DEPTH} levels."


def load(
    path: Path,
    *,
    quick: bool = False,
    settings: Iterable[str] = (),
    study: ModuleType | None = None,
) -> tuple[ModuleType, StudyConfig]:
    """Returns the study that a config file names, and its validated config.

    Args:
        path: The TOML file, or a result folder.
        quick: Whether its `[quick]` table applies.
        settings: Texts of the form KEY=VALUE, which apply last.
        study: The user's own, from `import_file`. Only the command line may name code.
    """
    values = recorded_config(path) if path.is_dir() else _read_toml(path)
    _check_depth(values, path)
    values = _respell(values, ["study", "quick"], path)
    if study is None:
        study = import_study(values.get("study"), path)
        name = values["study"]
    else:
        name = Path(str(study.__file__)).name
        if values.get("study", name) not in (name, Path(name).stem):
            raise InputError(
                f"{path}: study: this is a config of {values['study']!r}, not {name!r}."
            )
        values["study"] = name
    schema = study.Config
    quick_values = values.pop("quick", {})
    if not isinstance(quick_values, dict):
        raise InputError(f"{path}: quick: this must be a table of values, under a line [quick].")
    values = _respell(values, schema.model_fields, path)
    quick_values = _respell(quick_values, schema.model_fields, path)
    # A key added at the end of a file lands in [quick], where it would be ignored in silence.
    if stray := [key for key in quick_values if key not in values]:
        raise InputError(
            f"{path}: quick.{stray[0]}: [quick] only replaces keys that are set above it. "
            "Check the spelling, or move the line above the first [table]."
        )
    values = _anchor_data(_merge(values, quick_values) if quick else values, path.parent)
    for setting in settings:
        changes = _parse_setting(setting, schema)
        _check_depth(changes, "--set")
        values = _merge(values, _anchor_data(changes, Path.cwd()))
    if values["study"] != name:
        raise InputError("study: --set and [quick] cannot change the study. Run its own config.")
    return study, schema.from_values(values, path)


def _read_toml(path: Path) -> dict[str, Any]:
    text = decode(read_bytes(path, MAX_CONFIG_BYTES), path).replace("\N{NO-BREAK SPACE}", " ")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: {_TOO_DEEP}") from None
    except ValueError as error:
        raise InputError(
            f"{path}: this is not valid TOML: {error}. Text goes in straight quotes, a Windows "
            "path in single quotes, and a number has a decimal point."
        ) from None


def _check_depth(value: Any, source: object, depth: int = 0) -> None:
    if isinstance(value, dict | list):
        if depth >= MAX_DEPTH:
            raise InputError(f"{source}: {_TOO_DEEP}")
        for item in value.values() if isinstance(value, dict) else value:
            _check_depth(item, source, depth + 1)


def _respell(values: Mapping[str, Any], keys: Iterable[str], source: object) -> dict[str, Any]:
    """Gives the schema's spelling to keys that differ from it only in case or spacing."""
    spelling = {fold(key): key for key in keys}
    respelt: dict[str, Any] = {}
    for given, value in values.items():
        key = spelling.get(fold(given), given)
        if key in respelt:
            raise InputError(f"{source}: {key}: the key is set twice, once as {given!r}.")
        respelt[key] = value
    return respelt


def _merge(values: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(values)
    for key, value in changes.items():
        both_tables = isinstance(value, dict) and isinstance(values.get(key), dict)
        merged[key] = _merge(values[key], value) if both_tables else value
    return merged


def _anchor_data(values: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Makes the path in `data` absolute, taking a relative one from `folder`."""
    if not isinstance(values.get("data"), str):
        return values
    return {**values, "data": os.path.abspath(folder / os.path.expanduser(values["data"]))}


def _parse_setting(setting: str, schema: type[Section]) -> dict[str, Any]:
    dotted_key, equals, text = (part.strip() for part in setting.partition("="))
    if not (dotted_key and equals):
        raise InputError(f"--set takes KEY=VALUE, such as seed=1, but got {setting!r}.")
    *tables, key = dotted_key.split(".")
    section = section_at(schema, tables)
    fields = section.model_fields if section else {}
    [key] = _respell({key: text}, fields, "--set")
    value = _read_as(fields[key].annotation if key in fields else Any, text)
    for name in reversed([*tables, key]):
        value = {name: value}
    return value


def _read_as(annotation: Any, text: str) -> Any:
    """Reads `text` as TOML, as bare text or as a list with commas: the first that fits the key.

    Shells eat quotes and brackets, so users leave them out.
    """
    items = list_items(text)
    value = _toml_value(text)
    _check_depth([value, *map(_toml_value, items)], "--set")
    readings = [_as_typed(text), text, value]
    readings += [list(map(_as_typed, items)), items, list(map(_toml_value, items))]
    adapter = TypeAdapter(annotation)
    closest = value
    for reading in readings:
        try:
            adapter.validate_json(as_json(reading), strict=True)
        except ValidationError as error:
            # A list with a bad item makes a better message than "this should be a list".
            if all(mistake["loc"] for mistake in error.errors()) and closest == text:
                closest = reading
        else:
            return reading
    return closest


def list_items(text: str, *, may_be_bracketed: bool = True) -> list[str]:
    """Splits at the commas outside brackets, inside any pair of brackets round the whole."""
    item = r"(?:\[[^][]*\]|[^][,])"
    if may_be_bracketed and (whole := re.fullmatch(rf"\[((?:{item}|,)*)\]", text)):
        text = whole[1]
    return list(filter(None, map(str.strip, re.findall(rf"(?:{item}|[][])+", text))))


def _as_typed(text: str) -> Any:
    """The TOML value, unless as a name it would be another: 1_2 is not 12."""
    value = _toml_value(text)
    return value if isinstance(value, str | bool | list | dict) or str(value) == text else text


def _toml_value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except RecursionError:
        raise InputError(f"--set: {_TOO_DEEP}") from None
    except ValueError:
        return text
