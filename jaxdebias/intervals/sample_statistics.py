"""Notices a g that was written for the sample, as SciPy's statistics are, and not for its mean."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, subjaxprs

from .._core.columns import warn

# Skewed, so that its mean is no other statistic, and inside (0, 1), where most g are defined.
_PROBE = np.array([0.05, 0.1, 0.2, 0.35, 0.9], np.float32)
_REDUCTIONS = ("reduce_max", "reduce_min", "reduce_prod", "reduce_sum", "sort", "argmax", "argmin")


def warn_of_sample_statistic(g: Callable[[Any], Any], program: Jaxpr, mean: Any) -> None:
    """Warns if g reduces a single number, and would give another result on a sample of them.

    So `jnp.median` is caught, and `jnp.mean`, which reads the same both ways, is not.

    Args:
        g: The user's function.
        program: What it traces to.
        mean: The shapes of its argument.
    """
    if _reduces_one_number(program) and _differs_on_a_sample(g, mean):
        warn(
            "g takes the mean of data, not the sample, so a median, quantile, max, sum or std "
            "inside it sees one number. Write the statistic in means: a variance is "
            "g = lambda m: m[0] - m[1] ** 2 on the data (x**2, x). For a median or another "
            "quantile, use scipy.stats.bootstrap."
        )


def _reduces_one_number(program: Jaxpr) -> bool:
    return any(
        equation.primitive.name in _REDUCTIONS and getattr(equation.invars[0].aval, "size", 0) == 1
        for equation in program.eqns
    ) or any(map(_reduces_one_number, subjaxprs(program)))


def _differs_on_a_sample(g: Callable[[Any], Any], mean: Any) -> bool:
    leaves, structure = jax.tree.flatten(mean)
    point, sample = [], []
    for index, leaf in enumerate(leaves):
        # Each column has its own values, or a difference of two medians would be zero both ways.
        probe = (_PROBE ** (1 + index / len(leaves))).astype(leaf.dtype)
        point.append(np.full(leaf.shape, probe.mean()))
        sample.append(probe.reshape(-1, *leaf.shape) if leaf.size == 1 else point[-1])
    with jax.ensure_compile_time_eval():
        try:
            arguments = [
                jax.tree.unflatten(structure, jax.device_put(each)) for each in (point, sample)
            ]
            results = [jax.tree.leaves(g(argument)) for argument in arguments]
        except Exception:  # Whatever the reason, g cannot take a sample, so it was meant for none.
            return False
    return any(map(_differ, *results))


def _differ(on_mean: Any, on_sample: Any) -> bool:
    if np.size(on_mean) != np.size(on_sample):
        return False
    if isinstance(on_sample, jax.core.Tracer):
        return True
    return not np.allclose(on_mean, on_sample, rtol=1e-4, atol=0, equal_nan=True)
