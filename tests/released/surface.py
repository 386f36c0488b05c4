"""Describes, as JSON values, all that programs, scripts and configs may rely on."""

import argparse
import enum
import importlib
import inspect

import jaxdebias as jd
from jaxdebias.experiments import cli
from jaxdebias.experiments.runner import catalogue, loading

# Not reached through `jd.__all__`, but the manual imports them.
_SHOWN_IN_THE_MANUAL = {
    "jaxdebias.targets": ["Kind", "high_variance"],
    "jaxdebias.numpyro": ["LogLikelihood", "fit"],
}


def describe():
    return {"names": names(), "commands": commands(cli._parser()), "keys": config_keys()}


def names():
    """Every public name and attribute, by its dotted path."""
    found = dict(_members("jaxdebias", jd, jd.__all__))
    for module, shown in _SHOWN_IN_THE_MANUAL.items():
        found |= _members(module, importlib.import_module(module), shown)
    return found


def _members(prefix, owner, public):
    for name in public:
        path, member = f"{prefix}.{name}", getattr(owner, name)
        yield path, _facts(member)
        if inspect.ismodule(member):
            yield from _members(path, member, member.__all__)
        elif inspect.isclass(member):
            yield from _members(path, member, _attributes(member))


def _attributes(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("jaxdebias")]
    return sorted({name for base in ours for name in vars(base) if not name.startswith("_")})


def _facts(member):
    if isinstance(member, enum.Enum):
        return {"value": member.value}
    if not callable(member) or _has_a_built_in_signature(member):
        return {}
    parameters = inspect.signature(member).parameters.values()
    facts = {
        "positional": [p.name for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD],
        "named": [p.name for p in parameters if p.kind != p.POSITIONAL_ONLY],
        "required": [
            p.name
            for p in parameters
            if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
        ],
    }
    return facts | ({"fields": list(member._fields)} if hasattr(member, "_fields") else {})


def _has_a_built_in_signature(member):
    return inspect.isclass(member) and issubclass(member, enum.Enum | Exception)


def commands(parser, path="jaxdebias"):
    """Every command, with the number of values that each of its arguments takes."""
    found, arguments, required = {}, {}, []
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, subparser in action.choices.items():
                found |= commands(subparser, f"{path} {name}")
        else:
            spellings = action.option_strings or [action.dest]
            arguments |= dict.fromkeys(spellings, action.nargs)
            required += spellings if action.required else []
    return {path: {"arguments": arguments, "required": required}} | found


def config_keys():
    """Every table and key of every study, with the words that it may be set to."""
    found = {}
    for name, path in catalogue.bundled_configs().items():
        schema = loading.load(path)[0].Config.model_json_schema()
        found |= _keys(name, schema, schema.get("$defs", {}))
    return found


def _keys(path, schema, definitions):
    forms = list(_forms(schema, definitions))
    choices = [choice for form in forms for choice in form.get("enum", [])]
    choices += [form["const"] for form in forms if "const" in form]
    required = [key for form in forms for key in form.get("required", [])]
    yield path, {"choices": choices, "required": required}
    for form in forms:
        for key, inner in form.get("properties", {}).items():
            yield from _keys(f"{path}.{key}", inner, definitions)


def _forms(schema, definitions):
    """The schema, and those that it refers to, allows as alternatives, or holds in a list."""
    yield schema
    inner = [*schema.get("anyOf", []), *([schema["items"]] if "items" in schema else [])]
    if "$ref" in schema:
        inner.append(definitions[schema["$ref"].rpartition("/")[2]])
    for form in inner:
        yield from _forms(form, definitions)
