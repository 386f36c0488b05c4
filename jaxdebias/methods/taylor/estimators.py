"""The three Taylor methods, and the driver that they share."""

from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax

from ..._core.arguments import check_callable, check_count, describe
from ..._core.draws import Draw
from ..._core.sums import Sums
from ...status import Status, flag_if
from ...targets import Kind, Result, Target, high_variance
from . import products
from .packed import Packed
from .products import Alternating, Runs
from .series import Series, UserCoefficients, check_scalar_function, growth_rate, series_of
from .truncation import draw_terms, terms_needed, with_least_padding
from .tuning import Fixed, Pilot, Tuned, first_nonzero_block

# Fewer draws than this say too little about their own variance.
_ENOUGH_TO_JUDGE = 10


@dataclass(frozen=True)
class _Taylor:
    tuning: Pilot | Fixed = Pilot()  # noqa: RUF009 (it is frozen)
    max_terms: int | None = None
    _: KW_ONLY
    coefficients: UserCoefficients | None = None

    kinds: ClassVar[frozenset[Kind]] = frozenset({Kind.LOG, Kind.RECIPROCAL, Kind.FUNCTION})
    _products: ClassVar[staticmethod]
    _takes_many_runs: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not isinstance(self.tuning, Pilot | Fixed):
            raise TypeError(
                f"tuning must be jd.Pilot() or jd.Fixed(...), but got {describe(self.tuning)}."
            )
        if self.max_terms is not None:
            check_count("max_terms", self.max_terms, least=1)
        if self.coefficients is not None:
            check_callable("coefficients", self.coefficients)

    def estimate(self, target: Target, budget: int) -> Result:
        if target.kind is Kind.FUNCTION:
            check_scalar_function(target)
        elif self.coefficients is not None:
            raise ValueError(f"coefficients are for function_of_mean, not {target.kind.value}.")
        planned_p = self.tuning.planned_p(budget)
        max_terms = self.max_terms or terms_needed(planned_p)
        tuned = self.tuning.tune(target, budget)
        series = series_of(target, tuned, self.coefficients)

        terms, truncated = draw_terms(target.sampler.uniform(), tuned.p, max_terms)
        if isinstance(series.coefficients, Alternating) and self._takes_many_runs:
            packed = Packed(self._products, series.coefficients, max_terms, 1 / planned_p)
            total, spread, sums = packed.run(target.sampler, tuned, terms)
        else:
            draws = target.sampler.padded(tuned.draws, terms, length=max_terms, mean=1 / planned_p)
            sum_series = partial(self._sum_series, target.kind, series, terms, tuned.p)
            total, spread, sums = with_least_padding(sum_series, draws, terms, 1 / planned_p)
        spread, sums = lax.stop_gradient((spread, sums))
        diverges = spread >= (1 - tuned.p) * jnp.maximum(terms, _ENOUGH_TO_JUDGE).astype(
            spread.dtype
        )
        ess, scarce, all_zero = _judge_draws(target, tuned, sums, terms, budget)
        return target.result(
            series.constant + series.sign * total,
            log_unit=tuned.log_point,
            draws=tuned.draws + terms,
            ess=ess,
            all_zero=all_zero,
            status=scarce
            | flag_if(diverges, Status.HIGH_VARIANCE)
            | flag_if(truncated, Status.TRUNCATED),
        )

    def _sum_series(
        self, kind: Kind, series: Series, terms: jax.Array, p: jax.Array, draws: Draw
    ) -> tuple[jax.Array, jax.Array, Sums]:
        """The terms from k = 1 on, the sum of Y² in units of the series' radius, and the sums."""
        run = Runs.single(terms, len(draws.log_weight))
        y, coefficients = series.expand(jnp.where(run.is_draw, series.deviations(draws), 0))
        # 1 / P(R ≥ k) is folded into the products, where it cannot overflow on its own.
        total = jnp.sum(self._products(y / (1 - p), run, coefficients)) * (1 - p)
        sums = draws.sums()
        if kind is Kind.FUNCTION:
            sums = sums._replace(weight=sums.values, values=(), squares=jnp.sum(draws.values**2))
        return total, *lax.stop_gradient((jnp.sum((y * growth_rate(coefficients)) ** 2), sums))


