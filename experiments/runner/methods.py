"""How a config names one of the library's methods."""

from typing import Any, Literal

import jaxdebias as jd

MethodName = Literal[
    "ClippedCycling",
    "AdaptiveCycling",
    "Cycling",
    "Simple",
    "MVUE",
    "Multilevel",
    "SingleTerm",
    "CoupledIMH",
    "SUMO",
    "Regenerative",
    "PlugIn",
    "IWAE",
    "SNIS",
]

# What each field calls the plug-in estimator.
ALIASES = {"IWAE": "PlugIn", "SNIS": "PlugIn"}


def make_method(name: MethodName, **options: Any) -> Any:
    """Builds the method of that name, as in `make_method("Cycling", max_terms=200)`."""
    return getattr(jd, ALIASES.get(name, name))(**options)
