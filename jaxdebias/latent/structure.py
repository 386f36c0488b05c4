"""The order in which to sum a model's latents out, from which of them share a term.

Latents go in rounds. No two of a round share a term, and a round is the same in every row. A
latent's *parents* are those that it still meets when its turn comes, and they differ between rows.
Nested effects take a round for each level, and a series takes a few for each doubling of its
length. Crossed effects have no such order: the largest factor is one round, and the rest are a
dense *core*.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

# The Hessian takes about the square of this many evaluations, and no term may touch more latents.
MOST_COLOURS = 8
# Enough for a series whose state has four numbers.
_MOST_PARENTS, _MOST_ROUNDS = 12, 100


class Pattern(NamedTuple):
    """Lists of equal length, in order: in this row, this term may depend on this latent."""

    rows: np.ndarray
    terms: np.ndarray
    latents: np.ndarray


class Round(NamedTuple):
    """Its latents, their parents (rows, n, w), and the Hessian's slot for each pair of those."""

    members: np.ndarray
    parents: np.ndarray
    slots: np.ndarray


@dataclass(frozen=True, eq=False)
class Structure:
    """Of d latents in each row. The index d stands for no latent.

    A row's Hessian is a vector of slots: for each of d + 1 latents, its diagonal entry and one for
    each parent, and then a dense (d, core) block.

    Attributes:
        colours: No two latents of one colour share a term.
        levels: Each latent's round. The core comes after the last.
        parents: Of shape (rows, d + 1, w), with the earliest round first.
        core: Its latents.
        chain: The latents in order, if each meets only the one before and the one after.
    """

    colours: np.ndarray
    levels: np.ndarray
    parents: np.ndarray
    core: np.ndarray
    chain: np.ndarray | None

    @classmethod
    def of(cls, pattern: Pattern, rows: int, size: int) -> "Structure | None":
        """None if the latents meet too freely."""
        owners = np.unique(
            pattern.rows * (pattern.terms.max(initial=0) + 1) + pattern.terms, False, True
        )[1]
        places = owners, pattern.rows * size + pattern.latents
        touches = sparse.csr_array((np.ones(len(owners)), places), (len(owners) + 1, rows * size))
        graph = _without_loops(touches.T @ touches)
        colours = _colours(union := _union(graph, size), np.arange(size))
        if colours.max() >= MOST_COLOURS:
            return None
        if found := _eliminate(graph, size):
            return cls(colours, *found, np.zeros(0, int), _as_chain(union))
        is_core = colours != np.bincount(colours).argmax()
        parents = np.zeros((rows, size + 1, 0), int)
        return cls(colours, 1 * is_core, parents, np.flatnonzero(is_core), None)

    @property
    def size(self) -> int:
        return len(self.levels)

    @property
    def depth(self) -> int:
        """The number of rounds."""
        return int(self.levels.max()) + (not self.core.size)

    @property
    def sparse_slots(self) -> int:
        return (self.size + 1) * (1 + self.parents.shape[2])

    @cached_property
    def rounds(self) -> list[Round]:
        found = []
        for level in range(self.depth):
            members = np.flatnonzero(self.levels == level)
            parents = self.parents[:, members]
            parents = parents[..., : (parents < self.size).sum(axis=2).max()]
            found.append(
                Round(members, parents, self.slots(parents[..., None], parents[..., None, :]))
            )
        return found

    def of_rows(self, rows: np.ndarray) -> "Structure":
        found = replace(self, parents=self.parents[rows])
        vars(found)["rounds"] = [Round(m, p[rows], s[rows]) for m, p, s in self.rounds]
        return found

    def unlinked(self) -> "Structure":
        """That of latents which meet no others."""
        return replace(self, levels=0 * self.levels, parents=self.parents[..., :0])

    def slots(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Of the Hessian's entries for these pairs, which have rows on the first axis."""
        size, width, levels = self.size, 1 + self.parents.shape[2], np.append(self.levels, -1)
        # The pair belongs to the one that goes first, or to d if that is one of them.
        is_first = levels[first] <= levels[second]
        own, other = np.where(is_first, first, second), np.where(is_first, second, first)
        if self.core.size:
            slots = self.sparse_slots + own * len(self.core) + np.searchsorted(self.core, other)
        else:
            rows = np.arange(len(own)).reshape(-1, *[1] * (own.ndim - 1))
            is_parent = self.parents[rows, own] == other[..., None]
            slots = own * width + is_parent @ np.arange(1, width)
        return np.where((own == other) | (own == size), own * width, slots)


def _eliminate(graph: sparse.csr_array, size: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Levels and parents. Each round is the colour whose busiest latent meets the fewest others."""
    levels, rows = np.full(size, -1), graph.shape[0] // size
    links: list[sparse.csr_array] = []
    for level in range(_MOST_ROUNDS):
        if not (left := np.flatnonzero(levels < 0)).size:
            return levels, _parents(sum(links[1:], links[0]), levels, rows)
        colours = _colours(_union(graph, size), left)[left]
        degrees = np.diff(graph.indptr).reshape(rows, size).max(axis=0)[left]
        busiest = np.zeros(colours.max() + 1, int)
        np.maximum.at(busiest, colours, degrees)
        if busiest.min() > _MOST_PARENTS:
            break
        levels[left[colours == np.lexsort((-np.bincount(colours), busiest))[0]]] = level
        goes, stays = (
            sparse.diags_array(1.0 * np.tile(x, rows)) for x in (levels == level, levels < 0)
        )
        links.append(goes @ graph)
        graph = _without_loops(stays @ graph @ stays + links[-1].T @ links[-1])
    return None


def _parents(links: sparse.csr_array, levels: np.ndarray, rows: int) -> np.ndarray:
    size, (own, other) = len(levels), links.nonzero()
    order = np.lexsort((levels[other % size], own))
    own, other = own[order], other[order]
    places = np.arange(len(own)) - np.searchsorted(own, own)
    parents = np.full((rows, size + 1, places.max(initial=-1) + 1), size)
    parents[own // size, own % size, places] = other % size
    return parents


def _colours(union: sparse.csr_array, latents: np.ndarray) -> np.ndarray:
    """Greedily, in the order of z, since a factor's effects lie together there."""
    colours, starts, others = [-1] * union.shape[0], union.indptr.tolist(), union.indices.tolist()
    for latent in latents.tolist():
        taken = {colours[other] for other in others[starts[latent] : starts[latent + 1]]}
        colours[latent] = min(set(range(len(taken) + 1)) - taken)
    return np.array(colours)


def _as_chain(union: sparse.csr_array) -> np.ndarray | None:
    order = reverse_cuthill_mckee(union, symmetric_mode=True)
    first, second = np.argsort(order)[np.array(union.nonzero())]
    return order if (np.abs(first - second) <= 1).all() else None


def _union(graph: sparse.csr_array, size: int) -> sparse.csr_array:
    """The latents that meet in any row."""
    first, second = graph.nonzero()
    return sparse.csr_array((np.ones(len(first)), (first % size, second % size)), (size, size))


def _without_loops(graph: sparse.sparray) -> sparse.csr_array:
    first, second = graph.nonzero()
    places = first[first != second], second[first != second]
    return sparse.csr_array((np.ones(len(places[0])), places), graph.shape)
