"""All that differs by the kind of device. It changes no law of a result.

On a CPU an idle lane costs as much as a busy one, and a loop's test is free. On an accelerator
idle lanes are free until the device is full, and each test waits for the host.
"""

import contextlib
import math
import os
from typing import Any

import jax

from .jaxprs.closures import Traced

# A pass of a loop that does less work than this on a CPU is mostly fixed cost.
_LEAST_WORK = 2**14
# An accelerator is taken to be full once a pass computes this many numbers. It is not tuned.
_FULL = 2**27


def platform() -> str:
    """Where new arrays and programs go: "cpu", "gpu" or "tpu"."""
    chosen = jax.default_device.value
    return getattr(chosen, "platform", chosen) or jax.default_backend()


def is_cpu() -> bool:
    return platform() == "cpu"


def has_float64() -> bool:
    """A TPU only imitates it, and lacks some of its linear algebra."""
    return platform() in ("cpu", "gpu")


def current() -> Any:
    """The device of `platform`."""
    chosen = jax.default_device.value
    return chosen if hasattr(chosen, "platform") else jax.local_devices(backend=chosen)[0]


def on_cpu_if(condition: bool) -> contextlib.AbstractContextManager:
    """Makes the CPU the default device, unless JAX was started without one."""
    if not condition or is_cpu():
        return contextlib.nullcontext()
    try:
        return jax.default_device(jax.local_devices(backend="cpu")[0])
    except RuntimeError:
        return contextlib.nullcontext()


def host_memory() -> int:
    """In bytes, or a guess where the system does not say."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return 2**34


def device_memory() -> int:
    """The bytes that JAX may use on the current device."""
    return (current().memory_stats() or {}).get("bytes_limit") or host_memory()


def replicates_at_once() -> int:
    """Enough to hide the cost of a step, and few enough for a CPU's cache."""
    return 1024 if is_cpu() else 8192


def resampled_draws_at_once() -> int:
    """The same for the picks of a bootstrap."""
    return 2**18 if is_cpu() else 2**24


def pass_width(fn: Traced, calls: int, *, least: float, most: float) -> int:
    """How many slots a pass has, if each makes so many calls of `fn`.

    Args:
        fn: A sampler, or a loop's step.
        calls: For each slot.
        least: The width that wastes little on idle slots.
        most: The width past which few passes are saved.
    """
    room, cost = (_LEAST_WORK, fn.work) if is_cpu() else (_FULL, fn.numbers_computed)
    return math.ceil(max(least, min(room / max(cost * calls, 1), most)))


def trip_count(needed: jax.Array, most: int) -> jax.Array | int:
    """How often to run a loop of cheap steps that change nothing once `needed` have been taken."""
    return needed if is_cpu() else most
