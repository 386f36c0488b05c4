"""A pool of SMC runs at one θ, shared by many estimates of 1/Z(θ).

Fresh runs for every method and repetition would take days. Instead each estimate deals itself runs
from its own shuffle of the pool, and never gets one twice. So each has exactly the law that fresh
runs would give it. The estimates are not independent of each other: the error of the pool's mean
is common to them all.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxdebias as jd

from ...models.ergm.graphs import Graphs

_RUNS_ADDED_AT_ONCE = 4


class Sampler:
    """SMC runs of one size. Run i at a θ depends on the key and i alone."""

    def __init__(self, graphs: Graphs, chains: int, length: int) -> None:
        def run(key: jax.Array, theta: jax.Array, temperatures: jax.Array, index: int) -> jax.Array:
            run_key = jax.random.fold_in(key, index)
            return graphs.smc(run_key, theta, chains, length, temperatures)[0]

        self._run = jax.jit(run)
        self.choose_temperatures = jax.jit(
            lambda key, theta: graphs.smc(key, theta, chains, length)[1]
        )

    def runs(self, key: jax.Array, theta: Any, temperatures: Any, indices: range) -> np.ndarray:
        """Logs of independent, unbiased estimates of Z(θ)."""
        return np.array([self._run(key, theta, temperatures, index) for index in indices])


class Pool:
    """The logs of the runs so far. `more(indices)` makes others, when an estimate needs them."""

    def __init__(self, log_runs: np.ndarray, more: Callable[[range], np.ndarray]) -> None:
        self.log_runs = log_runs
        self.shuffled = len(log_runs)
        self._more = more

    def grow(self) -> None:
        size = len(self.log_runs)
        self.log_runs = np.append(
            self.log_runs, self._more(range(size, size + _RUNS_ADDED_AT_ONCE))
        )


class _Dealer:
    """Gives each new key of an estimate that estimate's next run, or NaN past the pool's end."""

    def __init__(self, key: jax.Array, pool: Pool, estimates: int) -> None:
        generator = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        self._orders = generator.permuted(np.tile(np.arange(pool.shuffled), (estimates, 1)), axis=1)
        self._pool = pool
        self._hands: dict[int, dict[int, int]] = defaultdict(dict)

    def deal(self, lanes: np.ndarray, keys: np.ndarray) -> np.ndarray:
        hands = map(self._hands.__getitem__, lanes.tolist())
        pairs = zip(hands, keys.tolist(), strict=True)
        turns = np.array([hand.setdefault(key, len(hand)) for hand, key in pairs])
        last = self._pool.shuffled - 1
        indices = np.where(turns <= last, self._orders[lanes, np.minimum(turns, last)], turns)
        return np.append(self._pool.log_runs, [np.nan]).take(indices, mode="clip")

    def ran_short(self) -> bool:
        return max(map(len, self._hands.values())) > len(self._pool.log_runs)


class PooledEstimator:
    """`jd.reciprocal_mean`, compiled once, with its draws dealt from any pool."""

    def __init__(self, method: Any, budget: int, estimates: int) -> None:
        def estimate(key: jax.Array, lane: jax.Array) -> jd.ReciprocalEstimate:
            def log_draw(key: jax.Array) -> jax.Array:
                result = jax.ShapeDtypeStruct((), jnp.float32)
                words = jax.random.key_data(key)
                return jax.pure_callback(
                    self._deal, result, lane, words, vmap_method="broadcast_all"
                )

            return jd.reciprocal_mean(
                jax.random.fold_in(key, lane), log_draw, budget=budget, method=method
            )

        self._estimates = estimates
        self._estimate = jax.jit(
            lambda key: jax.vmap(estimate, (None, 0))(key, jnp.arange(estimates))
        )

    def __call__(self, key: jax.Array, pool: Pool) -> jd.ReciprocalEstimate:
        shuffle_key, estimate_key = jax.random.split(key)
        self._dealer = _Dealer(shuffle_key, pool, self._estimates)
        while True:
            batch = jax.device_get(self._estimate(estimate_key))
            if not (np.any(batch.status & jd.Status.NOT_FINITE) and self._dealer.ran_short()):
                return batch
            # This is no redraw: the same keys get the same runs, and the missing ones now exist.
            pool.grow()

    def _deal(self, lanes: jax.Array, words: jax.Array) -> np.ndarray:
        keys = np.ascontiguousarray(words).view(np.uint64)
        dealt = self._dealer.deal(np.asarray(lanes).ravel(), keys.ravel())
        return dealt.reshape(lanes.shape).astype(np.float32)