def _judge_draws(
    target: Target, tuned: Tuned, sums: Sums, terms: jax.Array, budget: int
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The draws' effective sample size, the flag that it earns, and whether X is always zero."""
    if tuned.pilot is not None:
        ess = tuned.pilot.merge(sums).ess
        return ess, high_variance(ess, tuned.draws + terms), tuned.pilot.squares == 0
    if target.kind is Kind.FUNCTION:
        return sums.ess, jnp.int32(0), jnp.asarray(False)
    # A few zeros are a valid estimate, and calling them -inf would bias it. Look further.
    _, _, further = first_nonzero_block(target, terms, budget, budget, needed=sums.all_zero)
    scarce = jnp.where(terms >= _ENOUGH_TO_JUDGE, high_variance(sums.ess, terms), 0)
    # Draws this far below x0 put β² above 1 - p, and it takes few of them to see it.
    ratio = sums.weight * jnp.exp(sums.log_scale - tuned.log_point) / terms.astype(tuned.p.dtype)
    scarce |= flag_if(~sums.all_zero & (ratio < tuned.p / 2), Status.HIGH_VARIANCE)
    return sums.ess, scarce, sums.all_zero & jnp.all(further == 0)


@dataclass(frozen=True)
class Cycling(_Taylor):
    """The randomly truncated Taylor series Σ γ_k U_k / P(R ≥ k), with products over cyclic windows.

    U_k is the mean, over the R cyclic windows of k draws, of the product of X/x0 - 1: equation
    (12) of Chopin, Crucinio and Singh, *Towards a turnkey approach to unbiased Monte Carlo
    estimation of smooth functions of expectations*. `jax.grad` gives their estimator (15), and
    derivatives of every order are unbiased. The variance is finite if E[(X/x0 - 1)²] < 1 - p.

    Args:
        tuning: `Pilot` or `Fixed`: how to choose x0 and p.
        max_terms: The cap on R, flagged `TRUNCATED` when hit. By default it is hit once in a
            million times, or more often where a pilot has to lower p.
        coefficients: For `function_of_mean`: maps `x0` and an array `k` of the orders 1, 2, ...
            to γ_k = f⁽ᵏ⁾(x0) x0ᵏ / k!. By default they come from Taylor-mode differentiation.

    Examples:
        >>> log_draw = lambda key: jnp.log(jax.random.uniform(key))
        >>> method = jd.Cycling(jd.Fixed(x0=1.0))
        >>> estimate = lambda key: jd.reciprocal_mean(key, log_draw, method=method).value
        >>> print(f"{jd.replicate(estimate, jax.random.key(0), 4000).mean():.1f}")
        2.0
    """

    _products = staticmethod(products.cycling_terms)


@dataclass(frozen=True)
class Simple(_Taylor):
    """As `Cycling`, but U_k is the product of the first k draws: equation (4) of the same paper.

    Its variance does not fall to zero as the budget grows, so it is here for comparison.

    Examples:
        >>> method = jd.Simple(jd.Fixed(log_x0=0.0), max_terms=200)
    """

    _products = staticmethod(products.simple_terms)


@dataclass(frozen=True)
class MVUE(_Taylor):
    """As `Cycling`, but U_k averages over all sets of k draws: equation (13) of the same paper.

    It has the least variance of the three, by a little, and always takes O(R²) arithmetic. Its
    gradient is the derivative of its value.

    Examples:
        >>> method = jd.MVUE(jd.Pilot(draws=20))
    """

    _products = staticmethod(products.mvue_terms)
    _takes_many_runs = False
