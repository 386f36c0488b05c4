"""Measures contenders in turn, so that a drift in the machine's speed touches them all alike."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from time import perf_counter
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

Name = TypeVar("Name")

# To count the steps that fit in a time, each run is timed for this share of it, in so many turns.
_TIMED_SHARE, _TURNS = 0.2, 10


class Timed(NamedTuple):
    """The mean time of a call, since a median would hide a long tail, and each call's result."""

    seconds: float
    outputs: list[Any]


class Compiled(NamedTuple):
    """A compiled function, the median time to trace and compile it, and its peak memory."""

    run: Callable[..., Any]
    seconds: float
    peak_bytes: int


def time_in_turn(
    contenders: Mapping[str, Callable[[jax.Array], Any]],
    key: jax.Array,
    rounds: int,
    *,
    warm_up: bool = True,
) -> dict[str, Timed]:
    """Calls each contender once a round, on that round's key."""
    keys = jax.block_until_ready(list(jax.random.split(key, rounds)))
    calls: dict[str, list[tuple[float, Any]]] = {name: [] for name in contenders}
    for contender in contenders.values() if warm_up else ():
        jax.block_until_ready(contender(keys[0]))
    for round_key in keys:
        for name, contender in contenders.items():
            start = perf_counter()
            output = jax.block_until_ready(contender(round_key))
            calls[name].append((perf_counter() - start, output))
    return {
        name: Timed(float(np.mean([seconds for seconds, _ in made])), [out for _, out in made])
        for name, made in calls.items()
    }


def steps_that_fit(runs: Mapping[Name, Iterator], seconds: float, most: int) -> dict[Name, int]:
    """How many steps of each endless run take so many seconds, up to `most`.

    The steps are timed first, in turn, and then counted. So a change in the machine's load falls
    on all alike, and all the runs of one method are equally long.
    """
    for run in runs.values():
        next(run)  # This compiles, off the clock.
    counts, taken = dict.fromkeys(runs, 0), dict.fromkeys(runs, 0.0)
    for turn, name in itertools.product(range(1, _TURNS + 1), runs):
        while max(taken[name] / seconds, counts[name] / most) < _TIMED_SHARE * turn / _TURNS:
            began = perf_counter()
            next(runs[name])
            taken[name] += perf_counter() - began
            counts[name] += 1
    return {name: max(round(min(seconds * counts[name] / taken[name], most)), 1) for name in runs}


def compile_in_turn(
    functions: Mapping[str, Callable[..., Any]], key: jax.Array, *args: Any, rounds: int = 1
) -> dict[str, Compiled]:
    """Compiles each `fn(key, *args)` from empty caches. Memory is XLA's own account of a call."""

    seconds: dict[str, list[float]] = {name: [] for name in functions}
    executables = {}
    for _ in range(rounds):
        for name, fn in functions.items():
            jax.clear_caches()
            start = perf_counter()
            executables[name] = jax.jit(fn).lower(key, *args).compile()
            seconds[name].append(perf_counter() - start)
    return {
        name: Compiled(executable, float(np.median(seconds[name])), _peak_bytes(executable))
        for name, executable in executables.items()
    }


def _peak_bytes(executable: Any) -> int:
    memory = executable.memory_analysis()
    return memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
