"""Runs a kernel, which is some arithmetic round the user's function, over batches of rows.

Compiling is most of a small fit's time. So there only the user's function is compiled, and the
kernel runs in NumPy. With many rows, an accelerator or a mesh, the same kernel is compiled whole.
"""

import math
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from ..._core import devices
from ..._core.jaxprs.bounded import with_bounded_loops
from ..._core.jaxprs.closures import Closure
from ..._core.jaxprs.reuse.known import Known
from ..._core.tracing import PyTree
from ...latent.gaussian import Array
from .rows import take

# Work is counted in numbers computed, of which a CPU does some 1e9 a second. This much repays a
# compilation.
WORTH_COMPILING = 3e8
# The work of an evaluation apart from the user's function.
OVERHEAD = 100
# A product of matrices does this many operations in the time that other work takes for one.
MATRIX_SPEED = 20
# The numbers that one call computes, by default. Larger batches only fall out of the cache.
NUMBERS_AT_ONCE = 2**24
# About how often a fit runs a program that serves its main one.
_MINOR_CALLS = 100

Kernel = Callable[..., PyTree]

_take = jax.jit(take)


class Model(NamedTuple):
    """The user's `fn(theta, point, row)` for a batch of rows, at points of shape (rows, n, ...)."""

    fn: Closure
    theta: jax.Array
    rows: PyTree

    def map(self, fn: Callable[..., PyTree], points: jax.Array) -> PyTree:
        return jax.vmap(jax.vmap(fn, (None, 0, None)), (None, 0, 0))(self.theta, points, self.rows)

    def log_densities(self, points: Array) -> Array:
        return self.map(with_bounded_loops(self.fn, self.fn), points)

    def gradients(self, points: Array) -> tuple[Array, Array, Array]:
        """The log densities, and their gradients in θ and in the points."""
        both = with_bounded_loops(jax.value_and_grad(self.fn, (0, 1)), self.fn)
        log_densities, gradients = self.map(both, points)
        return log_densities, *gradients


class _HostModel(NamedTuple):
    """The same for NumPy points, which are passed to one program a few at a time."""

    block: "Block"
    theta: np.ndarray
    rows: PyTree

    def log_densities(self, points: np.ndarray) -> np.ndarray:
        if not self.block.is_long:
            return self.gradients(points)[0]
        return self._in_pieces(Model.log_densities, points)

    def gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._in_pieces(Model.gradients, points)

    def _in_pieces(self, kernel: Kernel, points: np.ndarray) -> Any:
        rows, count = points.shape[:2]
        program, size = self.block.compiled(kernel), self.block.piece(count)
        if rows < self.block.lanes or count % size:
            points = np.pad(
                points, [(0, self.block.lanes - rows), (0, -count % size), (0, 0)], "edge"
            )
        pieces = np.split(points.astype(self.theta.dtype, copy=False), range(size, count, size), 1)
        results = [program(self.theta, self.rows, piece) for piece in pieces]
        return jax.tree.map(
            lambda *x: np.concatenate(x, 1, dtype=np.float64)[:rows, :count], *results
        )


