"""What each equation of a traced function was computed from, and rewrites of equations."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from ..tracing import PyTree
from .closures import Closure, Traced, trace

# What a value was computed from: the key, and whatever else an inspection chose to follow.
Sources = frozenset[Hashable]
KEY = "key"

Inspector = Callable[[JaxprEqn, list[Sources]], Hashable | None]

# Each passes its last operands to its jaxprs. The results of a call are those of its jaxpr.
CALLS = {"jit", "closed_call", "remat2", "custom_jvp_call", "custom_vjp_call", "shard_map"}
CONTROL_FLOW = {"scan", "while", "cond"}
# Besides these, whatever makes a boolean or an integer from a float is a step.
_STEPS = {"atan2", "ceil", "floor", "pure_callback", "rem", "round", "sign", "stop_gradient"}
_ALMOST_CONSTANT = {"eq", "ne", "is_finite"}
_NONE: Sources = frozenset()


def follow_arguments(fn: Closure, inspect: Inspector) -> None:
    """`follow`, with `KEY` as the source of the arguments, and none for the closure."""
    jaxpr = fn.traced.jaxpr
    follow(jaxpr, [frozenset({KEY})] * (len(jaxpr.invars) - len(fn.arrays)), inspect)


@dataclass(frozen=True)
class Step:
    """A source that stands for a jump, or a lost derivative, in a function of these sources."""

    sources: Sources


def sources_of(fn: Callable[[dict], PyTree], inputs: dict[Any, PyTree]) -> PyTree:
    """For each leaf of `fn(inputs)`, the keys of the inputs that it may be computed from.

    Any `Step` on the way is among them too.
    """

    def inspect(equation: JaxprEqn, operands: list[Sources]) -> Step | None:
        name, results = equation.primitive.name, equation.outvars
        is_smooth = name not in _STEPS and all(map(_is_inexact, results))
        if is_smooth or name in CALLS | CONTROL_FLOW | _ALMOST_CONSTANT:
            return None
        read = (each for x, each in zip(equation.invars, operands, strict=True) if _is_inexact(x))
        return Step(keys) if (keys := _NONE.union(*read).intersection(inputs)) else None

    traced, _ = trace(fn, inputs)
    results = follow(traced.jaxpr, labelled(inputs), inspect)
    return jax.tree.unflatten(jax.tree.structure(traced.output), results)


def _is_inexact(atom: Any) -> bool:
    return hasattr(atom.aval, "dtype") and jnp.issubdtype(atom.aval.dtype, jnp.inexact)


def labelled(inputs: dict[Any, PyTree]) -> list[Sources]:
    """Each leaf's key, as its one source."""
    return [frozenset({path[0].key}) for path, _ in jax.tree.leaves_with_path(inputs)]


def follow(jaxpr: Jaxpr, inputs: Sequence[Sources], inspect: Inspector) -> list[Sources]:
    """The sources of a jaxpr's results, given those of its last inputs.

    Every equation, at any depth, is shown to `inspect` with the sources of its operands. Whatever
    that returns is one more source of the equation's results.
    """
    known = dict(zip(reversed(jaxpr.invars), reversed(inputs), strict=False))

    def read(atoms: Sequence[Any]) -> list[Sources]:
        return [_NONE if isinstance(x, Literal) else known.get(x, _NONE) for x in atoms]

    for equation in jaxpr.eqns:
        operands = read(equation.invars)
        added = frozenset({inspect(equation, operands)} - {None})
        results = [added | sources for sources in _through(equation, operands, inspect)]
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _through(equation: JaxprEqn, operands: list[Sources], inspect: Inspector) -> list[Sources]:
    name = equation.primitive.name
    bodies = _bodies(equation) if name in CALLS | CONTROL_FLOW else []
    inside = [follow(body, operands, inspect) for body in bodies]
    if name in CALLS:
        return inside[0]
    if name == "cond":
        return [operands[0].union(*each) for each in zip(*inside, strict=True)]
    if name == "scan":
        start, count = scan_layout(equation)
        carry = slice(start, start + count)
        widened = [a | b for a, b in zip(operands[carry], inside[0], strict=False)]
        if widened == operands[carry]:
            return widened + inside[0][count:]
        return _through(equation, [*operands[:start], *widened, *operands[carry.stop :]], inspect)
    everything = _NONE.union(*operands, *(sources for each in inside for sources in each))
    return [everything] * len(equation.outvars)


