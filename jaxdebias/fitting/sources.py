"""Turns the user's function and data into a `Likelihood`, in float64 if the model allows."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

from .._core.columns import warn
from .._core.jaxprs.closures import Closure
from .._core.jaxprs.inspection import narrows_float64
from .._core.jaxprs.purity import as_pure_sampler, trace_stateless
from .._core.layout import Layout
from .._core.outputs import read_log_weight
from .._core.tracing import PyTree
from ..latent.density import read_log_joint
from ..latent.gaussian import Gaussian, Normal, as_normal, read_start
from .integration import Integrated, refuse_if_too_large
from .likelihood import fold_count
from .parameters import Parameters, on_host
from .problems import name_rows
from .programs import Block, Runner
from .rows import Rows, take
from .sampled import SET_SIZE, Sampled
from .slips import Trial

T = TypeVar("T")

# From this many rows, a kernel's arithmetic is worth compiling.
MANY_ROWS = 2000


@contextlib.contextmanager
def floats(is_wide: bool) -> Iterator[None]:
    """The setting in which a fit runs. NaN and overflow are expected, and are looked for."""
    with (
        jax.enable_x64(is_wide),
        jax.set_mesh(None),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        np.errstate(all="ignore"),
    ):
        yield


def in_widest_floats(run: Callable[[], T]) -> T:
    """What `run` gives in float64, or else in float32 with a warning."""
    reason: Any = f"the {jax.default_backend()} has none"
    if jax.default_backend() in ("cpu", "gpu"):
        try:
            with floats(True):
                return run()
        except (TypeError, jax.errors.JaxRuntimeError) as error:
            reason = f"the model fails in it ({str(error).splitlines()[0].rstrip(':')})"
    with floats(False):
        found = run()
    _warn_of_float32(reason)
    return found


@dataclass(frozen=True)
class Source:
    """The user's function, and how to run it."""

    fn: Callable[[PyTree, PyTree, PyTree], Any]
    parameters: Parameters
    batch_size: int | None
    mesh: Mesh | None
    progress: bool

    def integrated(
        self, key: jax.Array, rows: Rows, start: PyTree, budget: int, has_optimiser: bool = False
    ) -> Integrated:
        """Over the z of a log joint."""
        layout, dtype = read_start(start, rows.count), jax.dtypes.canonicalize_dtype(float)
        count = len(self.parameters.start)
        refuse_if_too_large(len(rows), layout.size, 0 if count > 1000 else count)
        normal = _first_normal(start, rows, layout)

        def flat(theta: jax.Array, z: jax.Array, row: PyTree) -> jax.Array:
            found = self.fn(self.parameters.whole(theta), layout.unflatten(z), row)
            return read_log_joint(found, dtype)

        def trace(data: PyTree) -> Closure:
            like = self.parameters.start.astype(dtype), normal.centre[0].astype(dtype)
            return trace_stateless("log_joint", flat, *like, take(data, 0))

        jitter = np.random.default_rng(0).uniform(0.005, 0.01, normal.centre.shape)
        points = normal.at(jitter[:, None])
        each = (
            budget if has_optimiser else max(budget * fold_count(len(rows)) // 4, 2 * layout.size)
        )
        blocks, eps = self._blocks("log_joint", rows, trace, points, each, 1, not has_optimiser)
        is_small = len(rows) < MANY_ROWS and count <= 1000 and jax.default_backend() == "cpu"
        runner = Runner(blocks, on_device=bool(self.mesh) or not is_small)
        options: dict[str, Any] = {
            "start": normal,
            "budget": budget,
            "eps": eps,
            "progress": self.progress,
        }
        return Integrated(runner, rows, self.parameters, generator_of(key), **options)

    def sampled(self, key: jax.Array, rows: Rows) -> Sampled:
        """Over the draws of a sampler."""
        dtype, stream = jax.dtypes.canonicalize_dtype(float), jax.random.key(0, impl="threefry2x32")
        theta = self.parameters.start.astype(dtype)

        def flat(theta: jax.Array, key: jax.Array, row: PyTree) -> jax.Array:
            found = self.fn(self.parameters.whole(theta), key, row)
            return read_log_weight("log_weight", found).log_weight.astype(dtype)

        def checked(theta: jax.Array, key: jax.Array, row: PyTree) -> jax.Array:
            return as_pure_sampler("log_weight", lambda key: flat(theta, key, row), key)[0](key)

        def trace(data: PyTree) -> Closure:
            return trace_stateless("log_weight", checked, theta, stream, take(data, 0))

        points = jax.random.split(stream, (len(rows), 1))
        each = SET_SIZE * fold_count(len(rows))
        blocks, eps = self._blocks("log_weight", rows, trace, points, each, 2, False)
        options: dict[str, Any] = {"eps": eps, "progress": self.progress}
        return Sampled(Runner(blocks, True), rows, self.parameters, generator_of(key), **options)

    def _blocks(
        self,
        name: str,
        rows: Rows,
        trace: Callable[[PyTree], Closure],
        points: Any,
        each: int,
        derivatives: int,
        may_trim: bool,
    ) -> tuple[list[Block], float]:
        """Checks the function, and gives its blocks and the precision that it computes in."""
        count = len(self.parameters.start)
        block = partial(
            Block.of,
            parameters=count,
            derivatives=derivatives,
            points=each,
            batch_size=self.batch_size,
            mesh=self.mesh,
        )
        trial = Trial(
            rows, trace, partial(block, mesh=None, derivatives=0), self.parameters.start, points
        )
        trial.check_indices(name)
        # A sampler's draws change with its shapes, so its padding cannot be varied.
        is_masked = name == "log_joint" and trial.check_padding(name)
        trial.make_padding_safe()
        parts = trial.blocks_by_length(count) if is_masked and may_trim else None
        parts = parts or [(np.arange(len(rows)), trial.rows.data, trial.fn)]
        dtype = jax.dtypes.canonicalize_dtype(float)
        # JAX's own samplers narrow their inputs, and a sampler's noise is far above its rounding.
        if name == "log_joint" and narrows_float64(trial.fn.traced):
            dtype = np.dtype(np.float32)
            _warn_of_float32(f"{name} casts its numbers to fewer bits")
        return [block(*part) for part in parts], float(np.finfo(dtype).eps)


def generator_of(key: jax.Array) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def _first_normal(start: PyTree, rows: Rows, layout: Layout) -> Normal:
    if not isinstance(start, Gaussian):
        shape = len(rows), layout.size
        root = np.broadcast_to(np.eye(layout.size), (*shape, layout.size))
        return Normal(np.broadcast_to(on_host(start), shape), root)
    normal, is_sound = take(
        jax.tree.map(np.asarray, as_normal(start, rows.count, float)), rows.numbers
    )
    if not is_sound.all():
        raise ValueError(
            "start must be finite, with a positive scale, but is not in "
            f"{name_rows(rows.numbers[~is_sound])}."
        )
    return jax.tree.map(lambda x: x.astype(np.float64), normal)


def _warn_of_float32(reason: str) -> None:
    warn(
        f"The fit runs in float32 and not float64, since {reason}. Rounding then limits it on "
        "large counts, extreme chances and parameters near their limits. Any array that the model "
        "closes over stays float32 if JAX made it so, or has traced it so before: to avoid that, "
        'call jax.config.update("jax_enable_x64", True) at the start of your program.',
        RuntimeWarning,
    )