@dataclass
class Block:
    """Rows of one shape, and the programs for them. `lanes` rows are run at once."""

    members: np.ndarray
    data: PyTree
    known: Known
    mesh: Mesh | None
    lanes: int
    work: float
    is_long: bool
    stays_on_device: bool
    _done: float = 0.0
    _programs: dict = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        members: np.ndarray,
        data: PyTree,
        fn: Closure,
        *,
        parameters: int,
        derivatives: int,
        points: int,
        batch_size: int | None,
        mesh: Mesh | None,
    ) -> "Block":
        """Sizes the batches for calls that evaluate each row at so many points."""
        held, shares = OVERHEAD + fn.traced.numbers_computed, 1 if mesh is None else mesh.size
        most = batch_size or shares * max(NUMBERS_AT_ONCE // (held * points), 1)
        batches = math.ceil(len(members) / (shares * max(most // shares, 1)))
        lanes = shares * math.ceil(len(members) / (batches * shares))
        work = work_of(fn)
        is_long = (
            work * max(len(members), 4) * evaluations_in_a_fit(parameters) > WORTH_COMPILING / 3
        )
        known = Known(jax.device_put(fn, devices.current()) if mesh is None else fn, derivatives)
        return cls(
            members, data, known, mesh, lanes, work, is_long, batch_size is None and mesh is None
        )

    def rows(self, places: np.ndarray) -> PyTree:
        """The data of these members, for a program. A `batch_size` bounds what is uploaded."""
        if self.stays_on_device and np.array_equal(places, np.arange(len(self.members))):
            return self._uploaded
        if self.stays_on_device and not devices.is_cpu():
            return _take(self._uploaded, places)
        return self.upload(take(self.data, places))

    def upload(self, tree: PyTree) -> PyTree:
        """For arrays that serve many calls. On a CPU, each call copies them in less time."""
        return tree if devices.is_cpu() or self.mesh is not None else jax.device_put(tree)

    @cached_property
    def _uploaded(self) -> PyTree:
        return jax.device_put(self.data)

    def piece(self, count: int) -> int:
        """How many of so many points to pass at once."""
        self.note(count)
        call = self.lanes * self.work
        if self._done > 3 * WORTH_COMPILING and count >= 256 and 256 * call < NUMBERS_AT_ONCE:
            return 256
        return 64 if call < 2**13 else 16

    def note(self, points: int) -> None:
        """Counts evaluations. A fit that proves longer than was thought is compiled again."""
        self._done += points * self.lanes * self.work
        self.is_long |= self._done > WORTH_COMPILING

    def compiled(
        self, kernel: Kernel, is_minor: bool = False, **settings: Any
    ) -> Callable[..., PyTree]:
        """The kernel as a function of θ, rows and one more pytree, with an entry for each row."""
        minor_work = _MINOR_CALLS * 16 * len(self.members) * self.work
        is_long = self.is_long and (minor_work > WORTH_COMPILING or not is_minor)
        if (key := (kernel, is_long, *settings.items())) not in self._programs:
            options = _compiler_options(is_long)
            # The lanes are named so that each shape's code is a program of its own, to be freed.
            self._programs[key] = self.known.compile(
                _program, options, kernel=kernel, mesh=self.mesh, lanes=self.lanes, **settings
            )
        return self._programs[key]


class Batch(NamedTuple):
    """Some of the items that were asked for: their `places` in that list, and their rows.

    For a compiled kernel, `padded` repeats the last place to fill the block's lanes.
    """

    block: Block
    places: np.ndarray
    padded: np.ndarray
    rows: PyTree
    on_device: bool

    def hold(self, tree: PyTree) -> PyTree:
        """Moves arrays to where the kernel runs, for one that is run many times."""
        return self.block.upload(tree) if self.on_device else tree

    def run(
        self,
        kernel: Kernel,
        theta: np.ndarray,
        lanes: PyTree,
        evaluations: int = 16,
        **settings: Any,
    ) -> PyTree:
        """The kernel evaluates each row about so many times."""
        theta = theta.astype(jax.dtypes.canonicalize_dtype(float))
        if self.on_device:
            self.block.note(evaluations)
            return self.block.compiled(kernel, **settings)(theta, self.rows, lanes)
        return kernel(_HostModel(self.block, theta, self.rows), lanes, **settings)


class Runner:
    """The blocks of a data set. It counts the work that it has done."""

    def __init__(self, blocks: list[Block], on_device: bool) -> None:
        self.blocks, self.on_device = blocks, on_device
        self.count = sum(len(block.members) for block in blocks)
        self._block_of, self._place = np.zeros((2, self.count), int)
        for number, block in enumerate(blocks):
            self._block_of[block.members] = number
            self._place[block.members] = np.arange(len(block.members))
        self.work = np.array([block.work for block in blocks])[self._block_of]

    def batches(self, items: np.ndarray, on_device: bool = False) -> Iterator[Batch]:
        """Covers a list of rows, which may repeat."""
        for number, block in enumerate(self.blocks):
            own = np.flatnonzero(self._block_of[items] == number)
            for first in range(0, len(own), block.lanes):
                places = own[first : first + block.lanes]
                padded = places[np.minimum(np.arange(block.lanes), len(places) - 1)]
                rows = block.rows(self._place[items[padded]])
                is_compiled = on_device or self.on_device
                yield Batch(block, places, padded if is_compiled else places, rows, is_compiled)

    def gather(self, items: np.ndarray, fn: Callable[[Batch], PyTree], **options: Any) -> PyTree:
        """What `fn` gives for each batch, on the host and in the order of the items."""
        whole = None
        for batch in self.batches(items, **options):
            found = jax.tree.map(np.asarray, fn(batch))
            if whole is None:
                whole = jax.tree.map(lambda x: _room(x, len(items)), found)
            for target, part in zip(*map(jax.tree.leaves, (whole, found)), strict=True):
                target[batch.places] = part[: len(batch.places)]
        return whole

    def map(
        self, kernel: Kernel, theta: np.ndarray, lanes: PyTree, items: Any = None, **settings: Any
    ) -> PyTree:
        """Runs a kernel on all the rows, or on the `items`. `lanes` has an entry for each."""
        items = np.arange(self.count) if items is None else items
        return self.gather(items, lambda b: b.run(kernel, theta, take(lanes, b.padded), **settings))


def evaluations_in_a_fit(parameters: int) -> int:
    """About how often it evaluates each row: for its steps, and for the information."""
    return 4000 + 250 * parameters if parameters else 0


def work_of(fn: Closure) -> float:
    """Of one evaluation: the numbers that it computes, and the arrays that it reads."""
    return OVERHEAD + fn.traced.numbers_read + fn.traced.work


def _room(part: np.ndarray, count: int) -> np.ndarray:
    dtype = np.float64 if part.dtype.kind == "f" else part.dtype
    return np.empty((count, *part.shape[1:]), dtype)


def _program(
    fn: Closure, *arguments: PyTree, kernel: Kernel, mesh: Mesh | None, lanes: int, **settings: Any
) -> PyTree:
    def run(fn: Closure, theta: jax.Array, rows: PyTree, each: PyTree) -> PyTree:
        found = kernel(Model(fn, theta, rows), jax.tree.map(jnp.asarray, each), **settings)
        return found if mesh is None else jax.lax.all_gather(found, mesh.axis_names, tiled=True)

    if mesh is not None:
        whole, split = PartitionSpec(), PartitionSpec(mesh.axis_names)
        specs = whole, whole, split, split
        run = jax.shard_map(run, mesh=mesh, in_specs=specs, out_specs=whole, check_vma=False)
    return run(fn, *arguments)


def _compiler_options(is_long: bool) -> tuple:
    # These programs run no faster for XLA's full effort on a CPU, or for its newer emitters, which
    # take half as long again to compile. With no effort they run four times as slowly, and compile
    # four times as fast.
    wanted = {"xla_backend_optimization_level": int(is_long), "xla_cpu_use_fusion_emitters": False}
    return tuple(filter(_may_set, wanted.items())) if devices.is_cpu() else ()


@cache
def _may_set(option: tuple[str, Any]) -> bool:
    """Whether this release of XLA has the option, and the user has left it alone."""
    if option[0] in os.environ.get("XLA_FLAGS", ""):
        return False
    try:
        jax.jit(lambda: None).lower().compile(dict([option]))
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True
