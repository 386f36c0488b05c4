"""What a method is given, a sampler and a function of its sums, and what it must provide."""

import enum
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import ClassVar, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from ._core.draws import Sampler
from ._core.sums import Sums
from ._core.tracing import PyTree
from .estimate import Estimate, ReciprocalEstimate
from .status import Status, flag_if

Result = Estimate | ReciprocalEstimate


class Kind(enum.Enum):
    """The kinds of target, by the name of the function that estimates them."""

    LOG = "log_mean"
    RECIPROCAL = "reciprocal_mean"
    WEIGHTED_MEAN = "weighted_mean"
    RATIO = "ratio_of_means"
    FUNCTION = "function_of_mean"


@dataclass(frozen=True)
class Target:
    """One estimation problem.

    Attributes:
        kind: What to estimate.
        sampler: The draws.
        f: The user's function, for `Kind.FUNCTION`.
        gradient_draws: How many draws of a log to differentiate. It is set only for a method
            whose `takes_gradient_draws` is true.
    """

    kind: Kind
    sampler: Sampler
    f: Callable[[PyTree], PyTree] = lambda mean: mean
    gradient_draws: int | None = None

    def plug_in(self, sums: Sums, log_unit: ArrayLike = 0.0) -> PyTree:
        """The target at the sample mean. A log or reciprocal is that of X / exp(log_unit)."""
        if self.kind is Kind.LOG:
            return (sums.log_scale - log_unit) + jnp.log(sums.weight / sums.draws)
        if self.kind is Kind.RECIPROCAL:
            return sums.draws / sums.weight * jnp.exp(log_unit - sums.log_scale)
        return self.f(jax.tree.map(lambda total: total / sums.weight, sums.values))

    def result(
        self,
        value: PyTree,
        *,
        draws: ArrayLike,
        ess: jax.Array,
        all_zero: ArrayLike,
        status: ArrayLike = 0,
        log_unit: ArrayLike = 0.0,
    ) -> Result:
        """Wraps an estimate, setting `ALL_ZERO` and `NOT_FINITE` and the values that they imply.

        A log or reciprocal `value` is that of X / exp(log_unit), as from `plug_in`. A method
        reports a bad draw by letting its NaN reach `value`.
        """
        self.sampler.check(draws)
        if self.kind is Kind.LOG:
            value = value + log_unit
        is_finite = reduce(
            jnp.logical_and,
            [jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(value)],
            ~jnp.isnan(ess if self.kind is not Kind.RECIPROCAL else ess + log_unit),
        )
        failure = jnp.where(
            all_zero, flag_if(True, Status.ALL_ZERO), flag_if(~is_finite, Status.NOT_FINITE)
        )
        status = jnp.asarray(status, jnp.int32)
        # If sound draws overflowed, their unevenness is the cause to report.
        cause = jnp.where(ess > 0, status & Status.HIGH_VARIANCE.value, 0)
        undefined = -jnp.inf if self.kind is Kind.LOG else jnp.nan
        spoiler = jnp.where(is_finite, 1, jnp.nan).astype(ess.dtype)
        value = jax.tree.map(lambda x: jnp.where(all_zero, undefined, x * spoiler), value)

        diagnostics = (
            jnp.asarray(draws, jnp.int32),
            jax.lax.stop_gradient(jnp.where(jnp.isnan(ess), 0, ess)),
            jnp.where(failure > 0, failure | cause, status),
        )
        if self.kind is Kind.RECIPROCAL:
            sign, log_abs = _sign_and_log(value)
            sign, log_abs = self._as_drawn((sign, log_abs - log_unit))
            return ReciprocalEstimate(sign, log_abs, *diagnostics)
        return Estimate(self._as_drawn(value), *diagnostics)

    def _as_drawn(self, tree: PyTree) -> PyTree:
        return jax.tree.map(lambda x: x.astype(self.sampler.traced.output.log_weight.dtype), tree)


@runtime_checkable
class Method(Protocol):
    """A small frozen object that says how to estimate.

    `estimate` handles one lane. It draws through `target.sampler`, loops with
    `loops.accumulate`, and ends with `target.result`. Its first derivatives are as unbiased as
    its value; if its second are not, it draws through `sampler.first_order_only`.
    """

    kinds: ClassVar[frozenset[Kind]]

    def estimate(self, target: Target, budget: int) -> Result:
        """Estimates a target of one of `kinds` from about `budget` draws, on average."""
        ...


def high_variance(ess: jax.Array, draws: ArrayLike) -> jax.Array:
    """`HIGH_VARIANCE` if so few of the draws carry the weight that the budget is too small.

    The threshold was calibrated by simulation: see the manual's page on flags.
    """
    count = jnp.asarray(draws, ess.dtype)
    enough = jnp.minimum(jnp.minimum(0.95 * count, 1.5 + 1.1 * jnp.sqrt(count)), 11)
    return flag_if(ess < enough, Status.HIGH_VARIANCE)


def _sign_and_log(value: jax.Array) -> tuple[jax.Array, jax.Array]:
    # The log of an exact zero would lose its derivative. This offset is far below rounding.
    value = value + jnp.where(value == 0, float(jnp.finfo(value.dtype).eps) ** 2, 0)
    return jnp.sign(value), jnp.log(jnp.abs(value))
