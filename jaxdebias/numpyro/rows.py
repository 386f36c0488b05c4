"""A sampler for one row, from a model that is written for a whole batch.

Rows need different numbers of draws, so a draw must not cost a run over the batch. The data plate
is cut down to one index, and if that leaves other rows in the model, so are the arguments.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpyro.primitives import CondIndepStackFrame

from .._core.tracing import PyTree
from . import sites
from .importance import Program, Run
from .sites import Plate

# Wide enough for the rounding of matrix products on an accelerator.
_TOLERANCE = 1e-2


class Rows(NamedTuple):
    """The arguments of `log_likelihood`."""

    log_weight: Callable[[jax.Array, PyTree], jax.Array]
    data: PyTree
    weights: jax.Array


def split_rows(program: Program, batch: Run, key: jax.Array) -> Rows:
    """The rows of `batch`, which is a run of `program` that has chosen any subsample."""
    plate = sites.data_plate(batch.model, batch.guide)
    weights = lax.stop_gradient(batch.row_weights(plate))
    if plate is None:
        return _from_whole_batch(program, plate, weights)
    program = replace(program, plates={plate.name: batch.model[plate.name]["value"]})
    cuts = [_Cut(program, plate, arguments_too) for arguments_too in (False, True)]
    # Noise from `numpyro.prng_key` differs between a row and a batch, so no cut could be checked.
    if not batch.model_is_random and (cut := next((c for c in cuts if c.works(key)), None)):
        agrees = cut.agrees_with(batch, key) | (weights == 0)
        return Rows(cut.log_weight, jnp.arange(plate.size), _checked(weights, agrees, plate.name))
    warnings.warn(
        f"The model cannot be run on one row of the plate {plate.name!r}, so each draw for each "
        "row runs the whole batch: the time and memory grow with the square of its size. Index "
        f"the data by the plate, as in `with numpyro.plate({plate.name!r}, n) as rows`, or pass "
        "them as arguments. Draw any noise with numpyro.sample, not from numpyro.prng_key.",
        stacklevel=2,
    )
    return _from_whole_batch(program, plate, weights)


def _from_whole_batch(program: Program, plate: Plate, weights: jax.Array) -> Rows:
    def log_weight(key: jax.Array, row: jax.Array) -> jax.Array:
        return program.run(key).log_weights(plate)[row]

    return Rows(log_weight, jnp.arange(len(weights)), weights)


@dataclass(frozen=True)
class _Cut:
    """One way to run a single row of the batch, which is known by its place there."""

    program: Program
    plate: CondIndepStackFrame
    arguments_too: bool

    def log_weight(self, key: jax.Array, row: jax.Array) -> jax.Array:
        return self._at(row).run(key).log_weights(self.plate)[0]

    def works(self, key: jax.Array) -> bool:
        """Whether the model and the guide run, and every site is left with one row."""

        def terms(key: jax.Array, row: jax.Array) -> list[jax.Array]:
            run = self._at(row).run(key)
            every = sites.scaled_log_probs(run.model) + sites.scaled_log_probs(run.guide)
            return [sites.by_row(each, self.plate) for each in every]

        try:
            return all(term.shape == (1,) for term in jax.eval_shape(terms, key, 0))
        except Exception:  # The batch ran, so the fault is the cut's, whatever its type.
            return False

    def agrees_with(self, batch: Run, key: jax.Array) -> jax.Array:
        """Whether each row alone has the density that it has in the batch. Any guide will do."""

        def alone(row: jax.Array) -> jax.Array:
            latents = {
                name: jnp.take(site["value"], row[None], self.plate.dim - site["fn"].event_dim)
                for name, site in sites.latents(batch.model).items()
            }
            return self._at(row).given(latents).run(key).log_joint(self.plate)[0]

        ours, theirs = jax.vmap(alone)(jnp.arange(self.plate.size)), batch.log_joint(self.plate)
        return jnp.isclose(ours, theirs, _TOLERANCE, _TOLERANCE, equal_nan=True)

    def _at(self, row: jax.Array) -> Program:
        def cut(leaf: Any) -> Any:
            has_rows = isinstance(leaf, jax.Array | np.ndarray) and leaf.shape[:1] == (count,)
            return jnp.asarray(leaf)[row][None] if has_rows else leaf

        count, arguments = self.plate.size, self.program.arguments
        return replace(
            self.program,
            plates=jax.tree.map(cut, self.program.plates),
            arguments=jax.tree.map(cut, arguments) if self.arguments_too else arguments,
        )


def _checked(weights: jax.Array, agrees: jax.Array, plate: str) -> jax.Array:
    """Raises at run time, since SVI compiles its steps. The host is called only on a failure."""

    def refuse(agrees: Any) -> np.ndarray:
        if not np.all(agrees):
            raise ValueError(
                f"A row of the plate {plate!r} has another density alone than in its batch. Do "
                "what mixes rows, such as centring a covariate, outside the model. Close over any "
                "array that is as long as the batch but does not hold its rows."
            )
        return np.ones((), weights.dtype)

    def on_host() -> jax.Array:
        return jax.pure_callback(refuse, one, agrees, vmap_method="sequential")

    one = jnp.ones((), weights.dtype)
    if not isinstance(agrees, jax.core.Tracer):
        return weights * refuse(agrees)
    return weights * lax.cond(jnp.all(agrees), lambda: one, on_host)
