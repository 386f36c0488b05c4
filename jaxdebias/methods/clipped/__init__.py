"""Clipped cycling: series whose factors all lie in [0, 1], however uneven the draws are.

Let Z be the mean of half the budget's draws, F their weighted mean of h, μ(t) = E min(Z, t) and
ρ(t) = E[F min(Z, t)] / μ(t). For any point T > 0,

    log m = log μ(T) + E ∫_T^Z dt / μ(t)        ρ = ρ(T) + E ∫_T^Z (F - ρ(t)) dt / μ(t).

With fresh halves Z_k, the products W_k(t) = Π (1 - min(Z_k / t, 1)) have the mean (1 - μ(t)/t)^k,
and so give the series of log μ, 1/μ and 1/μ². The manual's page on the method has the proofs.

`gate.py` gives every lane a cheap estimate, and chooses some for the rest. For those, `head.py`
takes T and Z from the two halves of every cyclic shift of the first draws, `series.py` has the
terms, and `tail.py` sums them under Russian roulette. `walk.py` puts them together.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import jax
from jax import lax

from ..._core.combination import Combination
from ..._core.draws import Sampler
from ..._core.jaxprs.derivatives import with_derivative_of
from ..._core.limits import check_max_draws
from ..._core.second_run import Run, with_second_run
from ..._core.tracing import PyTree
from ...targets import Kind, Result, Target
from .tail import Tail
from .walk import Walk, plan_tail


@dataclass(frozen=True)
class ClippedCycling:
    """The default for logs and weighted means: no least budget, and nothing to tune.

    It clips each draw at an expansion point T, so that every factor 1 - min(Z/T, 1) of its series
    lies in [0, 1], and brings back what was clipped off as an integral from T to Z. It extends the
    cycling estimator of Chopin, Crucinio and Singh, *Towards a turnkey approach to unbiased Monte
    Carlo estimation of smooth functions of expectations*.

    It is unbiased but for its cap, which matters only if the draws are extremely uneven: the
    manual's page on flags has the figures. `HIGH_VARIANCE` then shows, but `TRUNCATED` hardly ever.

    Even draws cost the budget. Uneven ones cost more, without limit: Bernoulli(0.001) takes about
    1,900 draws. First derivatives are as unbiased as the value, in both modes. Those of a weighted
    mean take a second run, which is then counted in `draws`. Second derivatives raise an error: use
    `Cycling`.

    Args:
        max_draws: A guard on the number of draws, flagged `TRUNCATED` or `ALL_ZERO` when hit.
            The default is 16,384 times the budget, or that of `AdaptiveCycling` while the draws
            are all zero.

    Examples:
        One draw in twenty carries the weight here, and log E[X] = -1.42.

        >>> log_draw = lambda key: jax.scipy.stats.norm.logpdf(1, jax.random.normal(key), 0.05)
        >>> estimate = lambda key: jd.log_mean(key, log_draw, method=jd.ClippedCycling()).value
        >>> print(f"{jd.replicate(estimate, jax.random.key(0), 20_000).mean():.1f}")
        -1.4
    """

    max_draws: int | None = None

    kinds: ClassVar[frozenset[Kind]] = frozenset({Kind.LOG, Kind.WEIGHTED_MEAN})
    takes_gradient_draws: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_max_draws(self.max_draws)

    def estimate(self, target: Target, budget: int) -> Result:
        plan = plan_tail(target, budget, self.max_draws)
        if target.kind is Kind.LOG:
            sampler = target.sampler.first_order_only("ClippedCycling")
            return _estimate_log(replace(target, sampler=sampler), plan)
        return with_second_run("ClippedCycling", target.sampler, partial(_run, plan), _replay)


def _estimate_log(target: Target, plan: Tail) -> Result:
    sampler, count = target.sampler, target.gradient_draws
    draws = (sampler.detached() if count else sampler).block(0, 2 * plan.half)
    walk = Walk.take(sampler.detached(), lax.stop_gradient(draws), plan)
    head, tail = walk.combinations()
    if count:
        kept = head.join(tail).thinned(count, sampler.uniform())
        surrogate = kept.surrogate(kept.draw(sampler))
    else:
        surrogate = head.surrogate(draws) + tail.surrogate(tail.draw(sampler))
    return walk.result(target, with_derivative_of(surrogate, walk.log()))


def _run(plan: Tail, sampler: Sampler, settings: None) -> Run:
    draws = sampler.block(0, 2 * plan.half)
    walk = Walk.take(sampler, draws, plan)
    estimate = walk.result(Target(Kind.WEIGHTED_MEAN, sampler), walk.weighted_mean(draws))
    return Run(estimate, Combination.join(*walk.combinations()))


def _replay(sampler: Sampler, combination: Combination) -> tuple[PyTree, jax.Array]:
    return combination.weighted_sums(combination.draw(sampler))
