"""Turns the user's function and data into a `Likelihood`, by the integrator that suits them."""

import hashlib
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from .._core import devices
from .._core.jaxprs.closures import Closure
from .._core.jaxprs.inspection import narrows_float64
from .._core.jaxprs.purity import as_pure_sampler, trace_stateless
from .._core.jaxprs.terms import as_reach, as_terms
from .._core.outputs import read_log_weight
from .._core.tracing import PyTree
from ..latent.density import read_log_joint
from ..latent.gaussian import Gaussian, Normal, as_normal, read_start
from ..latent.lattice import MOST_FOR_A_LATTICE
from .integrators import dense, modes, structured
from .integrators.log_joint import LogJoint
from .integrators.sampled import SET_SIZE, Sampled
from .likelihood.protocol import fold_count, generator_of
from .model import checks, padding
from .model.padding import Part
from .model.parameters import Parameters, on_host
from .model.problems import Problem, name_rows
from .model.programs import WORTH_COMPILING, Block, Runner, work_of
from .model.rows import Rows, take
from .model.trial import Trial
from .search.averaging import FEW_PARAMETERS
from .setting import warn_of_float32

# From this many rows, a kernel's arithmetic is worth compiling.
MANY_ROWS = 2000
# With so many numbers in its data or in its rows' Gaussians, a fit gains from an accelerator.
_MANY_NUMBERS = 10**6
# The information takes a gradient for each parameter.
MOST_NEWTON_PARAMETERS = 1000
# One or two latents go to the dense integrator, which compiles less, unless a pass over the rows
# for each parameter does this much work.
_LONG_PASS = WORTH_COMPILING / 100
# Past this size of z, the dense integrator is too slow to be a second try.
_MOST_TO_RETRY = 1000


class _Checked(NamedTuple):
    """The rows to fit, in parts of one shape, the function's precision, and its problems."""

    rows: Rows
    parts: list[Part]
    eps: float
    problems: list[Problem]


