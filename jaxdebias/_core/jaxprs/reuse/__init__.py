"""Compiled code that is reused between calls outside `jit`, although their closures are new.

`jax.jit` knows a function by its identity: a new lambda compiles again, and an old one whose
closure has changed gives stale results. Here the user's function is traced at every call, which
is quick, and known by what it computes (`fingerprint.py`). The arrays and numbers that it closes
over are arguments of the compiled code.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cache, lru_cache, wraps
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax.extend.core import Literal, Var
from jax.interpreters.partial_eval import DynamicJaxprTracer

from ...tracing import PyTree
from ..closures import Closure, Traced
from .fingerprint import UnknownError, fingerprint_of_jaxpr, fingerprint_of_setting

Program = TypeVar("Program", bound=Callable[..., PyTree])

MOST_PROGRAMS = 64
# The tracers that compute at once, and where each keeps its value. JAX exports few of the classes.
_WRAPPED = {
    "JVPTracer": "primal",
    "LinearizeTracer": "primal",
    "BatchTracer": "val",
    "ShardMapTracer": "val",
}


def compiled_once(program: Program, *, derivatives: int = 0) -> Program:
    """Like `jax.jit`, for a module-level function that takes a user's functions.

    Its positional arguments are pytrees of arrays and of `Closure`s. Its keyword arguments are
    static: numbers, strings, and the library's own frozen dataclasses. Under `jit`, and whenever
    something cannot be recognised again, `program` is simply called.

    Args:
        program: Reads nothing that can change, apart from its arguments.
        derivatives: The highest order to which `program` itself differentiates its closures.
    """

    @wraps(program)
    def call(*args: PyTree, **settings: Any) -> PyTree:
        if isinstance(jax.lax.iota(jnp.int32, 1), DynamicJaxprTracer):
            return program(*args, **settings)
        parts, outline = jax.tree.flatten(args, is_leaf=lambda part: isinstance(part, Closure))
        parts = [_with_numbers(part) if isinstance(part, Closure) else part for part in parts]
        arrays, structure = jax.tree.flatten(parts)
        if not all(map(_is_computed_now, arrays)):
            return program(*args, **settings)
        order = cache(lambda: derivatives + _times_differentiated(arrays))
        try:
            functions = [_identify(part, order) for part in parts]
            named = fingerprint_of_setting(sorted(settings.items()))
        except UnknownError:
            return program(*args, **settings)

        def run(leaves: list[jax.Array]) -> PyTree:
            parts = jax.tree.unflatten(structure, leaves)
            return program(*jax.tree.unflatten(outline, parts), **settings)

        key = program, outline, named, *functions, *map(jax.typeof, arrays)
        return _compiled(key)(run, arrays)

    return cast(Program, call)


@dataclass(unsafe_hash=True)
class _Latest:
    """Equal to every other, so that `jit` traces this call's function only if it has to trace."""

    run: Callable[[list[Any]], PyTree] = field(compare=False, repr=False)


@lru_cache(MOST_PROGRAMS)
def _compiled(key: Hashable, options: tuple = ()) -> Callable[..., PyTree]:
    """`run(arrays)`, by one `jit` for each key. That watches JAX's options, and frees its code."""

    def jaxdebias(latest: _Latest, arrays: list[jax.Array]) -> PyTree:
        return latest.run(arrays)

    compiled = jax.jit(jaxdebias, static_argnums=0, compiler_options=dict(options) or None)

    def call(run: Callable[[list[Any]], PyTree], arrays: list[Any]) -> PyTree:
        latest = _Latest(run)
        try:
            return compiled(latest, arrays)
        finally:
            # From JAX 0.12 a cache outlives the `jit` with this argument, and so the user's arrays.
            del latest.run

    return call


def _identify(part: Closure | jax.Array, order: Callable[[], int]) -> Hashable:
    if not isinstance(part, Closure):
        return None
    output = jax.tree.structure(part.traced.output)
    return fingerprint_of_jaxpr(part.traced.jaxpr, order), len(part.arrays), output


def _with_numbers(closure: Closure) -> Closure:
    """Moves the numbers that are written into the function's outermost equations to its arrays."""
    variables, numbers = [], []

    def variable(atom: Var | Literal) -> Var:
        if not isinstance(atom, Literal):
            return atom
        variables.append(Var(atom.aval))
        numbers.append(atom.val)
        return variables[-1]

    jaxpr = closure.traced.jaxpr
    equations = [each.replace(invars=list(map(variable, each.invars))) for each in jaxpr.eqns]
    count = len(closure.arrays)
    inputs = [*jaxpr.invars[:count], *variables, *jaxpr.invars[count:]]
    traced = Traced(jaxpr.replace(invars=inputs, eqns=equations), closure.traced.output)
    return Closure(traced, closure.arrays + numbers)


def _is_computed_now(array: Any) -> bool:
    """Whether only `grad`, `vmap` and the like wrap an array.

    Code that is traced for later may be differentiated later, any number of times. That is so
    even where `jax.ensure_compile_time_eval` hides the `jit` around it.
    """
    if not isinstance(array, jax.core.Tracer):
        return True
    inner = _WRAPPED.get(type(array).__name__)
    return inner is not None and _is_computed_now(getattr(array, inner))


def _times_differentiated(arrays: list[jax.Array]) -> int:
    """How many derivatives enclose this call. Outside `jit`, each calls a custom rule at once."""
    calls: list[None] = []

    @jax.custom_jvp
    def probe(tracers: list[jax.Array]) -> list[jax.Array]:
        return tracers

    def count(primals: PyTree, tangents: PyTree) -> PyTree:
        calls.append(None)
        return probe(*primals), *tangents

    probe.defjvp(count, symbolic_zeros=True)
    probe([array for array in arrays if isinstance(array, jax.core.Tracer)])
    return len(calls)
