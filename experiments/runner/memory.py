"""Refuses work that cannot fit in memory, if possible before any of it is done."""

import contextlib
import math
import os
import re
from collections.abc import Iterator

import jax

from ..readers.errors import InputError

_GIGABYTE = 10**9
# XLA words it in the second way when an array is too large even to ask for.
_TOO_LARGE = re.compile("out of memory|number of elements .* is too large", re.IGNORECASE)


def require_memory(key: str, value: int, bytes_for_each: float) -> None:
    """Refuses a `value` of the config's `key` if each unit of it takes too many bytes."""
    needed, available = value * bytes_for_each, _total_bytes()
    if needed > available:
        raise InputError(
            f"{key}: {value:,} would take about {needed / _GIGABYTE:,.0f} GB of memory here, and "
            f"the device has {available / _GIGABYTE:,.0f} GB. Lower it to well below "
            f"{int(available / bytes_for_each):,}."
        )


@contextlib.contextmanager
def explain_exhaustion() -> Iterator[None]:
    """For work whose size was not foreseen: says what to change, in place of a traceback."""
    try:
        yield
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not isinstance(error, MemoryError) and not _TOO_LARGE.search(str(error)):
            raise
        raise InputError(
            f"the run does not fit in memory ({error}). Lower the config's budget or draws, which "
            "are held at once for every row, or else its rows or replicates."
        ) from None


def _total_bytes() -> float:
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    with contextlib.suppress(AttributeError, ValueError):  # Windows has no `sysconf`.
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return math.inf
