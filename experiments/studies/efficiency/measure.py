"""Replicates one method at one budget, and sums up its errors."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

import jaxdebias as jd

from ...models.weight_families import Family
from ...runner.methods import MethodName, make_method
from ...runner.processes import to_host
from ...runner.result import Row, count_flags

# These estimate only weighted means, and the gradient of the log is one.
_WEIGHTED = ("CoupledIMH", "Regenerative")


class Measurer:
    """Compiles once, for all the families."""

    def __init__(
        self,
        method: MethodName,
        budget: int,
        replicates: int,
        targets: Sequence[str],
        mesh: Mesh | None,
    ) -> None:
        self._labels = {"method": method, "budget": budget}

        def simulate(key: jax.Array, weights: Family) -> dict[str, jd.Estimate]:
            estimate = partial(_estimate, method, budget, targets, weights)
            return jd.replicate(estimate, key, replicates, batch_size=500, mesh=mesh)

        self._simulate = jax.jit(simulate)

    def measure(self, name: str, weights: Family, key: jax.Array) -> list[Row]:
        exact = weights.moments()
        v = exact.relative_variance
        # The reciprocal is in units of 1/m, so that its errors are relative.
        scoring = {
            "log": (1, np.log(exact.mean), v),
            "gradient": (1, exact.gradient, exact.gradient_variance),
            "reciprocal": (exact.mean, 1, v),
        }
        rows = []
        for target, estimates in jax.tree.map(to_host, self._simulate(key, weights)).items():
            unit, truth, variance = scoring[target]
            errors = estimates.value.astype(np.float64) * unit - truth
            rows.append(
                {"target": target, "family": name, "v": v, **self._labels}
                | _score(errors, estimates.draws.astype(np.float64), variance)
                | count_flags(estimates.status)
            )
        return rows


def _estimate(
    name: MethodName, budget: int, targets: Sequence[str], weights: Family, key: jax.Array
) -> dict[str, jd.Estimate]:
    settings = {"log_bound": weights.log_bound} if name == "SingleTerm" else {}
    options: dict[str, Any] = {"budget": budget, "method": make_method(name, **settings)}

    def log_mean(theta: jax.Array) -> tuple[jax.Array, jd.Estimate]:
        def tilted(key: jax.Array) -> jax.Array:
            log_x, z = weights.draw(key)
            return log_x + theta * z

        estimate = jd.log_mean(key, tilted, **options)
        return estimate.value, estimate

    found = {}
    if "log" in targets and name in _WEIGHTED:
        found["gradient"] = jd.weighted_mean(key, weights.draw, **options)
    elif "log" in targets and name != "SingleTerm":
        _, slope, log = jax.jvp(log_mean, (jnp.float32(0),), (jnp.float32(1),), has_aux=True)
        # An estimate that failed has no gradient either.
        slope = jnp.where(jnp.isfinite(log.value), slope, jnp.nan)
        found |= {"log": log, "gradient": log._replace(value=slope)}
    if "reciprocal" in targets and name not in (*_WEIGHTED, "SUMO", "ClippedCycling"):
        inverse = jd.reciprocal_mean(key, lambda key: weights.draw(key)[0], **options)
        found["reciprocal"] = jd.Estimate(inverse.value, inverse.draws, inverse.ess, inverse.status)
    return found


def _score(errors: np.ndarray, draws: np.ndarray, variance: float) -> Row:
    """One estimate that is not finite makes every figure infinite: none is dropped."""
    cost = {"draws": draws.mean(), "draws_99.9%": np.quantile(draws, 0.999)}
    if not np.all(np.isfinite(errors)):
        return {**cost, "inefficiency": np.inf, "worst_error": np.inf}
    squares, root_count = errors**2, np.sqrt(errors.size)
    # The delta method, for a product of two means.
    influence = (draws.mean() * squares + squares.mean() * draws) / variance
    return {
        **cost,
        "inefficiency": draws.mean() * squares.mean() / variance,
        "inefficiency_stderr": influence.std(ddof=1) / root_count,
        "bias": errors.mean(),
        "bias_in_stderrs": errors.mean() / errors.std(ddof=1) * root_count,
        "worst_error": np.abs(errors).max(),
    }
