"""Each target as a Taylor series in Y = X/x0 - 1."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._core.arguments import describe
from ..._core.draws import Draw
from ..._core.jaxprs.power_series import taylor_coefficients
from ..._core.limits import no_draws
from ...targets import Kind, Target
from .products import Alternating, Coefficients
from .tuning import Tuned

_LEAST_UNIT = 1e-4

UserCoefficients = Callable[[jax.Array, jax.Array], jax.Array]


class Series(NamedTuple):
    """constant + sign · Σ γ_k Y^k over k ≥ 1, for Y = `deviations(draws)`.

    A log or a reciprocal is that of X / x0. The `coefficients` of any other function map y to y in
    some unit, and to a coefficient in that unit for each place in y.
    """

    constant: jax.Array | float
    sign: float
    coefficients: Alternating | Callable[[jax.Array], tuple[jax.Array, Coefficients]]
    deviations: Callable[[Draw], jax.Array]

    def expand(self, y: jax.Array) -> tuple[jax.Array, Coefficients]:
        given = self.coefficients
        return (y, given) if isinstance(given, Alternating) else given(y)


def check_scalar_function(target: Target) -> None:
    """The Taylor methods need X and f(X) to be scalars."""
    mean = no_draws(target.sampler).values
    for name, output in ("draw", lambda: mean), ("f", lambda: jax.eval_shape(target.f, mean)):
        if getattr(output(), "shape", None) != ():
            raise ValueError(
                f"The Taylor methods need {name} to return a scalar, but it returned "
                f"{describe(output())}. method=jd.Multilevel() takes any pytree."
            )


def series_of(target: Target, tuned: Tuned, given: UserCoefficients | None) -> Series:
    def from_logs(draws: Draw) -> jax.Array:
        return jnp.expm1(draws.log_weight - tuned.log_point)

    if target.kind is Kind.LOG:
        return Series(0.0, 1, Alternating(-1), from_logs)
    if target.kind is Kind.RECIPROCAL:
        return Series(1.0, -1, Alternating(0), from_logs)

    point = tuned.sign * jnp.exp(tuned.log_point)

    def expand(y: jax.Array) -> tuple[jax.Array, Coefficients]:
        if given is not None:
            return y, _checked(given, point, y.size)
        # Near a singularity of f the coefficients overflow, unless the unit is as small as y.
        unit = jnp.clip(jnp.max(jnp.abs(jax.lax.stop_gradient(y))), _LEAST_UNIT, 1)
        return y / unit, taylor_coefficients(target.f, point, point * unit, y.size)

    def from_values(draws: Draw) -> jax.Array:
        return draws.values * jnp.exp(draws.log_weight) / point - 1

    return Series(target.f(point), 1, expand, from_values)


def _checked(given: UserCoefficients, point: jax.Array, order: int) -> jax.Array:
    values = given(point, jnp.arange(1, order + 1, dtype=point.dtype))
    if jnp.shape(values) != (order,):
        raise ValueError(
            f"coefficients(x0, k) must return one number for each of the {order} orders in k, "
            f"but it returned {describe(values)}."
        )
    return jnp.asarray(values, point.dtype)


def growth_rate(coefficients: Coefficients) -> jax.Array | float:
    """An estimate of limsup |γ_k|^(1/k), the inverse of the radius of convergence in Y."""
    if isinstance(coefficients, Alternating):
        return 1.0
    sizes = jnp.abs(jax.lax.stop_gradient(coefficients))
    half = sizes.size // 2
    if half == 0:
        return 0.0
    early, late = jnp.max(sizes[:half]), jnp.max(sizes[-2:])
    # Where the coefficients decay, the largest early one is near the start; else near the middle.
    distance = jnp.where(late > early, sizes.size - half, sizes.size - 1).astype(sizes.dtype)
    return jnp.where(late == 0, 0, (late / early) ** (1 / distance))