@dataclass(frozen=True)
class Source:
    """The user's function, and how to run it."""

    fn: Callable[[PyTree, PyTree, PyTree], Any]
    parameters: Parameters
    batch_size: int | None
    mesh: Mesh | None
    progress: bool

    def is_small(self, rows: Rows, start: PyTree) -> bool:
        """Whether waiting for an accelerator would take longer than the arithmetic."""
        numbers = sum(map(np.size, jax.tree.leaves(rows.data)))
        numbers += len(rows) * read_start(start, rows.count).size ** 2
        return self._suits_numpy(rows) and numbers < _MANY_NUMBERS

    def check_processes_agree(self, key: jax.Array, rows: Rows) -> None:
        """Each process computes a share of the rows, and takes the others' shares on trust."""
        if self.mesh is None or len({x.process_index for x in self.mesh.devices.flat}) == 1:
            return
        inputs = (
            rows.fingerprint(),
            self.parameters.start.tolist(),
            jax.random.key_data(key).tolist(),
        )
        digest = np.frombuffer(hashlib.blake2b(repr(inputs).encode()).digest(), np.uint8)
        if (multihost_utils.process_allgather(digest) != digest).any():
            raise ValueError(
                "The processes of the mesh differ in their data, weights, params or key. Each "
                "needs all the rows, and not its own share: the fit shares them out."
            )

    def _suits_numpy(self, rows: Rows) -> bool:
        is_few = len(rows) < MANY_ROWS and len(self.parameters.start) <= MOST_NEWTON_PARAMETERS
        return is_few and self.mesh is None

    def report(self, message: str) -> None:
        if self.progress and jax.process_index() == 0:
            print(message, file=sys.stderr, flush=True)

    def integrators(
        self, key: jax.Array, rows: Rows, start: PyTree, budget: int, has_optimiser: bool = False
    ) -> Iterator[LogJoint]:
        """Those that can take a log joint, the likeliest to suit it first."""
        layout, dtype = read_start(start, rows.count), jax.dtypes.canonicalize_dtype(float)
        centre, sd, root = _first_guess(start, rows, layout.size)
        like = self.parameters.start.astype(dtype), centre[0].astype(dtype)

        def flat(theta: jax.Array, z: jax.Array, row: PyTree) -> jax.Array:
            found = self.fn(self.parameters.whole(theta), layout.unflatten(z), row)
            return read_log_joint(found, dtype)

        def trace(data: PyTree) -> Closure:
            return _on_copies(trace_stateless("log_joint", flat, *like, take(data, 0)))

        points = centre + sd * np.random.default_rng(0).uniform(0.005, 0.01, centre.shape)
        model = self._checked("log_joint", rows, trace, points[:, None], not has_optimiser)
        count, size = len(self.parameters.start), layout.size
        sizes = len(rows), size, 0 if has_optimiser and count > FEW_PARAMETERS else count
        if not has_optimiser and (found := self._with_structure(model, like)):
            options = self._options(key, model)
            options.update(start=(centre, sd), budget=budget)
            has_rival = size <= _MOST_TO_RETRY and dense.fits_in_memory(*sizes)
            yield structured.Structured(found[0], terms=found[1], has_rival=has_rival, **options)
            if not has_rival:
                return
        dense.refuse_if_too_large(*sizes)
        each = dense.Dense.set_size(size, budget) * fold_count(len(rows))
        blocks = self._blocks(model.parts, 1, budget if has_optimiser else max(each, 2 * size))
        runner = Runner(blocks, on_device=not (self._suits_numpy(rows) and devices.is_cpu()))
        normal = Normal(
            centre, np.broadcast_to(np.eye(size), (*sizes[:2], size)) if root is None else root
        )
        yield dense.Dense(runner, start=normal, budget=budget, **self._options(key, model))

    def for_new_rows(self, key: jax.Array, rows: Rows, start: PyTree, budget: int) -> LogJoint:
        """Only the dense integrator, which comes last, can reach a second mode."""
        for found in self.integrators(key, rows, start, budget):
            if found.latents > modes.MOST_LATENTS:
                break
        return found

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
            return _on_copies(trace_stateless("log_weight", checked, theta, stream, take(data, 0)))

        points = jax.random.split(stream, (len(rows), 1))
        model = self._checked("log_weight", rows, trace, points, False)
        blocks = self._blocks(model.parts, 2, SET_SIZE * fold_count(len(rows)))
        return Sampled(Runner(blocks, True), **self._options(key, model))

    def _checked(
        self, name: str, rows: Rows, trace: Callable[[PyTree], Closure], points: Any, may_trim: bool
    ) -> _Checked:
        self.report("Checking the model")
        block = partial(Block.of, derivatives=0, batch_size=self.batch_size, mesh=None)
        trial = Trial(rows, trace, block, self.parameters.start, points)
        checks.check_indices(trial, name)
        # A sampler's draws change with its shapes, so its padding cannot be varied.
        problems = checks.check_padding(trial, name) if name == "log_joint" else []
        rows, parts = padding.with_safe_padding(trial), None
        if may_trim and not problems:
            parts = padding.parts_by_length(trial, rows, len(self.parameters.start))
        dtype = jax.dtypes.canonicalize_dtype(float)
        # JAX's own samplers narrow their inputs, and a sampler's noise is far above its rounding.
        if name == "log_joint" and narrows_float64(trial.fn.traced):
            dtype = np.dtype(np.float32)
            warn_of_float32(f"{name} casts its numbers to fewer bits")
        parts = parts or [(trial.everyone, rows.data, trial.fn)]
        return _Checked(rows, parts, float(np.finfo(dtype).eps), problems)

    def _with_structure(
        self, model: _Checked, like: tuple
    ) -> tuple[Runner, structured.Terms] | None:
        """The runner of the terms and what they touch, if there is anything to gain from that."""

        def changed(parts: list[Part], change: Callable) -> list[Part]:
            return [
                (m, data, Closure.of(change(fn), *like, take(data, 0))) for m, data, fn in parts
            ]

        count, size = map(len, like)
        is_few = size <= MOST_FOR_A_LATTICE
        work = sum(len(members) * work_of(fn) for members, _, fn in model.parts)
        if is_few and count * work < _LONG_PASS:
            return None
        self.report("Finding which latents meet")
        parts, counts = changed(model.parts, as_terms), np.zeros(len(model.rows), int)
        for members, _, fn in parts:
            counts[members] = fn.traced.output.size
        reach = None if is_few else Runner(self._blocks(changed(parts, as_reach), 0, 32), True)
        terms = structured.find_terms(reach, self.parameters.start, size, counts)
        if terms is None or (terms.structure.colours.max() + 1 == size and not is_few):
            return None
        return Runner(
            self._blocks(parts, 1, structured.evaluations_at_once(terms, work)), True
        ), terms

    def _blocks(self, parts: list[Part], derivatives: int, points: int) -> list[Block]:
        options: dict[str, Any] = {
            "batch_size": self.batch_size,
            "mesh": self.mesh,
            "points": points,
        }
        count = len(self.parameters.start) if derivatives else 0
        return [Block.of(*x, parameters=count, derivatives=derivatives, **options) for x in parts]

    def _options(self, key: jax.Array, model: _Checked) -> dict[str, Any]:
        return {
            "rows": model.rows,
            "parameters": self.parameters,
            "generator": generator_of(key),
            "eps": model.eps,
            "report": self.report,
            "model_problems": model.problems,
        }


def _on_copies(fn: Closure) -> Closure:
    """JAX gives a NumPy array the type of its last trace for as long as that trace's view lives."""
    return Closure(fn.traced, [np.array(x) if isinstance(x, np.ndarray) else x for x in fn.arrays])


def _first_guess(start: PyTree, rows: Rows, size: int) -> tuple[np.ndarray, np.ndarray, Any]:
    """Each row's centre and standard deviations, and its root if the user gave a `Gaussian`."""
    if not isinstance(start, Gaussian):
        return np.tile(on_host(start), (len(rows), 1)), np.ones((len(rows), size)), None
    normal, is_sound = take(
        jax.tree.map(np.asarray, as_normal(start, rows.count, float)), rows.numbers
    )
    if not is_sound.all():
        raise ValueError(
            "start must be finite, with a positive scale, but is not in "
            f"{name_rows(rows.numbers[~is_sound])}."
        )
    normal = jax.tree.map(lambda x: x.astype(np.float64), normal)
    return normal.centre, normal.sd, normal.root
