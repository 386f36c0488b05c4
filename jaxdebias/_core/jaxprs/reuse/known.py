"""The same reuse for a function that the host calls thousands of times, and so recognises once."""

from collections.abc import Callable, Hashable
from typing import Any

from ...tracing import PyTree
from ..closures import Closure
from . import _compiled
from .fingerprint import UnknownError, fingerprint_of_jaxpr


class Known:
    """A user's function, known by what it and its first few derivatives compute."""

    def __init__(self, closure: Closure, derivatives: int) -> None:
        self.closure = closure
        try:
            # Hashing so deep a tuple is slow, and a frozenset keeps its hash.
            found = fingerprint_of_jaxpr(closure.traced.jaxpr, lambda: derivatives)
            self._identity: Hashable = frozenset({found})
        except UnknownError:
            self._identity = object()

    def compile(
        self, program: Callable[..., PyTree], options: tuple, **settings: Any
    ) -> Callable[..., PyTree]:
        """`program(closure, *args, **settings)` as a function of `args`, with XLA's `options`."""
        traced, arrays = self.closure.traced, self.closure.arrays
        compiled = _compiled((program, self._identity, *sorted(settings.items())), options)

        def run(both: list[Any]) -> PyTree:
            return program(Closure(traced, both[0]), *both[1], **settings)

        return lambda *args: compiled(run, [arrays, args])
