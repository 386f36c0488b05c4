"""Reads a fit's parameters: their names, and which of them are held."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from .arguments import describe, is_numeric, listed
from .layout import Layout
from .tracing import PyTree


def parameter_names(params: PyTree, whole: str = "params") -> list[str]:
    """A name for each number, in the order of `ravel_pytree`, such as `beta[2]` or `sd.slope`."""
    names = []
    for path, leaf in jax.tree.leaves_with_path(params):
        stem = jax.tree_util.keystr(path, simple=True, separator=".") or whole
        names += [
            stem + (str(list(index)) if index else "") for index in np.ndindex(np.shape(leaf))
        ]
    return names


def read_fixed(fixed: PyTree, params: PyTree) -> np.ndarray:
    """Whether each number is held, in the order of `ravel_pytree`."""
    is_fixed = np.concatenate([np.ravel(x) for x in _read_fixed(fixed, params, "fixed")])
    if is_fixed.all():
        raise ValueError(
            f"fixed holds all of {listed(parameter_names(params))}, so there is nothing to fit. "
            "For the likelihood alone, use jd.marginal_log_likelihood or jd.log_likelihood."
        )
    return is_fixed


def check_numbers(params: PyTree) -> None:
    for path, leaf in jax.tree.leaves_with_path(params):
        if not is_numeric(leaf) or jnp.iscomplexobj(leaf):
            raise TypeError(
                f"params{jax.tree_util.keystr(path)} must hold real numbers, but got "
                f"{describe(leaf)}. Let the model close over whatever is not to be fitted."
            )
    if not Layout.of(params).size:
        raise ValueError("params is empty. With nothing to fit, use jd.marginal_log_likelihood.")


def _read_fixed(fixed: PyTree, params: PyTree, name: str) -> list[np.ndarray]:
    """A boolean array for each leaf of `params`. A dict may leave out what is free."""
    leaves, known = jax.tree.leaves(params), listed(parameter_names(params), 50)
    if fixed is None or isinstance(fixed, bool | np.bool_):
        return [np.full(np.shape(leaf), bool(fixed)) for leaf in leaves]
    if is_numeric(params):
        flags = np.asarray(fixed)
        if flags.dtype != bool or flags.shape not in [(), np.shape(params)]:
            raise ValueError(
                f"{name} must be True, False or booleans of shape {np.shape(params)}, but got "
                f"{describe(flags)}. The value to hold goes in params."
            )
        return [np.broadcast_to(flags, np.shape(params))]
    (given, _), (parts, _) = (
        jax.tree.flatten_with_path(tree, is_leaf=lambda node, tree=tree: node is not tree)
        for tree in (fixed, params)
    )
    flags_of, paths = dict(given), [path for path, _ in parts]
    if unknown := [path for path in flags_of if path not in paths]:
        what = f"has {jax.tree_util.keystr(unknown[0])}" if unknown[0] else f"is {describe(fixed)}"
        raise ValueError(f"{name} {what}, but must be booleans like the parameters: {known}.")
    if len(flags_of) < len(paths) and not isinstance(fixed, Mapping):
        raise ValueError(f"{name} must have an entry for each of {known}.")
    return [
        flags
        for path, part in parts
        for flags in _read_fixed(flags_of.get(path), part, name + jax.tree_util.keystr(path))
    ]
