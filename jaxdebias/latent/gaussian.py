"""A Gaussian guess at each row's posterior, as the user gives it and as the arithmetic holds it."""

from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core.arguments import describe, is_numeric
from .._core.layout import Layout, flatten
from .._core.tracing import PyTree

# A NumPy or a JAX array. The arithmetic of this package is written once, for either.
Array = Any


class Gaussian(NamedTuple):
    """A guess at each row's posterior, such as an encoder's. No derivative flows into it.

    Attributes:
        mean: A pytree shaped like z, with rows on the first axis.
        scale: The standard deviations, shaped like `mean`. Or one array of shape (rows, d, d)
            that holds a root R of each covariance R Rᵀ, over z in the order of `ravel_pytree`.

    Examples:
        >>> guess = jd.Gaussian(mean=jnp.zeros((32, 20)), scale=jnp.ones((32, 20)))
    """

    mean: PyTree
    scale: PyTree


class Normal(NamedTuple):
    """The laws of z = centre + root ε, with shapes (rows, d) and (rows, d, d)."""

    centre: Array
    root: Array

    def at(self, noise: Array) -> Array:
        """The z for each ε, in shape (rows, points, d). One row of ε serves all the rows."""
        return self.centre[:, None] + matmul(noise, self.root.mT)

    @property
    def log_volume(self) -> Array:
        return namespace(self.root).linalg.slogdet(self.root)[1]

    @property
    def sd(self) -> Array:
        return namespace(self.root).linalg.norm(self.root, axis=-1)


def namespace(array: Array) -> Any:
    return jnp if isinstance(array, jax.Array) else np


def matmul(*factors: Array) -> Array:
    """The product in full precision. Use it for every product that JAX may run.

    By default a GPU rounds the inputs of a float32 product to 10 bits, and a TPU to 7. A weight
    would then be that of another z, or of another volume, than its own. A context that set the
    precision would reach the user's products too.
    """
    if any(isinstance(factor, jax.Array) for factor in factors):
        return reduce(partial(jnp.matmul, precision="highest"), factors)
    return reduce(np.matmul, factors)


def eigh(matrices: Array) -> tuple[Array, Array]:
    """LAPACK takes longer over a matrix of one number than all the rest of a round does."""
    xp = namespace(matrices)
    return (
        xp.linalg.eigh(matrices) if matrices.shape[-1] > 1 else (matrices[..., 0], 1 + 0 * matrices)
    )


def where_rows(condition: Array, chosen: PyTree, other: PyTree) -> PyTree:
    """Takes each row whole from one pytree or the other."""

    def choose(first: Array, second: Array) -> Array:
        return namespace(condition).where(
            condition.reshape(-1, *[1] * (first.ndim - 1)), first, second
        )

    return jax.tree.map(choose, chosen, other)


def read_start(start: PyTree, rows: int) -> Layout:
    """Checks a value of z or a `Gaussian`, and returns the layout of one row's z."""
    if not isinstance(start, Gaussian):
        return _read_floats("start", start, leading_axes=0)
    for path, leaf in jax.tree.leaves_with_path(start.mean):
        if np.shape(leaf)[:1] != (rows,):
            raise ValueError(
                f"start.mean{jax.tree_util.keystr(path)} must have the {rows:,} rows of data on "
                f"its first axis, but got {describe(leaf)}."
            )
    layout = _read_floats("start.mean", start.mean, leading_axes=1)
    root = rows, layout.size, layout.size
    if not all(is_numeric(x) and not jnp.iscomplexobj(x) for x in jax.tree.leaves(start.scale)):
        raise TypeError(f"start.scale must hold real numbers, but got {describe(start.scale)}.")
    if not _is_diagonal(start) and getattr(start.scale, "shape", None) != root:
        raise ValueError(
            f"start.scale must hold standard deviations shaped like start.mean, "
            f"{Layout.of(start.mean)}, or be one root of shape {root}, but its shape is "
            f"{Layout.of(start.scale)}."
        )
    return layout


def as_normal(start: PyTree, rows: int, dtype: Any) -> tuple[Normal, jax.Array]:
    """The start of every row, and whether it is sound. One that is not becomes standard."""
    if not isinstance(start, Gaussian):
        centre = jnp.tile(flatten(start, dtype)[None], (rows, 1))
        return Normal(centre, _diagonal(jnp.ones_like(centre))), jnp.ones(rows, bool)
    centre = flatten(start.mean, dtype, leading_axes=1)
    if _is_diagonal(start):
        scale = flatten(start.scale, dtype, leading_axes=1)
        normal, is_sound = Normal(centre, _diagonal(scale)), (scale > 0).all(axis=1)
    else:
        normal = Normal(centre, jnp.asarray(start.scale, dtype))
        is_sound = jnp.isfinite(normal.log_volume)
    is_sound &= jnp.isfinite(centre).all(axis=1) & jnp.isfinite(normal.root).all(axis=(1, 2))
    standard = Normal(jnp.zeros_like(centre), _diagonal(jnp.ones_like(centre)))
    return where_rows(is_sound, normal, standard), is_sound


def working_dtype(*trees: PyTree) -> Any:
    """The widest floating-point type of the leaves, and at least float32."""
    with jax.numpy_dtype_promotion("standard"):
        widest = jnp.result_type(float, *jax.tree.leaves(trees))
        return jnp.promote_types(widest, jnp.float32)


def _is_diagonal(guess: Gaussian) -> bool:
    return Layout.of(guess.scale) == Layout.of(guess.mean)


def _diagonal(scale: jax.Array) -> jax.Array:
    return jnp.where(jnp.eye(scale.shape[1], dtype=bool)[None], scale[:, None], 0)


def _read_floats(name: str, z: PyTree, leading_axes: int) -> Layout:
    for path, leaf in jax.tree.leaves_with_path(z):
        if not is_numeric(leaf) or not jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
            raise TypeError(
                f"z must be continuous, so {name}{jax.tree_util.keystr(path)} must hold floats, "
                f"such as 0.0 or jnp.zeros(2), but got {describe(leaf)}. Sum a discrete latent "
                "variable out inside log_joint, or draw it yourself and use jd.fit_sampler or "
                "jd.log_likelihood."
            )
    if not (layout := Layout.of(z, leading_axes)).size:
        raise ValueError(f"{name} is empty. Give a value of one row's z, such as 0.0.")
    return layout
