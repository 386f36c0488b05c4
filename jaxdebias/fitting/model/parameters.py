"""The parameters as the user sees them, and the flat vector θ of those that the search moves."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from ..._core.layout import Layout
from ..._core.parameters import check_numbers, parameter_names, read_fixed
from ..._core.tracing import PyTree


class Parameters:
    """`transforms` take some entries of a dict of parameters to the space in which they show."""

    def __init__(
        self, params: PyTree, fixed: PyTree, transforms: Mapping[str, Callable] | None = None
    ) -> None:
        check_numbers(params)
        self.layout, self.transforms = Layout.of(params), dict(transforms or {})
        self._whole, names = on_host(params), parameter_names(params)
        self.is_fixed = read_fixed(fixed, params)
        if (is_bad := np.isnan(self._whole) | (np.isinf(self._whole) & ~self.is_fixed)).any():
            paths = [
                path for path, x in jax.tree.leaves_with_path(params) for _ in range(np.size(x))
            ]
            name = jax.tree_util.keystr(paths[is_bad.argmax()])
            raise ValueError(f"params{name} must be finite at the start.")
        self.start = self._whole[~self.is_fixed]
        self.free_names = list(np.array(names)[~self.is_fixed])

    def whole(self, theta: Any) -> PyTree:
        """The pytree that the user's function takes. θ may be traced."""
        if not self.is_fixed.any():
            return self.layout.unflatten(theta)
        xp = jnp if isinstance(theta, jax.Array) else np
        places = np.maximum(np.cumsum(~self.is_fixed) - 1, 0)
        held = xp.asarray(self._whole, theta.dtype)
        return self.layout.unflatten(xp.where(self.is_fixed, held, theta[places]))

    def shown(self, theta: np.ndarray) -> PyTree:
        """The pytree that the fit reports."""
        whole = self.whole(theta)
        if not self.transforms:
            return whole
        return whole | {name: np.asarray(f(whole[name])) for name, f in self.transforms.items()}

    @cached_property
    def names(self) -> list[str]:
        """Of the numbers that are shown."""
        return parameter_names(self.shown(self.start))

    def jacobian(self, theta: np.ndarray) -> Any:
        """Of the shown numbers in θ: a sparse matrix, since a network may have very many."""
        whole = self.whole(theta)
        blocks = [
            self._jacobians[name](whole[name]).reshape(-1, np.size(whole[name]))
            if name in self.transforms
            else sparse.eye_array(Layout.of(whole[name]).size)
            for name in (sorted(whole) if self.transforms else ())
        ] or [sparse.eye_array(self.layout.size)]
        matrix = sparse.block_diag([sparse.coo_array(block) for block in blocks], "csr")
        return matrix[:, np.flatnonzero(~self.is_fixed)]

    @cached_property
    def _jacobians(self) -> dict[str, Callable[[Any], np.ndarray]]:
        def of(transform: Callable) -> Callable[[Any], np.ndarray]:
            compiled = jax.jit(jax.jacfwd(lambda value: transform(value)))
            return lambda value: np.asarray(compiled(value), np.float64)

        return {name: of(transform) for name, transform in self.transforms.items()}


def on_host(tree: PyTree) -> np.ndarray:
    """The leaves as one float64 vector."""
    return np.concatenate([np.asarray(leaf, np.float64).ravel() for leaf in jax.tree.leaves(tree)])
