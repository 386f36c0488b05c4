"""Which latents get lattices, and of how many points: a first guess, and its rivals."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from ....latent.structure import Structure

# A grid with more axes has too many points.
_MOST_DEPTH = 3
# The fewest points of a lattice. One in a chain cannot lean on its neighbours, and so needs more.
_IN_A_TREE, _IN_A_CHAIN = 5, 12
# A draw with less work than this is mostly fixed cost, so it gets more points, up to so many.
_LITTLE_WORK, _MOST_FREE = 2e6, 24
_FINER, _MOST_EVALUATIONS = 1.6, 5000


class Plan(NamedTuple):
    """The first `depth` rounds have lattices of so many `points`, or else a whole chain has."""

    depth: int
    points: int
    is_chain: bool = False

    def __str__(self) -> str:
        where = "along the chain" if self.is_chain else f"{self.depth} deep"
        return f"lattices of {self.points} points {where}" if self.depth else "the Gaussian alone"

    @property
    def evaluations(self) -> int:
        """Of the terms, in one draw."""
        return self.points**self.depth


GAUSSIAN = Plan(0, 0)


def first_plan(structure: Structure, work: float) -> Plan:
    """`work` is that of one evaluation of all the rows."""
    is_chain = structure.depth > _MOST_DEPTH and structure.chain is not None
    if structure.depth > _MOST_DEPTH and not is_chain:
        return GAUSSIAN
    depth = 2 if is_chain else structure.depth
    free = 0 if structure.core.size else min((_LITTLE_WORK / work) ** (1 / depth), _MOST_FREE)
    return Plan(depth, max(_IN_A_CHAIN if is_chain else _IN_A_TREE, int(free)), is_chain)


def rivals(structure: Structure, plan: Plan) -> Iterator[Plan]:
    """The Gaussian alone, which needs no compiling, and then finer lattices and deeper ones."""
    if plan.depth:
        yield GAUSSIAN
        finer = plan._replace(points=math.ceil(_FINER * plan.points))
        if finer.evaluations <= _MOST_EVALUATIONS:
            yield finer
    elif (first := first_plan(structure, math.inf)).depth:
        yield first
    if not plan.is_chain and plan.depth < _MOST_DEPTH < structure.depth:
        yield Plan(plan.depth + 1, _IN_A_TREE)