def scan_layout(equation: JaxprEqn) -> tuple[int, int]:
    """How many of a scan's first operands are constants, and how many of the next are carried.

    JAX's releases record these in different ways, but only what is scanned over gains an axis.
    """

    def count_whole(outside: Sequence[Any], inside: Sequence[Any]) -> int:
        ranks = ([len(getattr(x.aval, "shape", ())) for x in each] for each in (outside, inside))
        return sum(a == b for a, b in zip(*ranks, strict=True))

    (body,) = _bodies(equation)
    carried = count_whole(equation.outvars, body.outvars)
    return count_whole(equation.invars, body.invars) - carried, carried


def rewritten(traced: Traced, rewrite: Callable[[JaxprEqn], JaxprEqn | None]) -> Traced:
    """Replaces each equation, at any depth, with one of the same type, or with none."""

    def in_jaxpr(jaxpr: Jaxpr) -> Jaxpr:
        kept = [new for old in jaxpr.eqns if (new := in_equation(old)) is not None]
        return jaxpr.replace(eqns=kept, effects=_still_had(jaxpr.effects, kept))

    def in_equation(equation: JaxprEqn) -> JaxprEqn | None:
        if (new := rewrite(equation)) is not equation:
            return new
        parameters = {key: in_parameter(value) for key, value in equation.params.items()}
        if not (inner := list(jaxprs_in_params(parameters))):
            return equation
        return equation.replace(params=parameters, effects=_still_had(equation.effects, inner))

    def in_parameter(value: Any) -> Any:
        if isinstance(value, ClosedJaxpr):
            return value.replace(jaxpr=in_jaxpr(value.jaxpr))
        if isinstance(value, Jaxpr):
            return in_jaxpr(value)
        return tuple(map(in_parameter, value)) if type(value) is tuple else value

    return Traced(in_jaxpr(traced.jaxpr), traced.output)


def wrapped(equation: JaxprEqn, wrapper: Callable[..., list[jax.Array]]) -> JaxprEqn:
    """An equation for `wrapper(operation, *operands)`, to take the place of this one."""

    def call(*operands: jax.Array) -> list[jax.Array]:
        return wrapper(lambda *inputs: apply(equation, inputs), *operands)

    with equation.ctx.manager:
        (new,) = jax.make_jaxpr(jax.jit(call))(*(x.aval for x in equation.invars)).eqns
    return new.replace(invars=equation.invars, outvars=equation.outvars)


def with_shared_part_done(fn: Closure, argument: PyTree) -> Closure:
    """Runs now, and once, the outermost equations that do not depend on `fn`'s one argument."""
    jaxpr = fn.traced.jaxpr
    known = dict(zip(jaxpr.invars, fn.arrays, strict=False))
    remaining = []
    for equation in jaxpr.eqns:
        is_shared = all(isinstance(x, Literal) or x in known for x in equation.invars)
        if is_shared and set(map(kind_of, equation.effects)) <= {"NamedAxisEffect"}:
            operands = [x.val if isinstance(x, Literal) else known[x] for x in equation.invars]
            known.update(zip(equation.outvars, apply(equation, operands), strict=True))
        else:
            remaining.append(equation)
    rest = jaxpr.replace(invars=[*known, *jaxpr.invars[len(fn.arrays) :]], eqns=remaining)
    # Tracing it again drops the values that the rest does not read.
    return Closure.of(Closure(Traced(rest, fn.traced.output), list(known.values())), argument)


def apply(equation: JaxprEqn, operands: Sequence[Any]) -> list[jax.Array]:
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def kind_of(effect: Any) -> str:
    """JAX does not export the classes of its effects."""
    return type(effect).__name__


def _bodies(equation: JaxprEqn) -> list[Jaxpr]:
    """The jaxprs whose inputs are the last operands, which a loop's condition's are not."""
    others = {key: value for key, value in equation.params.items() if key != "cond_jaxpr"}
    return list(jaxprs_in_params(others))


def _still_had(effects: Iterable[Any], parts: Iterable[Jaxpr | JaxprEqn]) -> set[Any]:
    kinds = {type(effect) for part in parts for effect in part.effects}
    return {effect for effect in effects if type(effect) in kinds}
