"""Where a fit runs, in which floats, and on how many threads."""

import contextlib
import re
import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from .._core import devices
from .._core.columns import warn

T = TypeVar("T")

# Just under the largest block that moves glibc's dynamic thresholds.
_REUSED_BYTES = 2**25 - 2**16


class Setting(NamedTuple):
    """Where a fit runs, and whether in float64."""

    is_small: bool
    is_wide: bool

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        """NaN and overflow are expected on the way, and are looked for."""
        with (
            devices.on_cpu_if(self.is_small),
            jax.enable_x64(self.is_wide),
            jax.set_mesh(None),
            jax.numpy_dtype_promotion("standard"),
            jax.numpy_rank_promotion("allow"),
            jax.debug_nans(False),
            jax.debug_infs(False),
            np.errstate(all="ignore"),
        ):
            yield


def in_widest_floats(run: Callable[[Setting], T], is_small: bool = False) -> T:
    """What `run` gives in float64, or else in float32 with a warning."""
    with devices.on_cpu_if(is_small):
        reason, may_be_wide = f"the {devices.platform()} has none", devices.has_float64()
    if may_be_wide:
        try:
            with (setting := Setting(is_small, True)).entered():
                return run(setting)
        except (TypeError, jax.errors.JaxRuntimeError) as error:
            if not _blames_float64(str(error)):
                raise
            reason = f"the model fails in it ({str(error).splitlines()[0].rstrip(':')})"
    with (setting := Setting(is_small, False)).entered():
        found = run(setting)
    warn_of_float32(reason)
    return found


_BLAS_LOCK = threading.Lock()
_blas_limits: list[threadpool_limits] = []


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is the whole process's, so it is lifted when the last of several fits ends."""
    with _BLAS_LOCK:
        _blas_limits.append(threadpool_limits(1, "blas"))
    try:
        yield
    finally:
        with _BLAS_LOCK:
            _blas_limits.pop().restore_original_limits()


def reuse_freed_memory() -> None:
    """Frees one large block, untouched, so that glibc keeps smaller ones for reuse.

    Otherwise it hands NumPy's temporaries back to the system, and to fault them in again takes a
    third of a large fit's time. See M_MMAP_THRESHOLD in mallopt(3).
    """
    np.empty(_REUSED_BYTES, np.uint8)


def _blames_float64(message: str) -> bool:
    """A lack of memory names the type of its array too."""
    is_memory = re.search("RESOURCE_EXHAUSTED|out of memory", message, re.IGNORECASE)
    return not is_memory and bool(re.search(r"(?i)(float|int|\b[fisux])64|c(omplex)?128", message))


def warn_of_float32(reason: str) -> None:
    warn(
        f"The fit runs in float32 and not float64, since {reason}. Rounding then limits it on "
        "large counts, extreme chances and parameters near their limits. Any array that the model "
        "closes over stays float32 if JAX made it so, or has traced it so before: to avoid that, "
        'call jax.config.update("jax_enable_x64", True) at the start of your program.',
        RuntimeWarning,
    )
