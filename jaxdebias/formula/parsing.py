"""Splits an lme4 formula into parts that `formulaic` can read."""

import difflib
import itertools
import keyword
import re
from collections.abc import Collection
from typing import NamedTuple

from .._core.arguments import describe, listed

# Quoted text, a name between backticks, a number, or a name as R allows it.
_TOKEN = re.compile(
    r"""("[^"]*"|'[^']*')|`([^`]+)`|\.?\d[\w.]*|((?:[^\W\d]|\.)[\w.]*)(\s*(?:\(|=(?!=)))?"""
)
_CONSTANTS = {"TRUE": "True", "FALSE": "False", "True": "True", "False": "False", "None": "None"}
_RESERVED = {"C", "I", "Q", "np", "log", "exp", "scale", "center", "poly", "factor"}
_FUNCTIONS = {"as.factor": "factor"}


class Bar(NamedTuple):
    """`(terms | a:b)`, whose `group` is (a, b)."""

    terms: str
    group: tuple[str, ...]
    is_correlated: bool


class Parts(NamedTuple):
    """Each is in the aliases of `Names`. A response by `cbind` has two expressions."""

    response: list[str]
    fixed: str
    offsets: list[str]
    bars: list[Bar]


class Names:
    """The columns that formulas use, under aliases that Python can read."""

    def __init__(self, columns: Collection[str]) -> None:
        self._columns, self.aliases = list(columns), dict[str, str]()

    def aliased(self, formula: str) -> str:
        def replace(match: re.Match) -> str:
            _, quoted, name, call = match.groups()
            if call:
                return _FUNCTIONS.get(name, name) + call
            if (
                name
                and name not in self._columns
                and (name in _CONSTANTS or name.startswith(("np.", "contr.")))
            ):
                return _CONSTANTS.get(name, name)
            return self._alias(quoted or name) if quoted or name else match[0]

        return _TOKEN.sub(replace, formula)

    def among(self, parts: list[str]) -> set[str]:
        """The columns that these parts of an aliased formula use."""
        words = set(re.findall(r"\w+", " ".join(parts)))
        return {name for name, alias in self.aliases.items() if alias in words}

    def shown(self, text: str) -> str:
        own = {alias: name for name, alias in self.aliases.items()}
        return re.sub(r"_column\d+_", lambda match: own.get(match[0], match[0]), text)

    def _alias(self, name: str) -> str:
        if name not in self._columns:
            near = difflib.get_close_matches(name, self._columns, 1) or [
                x for x in self._columns if x.lower() == name.lower()
            ]
            hint = f"Did you mean {near[0]!r}?" if near else f"It has {listed(self._columns, 20)}."
            raise ValueError(f"The formula names {name!r}, which the table lacks. {hint}")
        # A column may share its name with a keyword, or with a function that the formula calls.
        is_plain = name.isidentifier() and not keyword.iskeyword(name) and name not in _RESERVED
        return self.aliases.setdefault(name, name if is_plain else f"_column{len(self.aliases)}_")


def parse(formula: str, names: Names, *, has_response: bool = True) -> Parts:
    if not isinstance(formula, str):
        raise TypeError(
            f'A formula is text, such as "y ~ x + (1 | g)", but got {describe(formula)}.'
        )
    sides = _split(_with_powers(names.aliased(formula)), "~")
    if len(sides) != 2 or bool(sides[0].strip()) != has_response or not sides[1].strip():
        form = "y ~ x + (1 | g)" if has_response else "~ 1"
        raise ValueError(f'The formula {formula!r} must have the form "{form}".')
    response = sides[0].strip()
    fixed, offsets, bars = ["1"], [], []
    # A minus sign starts a term too, as in "(1 | g) - 1".
    for term in (
        x.strip() for part in _split(sides[1], "+") for x in _split(part, "-", keeps=True)
    ):
        if inside := _inside(term, "offset"):
            offsets.append(inside)
        elif len(halves := _split(_inside(term, "") or "", "|")) > 1:
            bars += _bars(halves, names.shown(term))
        elif "|" in re.sub(r"""I\(.*\)|"[^"]*"|'[^']*'""", "", term):
            raise ValueError(
                f"The term {names.shown(term)!r} needs parentheses of its own round its bar, as in "
                '"y ~ x + (1 | g)".'
            )
        elif term:
            fixed.append(term)
    both = _inside(response, "cbind")
    return Parts(_split(both, ",") if both else [response], " + ".join(fixed), offsets, bars)


def _bars(halves: list[str], term: str) -> list[Bar]:
    """`a/b` stands for `a` and `a:b`."""
    terms, *between, group = (x.strip() for x in halves)
    levels = [
        [x.strip() for x in level.split(":")] for level in re.sub(r"[()]", "", group).split("/")
    ]
    if (
        between not in ([], [""])
        or not terms
        or not all(x.isidentifier() for y in levels for x in y)
        or re.search(r"\w\(", group)
    ):
        raise ValueError(
            f"The term {term!r} must be like (1 | g), (x || g), (x | a/b) or (x | a:b), with names "
            "of columns after the bar. Any column serves as labels, so it needs no factor()."
        )
    groups = [tuple(x for level in levels[: i + 1] for x in level) for i in range(len(levels))]
    return [Bar(terms, each, not between) for each in groups]


def _with_powers(formula: str) -> str:
    """Inside a call, R's ^ is Python's **. Outside one, `formulaic` reads it as R does."""
    found, calls = [], []
    for before, character in zip(" " + formula, formula, strict=False):
        if character == "(":
            calls.append(before.isalnum() or before == "_")
        elif character == ")" and calls:
            calls.pop()
        found.append("**" if character == "^" and any(calls) else character)
    return "".join(found)


def _inside(term: str, function: str) -> str | None:
    """The argument, if the whole term is one call of this function."""
    match = re.fullmatch(rf"{function}\s*\((.*)\)", term, re.DOTALL)
    return match[1] if match and min(_depths(match[1]), default=0) >= 0 else None


def _split(text: str, separator: str, *, keeps: bool = False) -> list[str]:
    """Outside all brackets and quotes."""
    depths = _depths(text)
    if depths and (depths[-1] or min(depths) < 0):
        raise ValueError(f"The brackets of {text.strip()!r} do not match.")
    cuts = [i for i, each in enumerate(zip(text, depths, strict=True)) if each == (separator, 0)]
    starts = [0, *(cut + (not keeps) for cut in cuts)]
    return [text[start:end] for start, end in zip(starts, [*cuts, len(text)], strict=True)]


def _depths(text: str) -> list[int]:
    plain = re.sub(r""""[^"]*"|'[^']*'""", lambda match: f"({'x' * (len(match[0]) - 2)})", text)
    return list(itertools.accumulate((x in "([{") - (x in ")]}") for x in plain))
