"""Gaussians along a `Structure`, in NumPy. Their cost is linear in the latents outside the core."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from .structure import Structure

# A pivot that is a smaller share of its diagonal entry is rounding.
_LEAST_PIVOT = 1e-13


class SparseNormal(NamedTuple):
    """Each row's law of z = centre + u, where u is linear in standard noise x.

    Outside the core, uᵢ is widthᵢ xᵢ, plus its tilts times its parents' u, plus its loadings times
    the core's x. The core's own loadings are triangular, and its widths repeat their diagonal.
    Shapes are (rows, d) twice, (rows, d, w) and (rows, d, core).
    """

    centre: np.ndarray
    width: np.ndarray
    tilts: np.ndarray
    loadings: np.ndarray

    @classmethod
    def of(cls, structure: Structure, centre: np.ndarray, precision: np.ndarray) -> "SparseNormal":
        """From the slots of minus the Hessian. A pivot that is negative loses its sign."""
        rows, size, core = len(centre), structure.size, structure.core
        flat = precision[:, : structure.sparse_slots].copy()
        table = flat.reshape(rows, size + 1, -1)
        diagonal, tilts = table[:, :size, 0].copy(), np.zeros_like(table[:, :size, 1:])
        pivots = diagonal.copy()
        for members, parents, slots in structure.rounds:
            count, own = parents.shape[2], table[:, members]
            pivot = np.maximum(np.abs(own[..., :1]), _LEAST_PIVOT * diagonal[:, members, None])
            tilt = -own[..., 1 : 1 + count] / pivot
            pivots[:, members], tilts[:, members, :count] = pivot[..., 0], tilt
            # An entry off the diagonal is met from both its ends.
            shares = (1 + np.eye(count)) / 2
            fill = (pivot * tilt)[..., None] * tilt[..., None, :] * shares
            flat -= sum_into(flat.shape[1], slots, fill)
        width, loadings = pivots**-0.5, np.zeros((rows, size, len(core)))
        for row in range(rows if core.size else 0):
            block = precision[row, structure.sparse_slots :].reshape(size, -1)
            loadings[row] = _core_loadings(block, diagonal[row], core)
            width[row, core] = np.diag(loadings[row, core])
        return cls(centre, width, tilts, loadings)

    def push(self, structure: Structure, noise: np.ndarray) -> np.ndarray:
        """u, for columns of x: (rows, d, n)."""
        core, (rows, size, count) = structure.core, noise.shape
        found = np.zeros((rows, size + 1, count))
        np.multiply(self.width[..., None], noise, out=found[:, :-1])
        if core.size:
            found[:, core] = 0
            found[:, :-1] += self.loadings @ noise[:, core]
        for members, tilts in reversed(self._tilts_by_round(structure)):
            found[:, members] += (tilts @ found.reshape(-1, count)).reshape(rows, -1, count)
        return found[:, :-1]

    def pass_up(self, structure: Structure, gradients: np.ndarray) -> np.ndarray:
        """From gradients in z to those in each latent when its descendants move with it."""
        found, (rows, _, count) = gradients.copy(), gradients.shape
        for members, tilts in self._tilts_by_round(structure):
            passed = tilts.T @ found[:, members].reshape(-1, count)
            found += passed.reshape(rows, -1, count)[:, :-1]
        return found

    def pull(self, structure: Structure, gradients: np.ndarray) -> np.ndarray:
        """The transpose of `push`: from gradients in z to those in x."""
        found = self.width[..., None] * self.pass_up(structure, gradients)
        found[:, structure.core] = self.loadings.mT @ gradients
        return found

    def sd(self, structure: Structure) -> np.ndarray:
        """By Takahashi's recursion, which needs the covariance only in the Hessian's slots."""
        flat = np.zeros((len(self.centre), structure.sparse_slots))
        table = flat.reshape(len(flat), structure.size + 1, -1)
        for members, parents, slots in reversed(structure.rounds):
            tilt = self.tilts[:, members, : parents.shape[2]]
            among = flat[np.arange(len(flat))[:, None, None, None], slots]
            with_parents = (among * tilt[..., None, :]).sum(axis=3)
            table[:, members, 1 : 1 + parents.shape[2]] = with_parents
            table[:, members, 0] = self.width[:, members] ** 2 + (tilt * with_parents).sum(axis=2)
        return np.sqrt(table[:, :-1, 0] + np.einsum("rdc,rdc->rd", self.loadings, self.loadings))

    def restandardised(
        self, structure: Structure, shift: np.ndarray, stretch: np.ndarray
    ) -> "SparseNormal":
        """The law in which x has these means and standard deviations."""
        centre = self.centre + self.push(structure, shift[..., None])[..., 0]
        loadings = self.loadings * stretch[:, None, structure.core]
        return SparseNormal(centre, self.width * stretch, self.tilts, loadings)

    def _tilts_by_round(self, structure: Structure) -> list[tuple[np.ndarray, sparse.csr_array]]:
        """Each round's members, and the matrix that maps all rows' u to their part of theirs."""
        found, size = [], structure.size + 1
        for members, parents, _ in structure.rounds:
            if count := parents.shape[2]:
                places = (parents + size * np.arange(len(parents))[:, None, None]).ravel()
                starts = np.arange(0, len(places) + 1, count)
                entries = self.tilts[:, members, :count].ravel(), places, starts
                shape = len(starts) - 1, len(parents) * size
                found.append((members, sparse.csr_array(entries, shape)))
        return found


def sum_into(size: int, places: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each row, the sums of the values by place."""
    rows = len(places)
    flat = (places.reshape(rows, -1) + size * np.arange(rows)[:, None]).ravel()
    return np.bincount(flat, values.ravel(), rows * size).reshape(rows, size)


def _core_loadings(block: np.ndarray, diagonal: np.ndarray, core: np.ndarray) -> np.ndarray:
    is_outside = ~np.isin(np.arange(len(block)), core)
    links = sparse.csr_array(block) * is_outside[:, None]
    tilts = sparse.csr_array(links * (-1 / diagonal[:, None]))
    precision = block[core] + block[core].T + np.diag(diagonal[core]) + links.T @ tilts
    try:
        factor = np.linalg.cholesky(precision)
    except np.linalg.LinAlgError:
        factor = np.diag(np.sqrt(diagonal[core]))
    root = linalg.solve_triangular(factor, np.eye(len(core)), lower=True, check_finite=False).T
    loadings = tilts @ root
    loadings[core] = root
    return loadings
