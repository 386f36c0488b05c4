"""What draws on a grid show: scores with less noise, the moments of z, draws of z, and the misfit.

Several use Stein's identity. Any smooth motion of z changes the log posterior by a mean of minus
its divergence, so adding both changes no mean, and leaves no noise where the posterior is normal.
"""

import numpy as np

from ....latent.lattice import on_grid
from ....latent.sparse import SparseNormal
from .grid import Found, Grid, Noise, Placed

# In one pass, a width changes by at most this factor, and a centre by this many widths.
_MOST_STRETCH, _MOST_SHIFT = 3.0, 4.0


def following(placed: Placed, rates: SparseNormal, found: Found) -> np.ndarray:
    """What the scores gain if the Gaussian moves at these rates, with θ on their second axis."""
    assert found.gradients is not None
    structure, normal = placed.structure, placed.normal
    shape, core, in_centre = found.noise.shape, structure.core, found.gradients[..., 0]
    passed = normal.pass_up(structure, found.gradients.reshape(*shape[:2], -1)).reshape(shape)
    in_width = np.einsum("rdnc,rdnc->rdn", passed, found.noise)
    in_width[:, core] = 0
    total = rates.centre @ in_centre + rates.width @ (in_width + 1 / normal.width[..., None])
    offsets = np.concatenate([found.offsets, 0 * found.offsets[:, :1]], axis=1)
    for place in range(structure.parents.shape[2]):
        above = offsets[np.arange(shape[0])[:, None], structure.parents[:, :-1, place]]
        total += rates.tilts[..., place] @ np.einsum("rdnc,rdnc->rdn", passed, above)
    if core.size:
        moves = rates.loadings @ found.noise[..., 0][:, None, core]
        total += np.einsum("rpdn,rdn->rpn", moves, in_centre)
    return total.mT


def lattice_moments(chances: np.ndarray, along: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A reader: the first two moments of the lattices' part of z."""
    offsets = on_grid(along) if chances.size else chances
    weighted = chances * offsets
    return weighted.sum(axis=3), np.einsum("rndg,rndg->rnd", weighted, offsets)


def moments(grid: Grid, placed: Placed, follows: np.ndarray, found: Found) -> np.ndarray:
    """Of z less its centre, for each draw: the first, and then the second."""
    top, (below, square) = found.offsets[..., 0].mT, found.read
    first, second = top + below, top**2 + 2 * top * below + square
    if found.gradients is not None and grid.is_top.any():
        structure = placed.structure
        normal = placed.normal._replace(width=placed.normal.width * grid.is_top)
        drift = normal.push(structure, normal.pull(structure, found.gradients[..., 0])).mT
        follows, variances = follows[:, None, None], normal.sd(structure)[:, None] ** 2
        first, second = first + follows * drift, second + follows * (top * drift + variances)
    return np.concatenate([first, second], axis=2)


def sample(
    grid: Grid,
    rows: np.ndarray,
    generator: np.random.Generator,
    count: int,
    chances: np.ndarray,
    along: np.ndarray,
) -> np.ndarray:
    """A reader: draws of the lattices' part of z, (rows, n, count, d), from the root down."""
    (depth, points, _), size = grid.plan, len(grid.axes)
    lane, draw = np.indices(chances.shape[:2])[..., None, None]
    places = np.zeros((*chances.shape[:2], size + 1, count), int)
    strides = points ** np.arange(depth)[::-1]
    for members in grid.groups:
        stride = strides[grid.axes[members[0]]]
        base = places[lane[..., 0], draw[..., 0], grid.parents[rows][:, None, members]]
        options = (base - base // stride % points * stride)[..., None] + stride * np.arange(points)
        ends = np.cumsum(
            chances[lane[..., None], draw[..., None], members[:, None, None], options], 4
        )
        picks = (ends < generator.random((*base.shape, 1)) * ends[..., -1:]).sum(axis=4)
        places[:, :, members] = options[..., 0] + stride * picks
    return np.take_along_axis(on_grid(along), places[:, :, :size], axis=3).mT


def misfit(grid: Grid, placed: Placed, noise: Noise, found: Found) -> tuple[np.ndarray, np.ndarray]:
    """The posterior's mean and standard deviation of x, from `Grid.marginals` and opposite pairs.

    The top's come from its gradients, with the lattices summed out.
    """
    weighted = found.read * noise.lattices
    shift = weighted.sum(axis=3).mean(axis=1)
    variance = (weighted * noise.lattices).sum(axis=3).mean(axis=1) - shift**2
    if grid.is_top.any():
        assert found.gradients is not None
        whitened = placed.normal.pull(placed.structure, found.gradients[..., 0])[:, grid.is_top].mT
        curvature = np.maximum(-(whitened * noise.top).mean(axis=1), 1 / _MOST_STRETCH**2)
        shift[:, grid.is_top] = whitened.mean(axis=1) / np.maximum(curvature, 1)
        variance[:, grid.is_top] = 1 / curvature
    stretch = np.clip(np.sqrt(np.abs(variance)), 1 / _MOST_STRETCH, _MOST_STRETCH)
    is_sound = np.isfinite(shift + stretch) & np.isfinite(found.logs).all(axis=1, keepdims=True)
    shift = np.clip(shift, -_MOST_SHIFT, _MOST_SHIFT)
    return np.where(is_sound, shift, 0), np.where(is_sound, stretch, 1)
