"""`jd.fit` for a NumPyro model, with the results taken back to the constrained space."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core.arguments import as_key, check_callable
from .._core.columns import as_columns
from .._core.rows import count_rows
from .._core.tracing import PyTree
from ..fitting.fit import fit_transformed
from ..fitting.result.fit import Fit
from .joint import Joint, is_identity

# Fits that an earlier release pickled look for their class under this name.
ConstrainedFit = Fit


def fit(key: jax.Array, model: Callable[[PyTree], Any], data: PyTree, **options: Any) -> Fit:
    """Fits a NumPyro model by exact maximum likelihood, with no guide.

    Its `param` sites are fitted, starting from their initial values. Its `sample` sites without
    `obs` are integrated out, for each row on its own, and must be continuous.

    Args:
        key: A PRNG key, typed or legacy.
        model: The model of one row. It may hold plates, masks and `scan`.
        data: An array or a pytree of arrays, with rows on the first axis. See `jd.group_rows`.
        **options: Passed to `jd.fit`, such as `tolerance`, `weights`, `robust` and `fixed`. The
            last is a dict by site name.

    Returns:
        A `Fit` whose parameters, errors and latents are in the constrained space, by site name.
        So are its profiles and draws. Standard errors are taken there by the delta method.
    """
    check_callable("model", model)
    model_key, fit_key = jax.random.split(as_key(key))
    with jax.enable_x64(True):
        data = as_columns(data)
    count_rows(data)
    joint = Joint.of(model, model_key, jax.tree.map(lambda x: jnp.asarray(x[0]), data))
    if isinstance(fixed := options.get("fixed"), Mapping):
        options["fixed"] = {name: _held(joint, name, flags) for name, flags in fixed.items()}

    def latents(params: PyTree, z: PyTree, row: PyTree) -> PyTree:
        return joint.log_joint_and_latents(params, z, row)[1]

    return fit_transformed(
        fit_key,
        joint.log_joint,
        joint.params,
        data,
        joint.start,
        transforms={name: f for name, f in joint.transforms.items() if not is_identity(f)},
        show_latents=latents if joint.has_constrained_latents else None,
        **options,
    )


def _held(joint: Joint, name: str, flags: Any) -> Any:
    """The parts of a simplex or an ordered vector are tied, so they are held all or none."""
    transform = joint.transforms.get(name)
    while hasattr(transform, "reinterpreted_batch_ndims"):
        transform = transform.base_transform  # type: ignore[union-attr]
    if transform is None or not transform.codomain.event_dim or np.asarray(flags).dtype != bool:
        return flags
    if np.any(flags) != np.all(flags):
        raise ValueError(
            f"fixed holds part of {name!r}, whose parts are tied by its constraint. Hold it all, "
            "or split it into several parameters."
        )
    return bool(np.all(flags))
