"""Adaptive cycling: a Taylor series of 1/m whose expansion point follows the draws.

For independent pairs (A_k, B_k), and points x_k > 0 that depend only on earlier draws, put
W_0 = 1 and W_k = W_{k-1} (1 - B_k / x_k). Then E[W_{k-1} - W_k] = E[B] E[W_{k-1} / x_k], the sum
telescopes, and

    E[Σ W_{k-1} A_k / x_k] = E[A] / E[B]    whenever E|W_k| → 0.

With x_k above the running maximum, every factor lies in [0, 1] except at a new record.

`head.py` runs this over every cyclic shift of the first `budget` draws. What the head leaves is
W times the target: the plug-in estimate stands in for it, and `tail.py` corrects that with fresh
draws under Russian roulette. `ratio.py` and `logarithm.py` assemble the targets.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

from ..._core.limits import check_max_draws, draw_limit
from ...targets import Kind, Result, Target
from .head import draw_head
from .logarithm import estimate_log
from .ratio import estimate_ratio


@dataclass(frozen=True)
class AdaptiveCycling:
    """The default for reciprocals and ratios: unbiased, with nothing to tune.

    It sums W_{k-1} A_k / x_k, with W_k = W_{k-1} (1 - B_k / x_k), for an expansion point x_k
    that follows the running maximum of the draws, and averages over cyclic shifts. It extends
    the cycling estimator of Chopin, Crucinio and Singh, *Towards a turnkey approach to unbiased
    Monte Carlo estimation of smooth functions of expectations*.

    First derivatives are unbiased in both modes. Second derivatives raise an error: use
    `Cycling`. The draws need a finite variance, and the budget should be well above twice their
    relative variance; `HIGH_VARIANCE` flags the lanes where it does not seem to be.

    Args:
        max_draws: A guard on the number of draws, flagged `TRUNCATED` or `ALL_ZERO` when hit.
            The default is 64 times the budget, and at least 16,384.

    Examples:
        >>> matches = lambda key: jnp.log(jax.random.bernoulli(key, 0.01))
        >>> method = jd.AdaptiveCycling(max_draws=1_000_000)
        >>> estimate = jd.log_mean(jax.random.key(0), matches, budget=100_000, method=method)
        >>> print(f"{jnp.exp(estimate.value):.2f}")
        0.01
    """

    max_draws: int | None = None

    kinds: ClassVar[frozenset[Kind]] = frozenset(Kind) - {Kind.FUNCTION}

    def __post_init__(self) -> None:
        check_max_draws(self.max_draws)

    def estimate(self, target: Target, budget: int) -> Result:
        max_draws = draw_limit(self.max_draws, budget)
        target = replace(target, sampler=target.sampler.first_order_only("AdaptiveCycling"))
        head = draw_head(target.sampler, budget)
        assemble = estimate_log if target.kind is Kind.LOG else estimate_ratio
        return assemble(target, head, max_draws)
