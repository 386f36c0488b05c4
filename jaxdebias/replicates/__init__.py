"""Independent replicates of a random function, in batches, on any number of devices.

Replicate i is `fn(jax.random.fold_in(key, i))`, however the work is divided.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import Mesh

from .._core.arguments import as_key, check_callable, check_count
from .._core.devices import replicates_at_once
from .._core.sharding import usable_mesh
from ..intervals.interval import Interval, check_level
from .schedule import Schedule
from .tally import mean_interval

# Replicates are counted in int32.
_MOST_REPLICATES = 2**31 - 1


def replicate(
    fn: Callable[[jax.Array], Any],
    key: jax.Array,
    n: int,
    *,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Any:
    """Calls `fn` on `n` independent keys, and stacks the results.

    Replicate i is `fn(jax.random.fold_in(key, i))`. So results agree to rounding for any batch
    size and mesh, and a longer run begins with a shorter one. Each call compiles `fn` once: to
    reuse that, put the call inside `jax.jit`. Outside `jit`, `grad` and `vmap`, Ctrl-C stops the
    work between batches.

    Args:
        fn: Takes a key, and returns an array or a pytree such as an `Estimate`.
        key: A PRNG key.
        n: The number of replicates. Neither the batch size nor the devices need divide it.
        batch_size: The most replicates that one device runs at once under `vmap`: by default
            1,024 on a CPU, and 8,192 on an accelerator. Lower it to save memory.
        mesh: The devices to share the work, in one process or several. All its axes are used.
            The devices exchange nothing until the end.
        progress: Whether to show a bar on standard error. Not under `jit`, `grad` or `vmap`.

    Returns:
        What `fn` returns, with a first axis of length `n`, whole on every device.

    Examples:
        >>> def roll(key):
        ...     return jax.random.randint(key, (), 1, 7)
        >>> rolls = jd.replicate(roll, jax.random.key(0), 10, batch_size=4)
        >>> print(rolls.shape, rolls[7] == roll(jax.random.fold_in(jax.random.key(0), 7)))
        (10,) True
    """
    check_callable("fn", fn)
    return _plan(n, batch_size, mesh, progress, least=1).stack(fn, as_key(key))


def replicate_mean(
    fn: Callable[[jax.Array], Any],
    key: jax.Array,
    n: int,
    *,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    level: float = 0.95,
) -> Interval:
    """The mean of the replicates that `replicate` would give, in constant memory.

    The interval is the mean ± z s/√n, for each component. If `fn` is unbiased, it covers the
    truth itself.

    Args:
        fn: Takes a key, and returns an array or a pytree. An `Estimate` or `ReciprocalEstimate`,
            alone or inside the pytree, stands for its `value`.
        key: A PRNG key.
        n: The number of replicates.
        batch_size: As for `replicate`.
        mesh: As for `replicate`.
        progress: As for `replicate`.
        level: The probability that the interval should cover the mean of `fn`.

    Returns:
        The interval. Flagged replicates stay in the mean: `flagged` counts them by flag, and
        `status` includes their flags.

    Examples:
        >>> def log_draw(key):
        ...     return jax.random.normal(key) / 2 - 1 / 8  # E[X] = 1
        >>> interval = jd.replicate_mean(
        ...     lambda key: jd.log_mean(key, log_draw), jax.random.key(0), 1000
        ... )
        >>> print(abs(interval.estimate) < 4 * interval.stderr)
        True
        >>> print(interval.flagged[jd.Status.NOT_FINITE])
        0
    """
    check_callable("fn", fn)
    schedule = _plan(n, batch_size, mesh, progress, least=2)
    return mean_interval(schedule, fn, as_key(key), check_level(level))


def _plan(
    n: int, batch_size: int | None, mesh: Mesh | None, progress: bool, *, least: int
) -> Schedule:
    n = check_count("n", n, least=least, most=_MOST_REPLICATES)
    if batch_size is None:
        batch_size = replicates_at_once()
    batch_size = check_count("batch_size", batch_size, least=1, most=_MOST_REPLICATES)
    return Schedule.plan(n, batch_size, None if mesh is None else usable_mesh(mesh), progress)
