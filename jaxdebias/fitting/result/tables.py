"""A fit's estimates as a table, in text and in HTML."""

import html
import math
from typing import Any

_MOST_SHOWN = 200
_HEADER = ["", "estimate", "std. error", "z", "P(>|z|)", "MC error"]


def as_text(above: list[str], rows: list[tuple], below: list[str]) -> str:
    """Each of `rows` is a name, an estimate, and its standard and Monte Carlo errors."""
    table = [_HEADER, *(_cells(*row) for row in rows[:_MOST_SHOWN])]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in table
    ]
    return "\n".join([*above, "", *lines, *_rest(rows), *(f"\n{note}" for note in below)])


def as_html(above: list[str], rows: list[tuple], below: list[str]) -> str:
    """The same for a notebook. Every piece of text is escaped, since names come from the user."""

    def tagged(tag: str, texts: list[str]) -> str:
        return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

    body = "".join(f"<tr>{tagged('td', _cells(*row))}</tr>" for row in rows[:_MOST_SHOWN])
    table = f"<table><thead><tr>{tagged('th', _HEADER)}</tr></thead><tbody>{body}</tbody></table>"
    # These classes stop a notebook from reading a name between dollar signs as mathematics.
    whole = tagged("p", above) + table + tagged("p", _rest(rows) + below)
    return f'<div class="tex2jax_ignore mathjax_ignore">{whole}</div>'


def _rest(rows: list[tuple]) -> list[str]:
    return [f"... and {len(rows) - _MOST_SHOWN:,} more"] if len(rows) > _MOST_SHOWN else []


def _cells(name: str, estimate: Any, stderr: Any, mc_stderr: Any) -> list[str]:
    if not 0 < stderr < math.inf:
        error = f"{mc_stderr:.2g}" if math.isfinite(mc_stderr) else "-"
        return [name, f"{estimate:.4g}", "-", "-", "-", error]
    # Enough decimals for three figures of the standard error.
    decimals = max(2 - math.floor(math.log10(stderr)), 0)
    z = estimate / stderr
    chance = math.erfc(abs(z) / math.sqrt(2))
    shown = [f"{number:.{decimals}f}" for number in (estimate, stderr, mc_stderr)]
    return [name, *shown[:2], f"{z:.2f}", f"{chance:.3f}" if chance >= 1e-3 else "<0.001", shown[2]]
