"""SUMO: Russian roulette over the differences between successive IWAE estimates."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from ..status import Status, flag_if
from ..targets import Kind, Result, Target, high_variance

# P(K ≥ k) for k = 1, 2, ...: 1/k, turning geometric at 80, until it falls below one in a million.
_ORDERS = np.arange(1, 172)
_SURVIVAL = np.where(_ORDERS < 80, 1 / _ORDERS, 0.9 ** (_ORDERS - 80.0) / 80)
_MAX_TERMS = len(_SURVIVAL) - 1


@dataclass(frozen=True)
class SUMO:
    """IWAE_n + Σ_{k ≤ K} (IWAE_{n+k} - IWAE_{n+k-1}) / P(K ≥ k), with P(K ≥ k) = 1/k up to 80.

    From Luo et al., *SUMO: Unbiased estimation of log marginal probability for latent variable
    models*. Its variance is **infinite**, so it is here for comparison. K has mean 5, and n takes
    the rest of the budget. The sum is cut at K = 170, flagged `TRUNCATED` once in a million
    times, so its mean is that of IWAE on n + 170 draws: a bias of about -v / 2(n + 170).

    Examples:
        >>> estimate = jd.log_mean(jax.random.key(0), jax.random.normal, method=jd.SUMO())
        >>> bool(estimate.draws >= 60)
        True
    """

    kinds: ClassVar[frozenset[Kind]] = frozenset({Kind.LOG})

    def estimate(self, target: Target, budget: int) -> Result:
        sampler = target.sampler
        least = max(budget - round(_SURVIVAL.sum()), 1)
        survival = jnp.asarray(_SURVIVAL, sampler.dtype)
        survives = sampler.uniform() <= survival
        terms = jnp.sum(survives[:_MAX_TERMS], dtype=jnp.int32)

        head = sampler.block(0, least).sums()
        extra = sampler.padded(least, terms, length=_MAX_TERMS, mean=float(_SURVIVAL.sum()))
        weights = jnp.exp(extra.log_weight - head.log_scale)
        earlier = head.weight + jnp.pad(jnp.cumsum(weights[:-1]), (1, 0))
        seen = least + jnp.arange(_MAX_TERMS, dtype=sampler.dtype)
        differences = jnp.log1p(weights / earlier) - jnp.log1p(1 / seen)
        correction = jnp.sum(jnp.where(survives[:-1], differences / survival[:-1], 0))

        sums = head.merge(extra.sums())
        return target.result(
            target.plug_in(head, head.log_scale) + correction,
            log_unit=head.log_scale,
            draws=least + terms,
            ess=sums.ess,
            all_zero=sums.all_zero,
            status=high_variance(sums.ess, least + terms) | flag_if(survives[-1], Status.TRUNCATED),
        )
