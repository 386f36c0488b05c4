"""Finds which latents each term of each row touches, by marking a few at a time."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ....latent.structure import MOST_COLOURS, Pattern, Structure
from ...model.programs import Batch, Model, Runner

_MARKINGS_AT_ONCE = 32
# Up to this size of z, each latent is marked on its own.
_FEW_LATENTS = 256


class Terms(NamedTuple):
    """`touched` (rows, colours, terms) is each term's latent of each colour, or else d."""

    structure: Structure
    touched: np.ndarray


def find_terms(
    reach: Runner | None, theta: np.ndarray, size: int, counts: np.ndarray
) -> Terms | None:
    """None if the latents meet too freely.

    Args:
        reach: Runs the function of `as_reach`. With None, every term touches every latent.
        theta: Any parameters.
        size: Of z.
        counts: The terms of each row.
    """
    rows, longest = len(counts), int(counts.max())
    if reach is None:
        found = [Pattern(*np.indices((rows, longest, size)).reshape(3, -1))]
    else:
        found = []
        for batch in reach.batches(np.arange(rows)):
            if (pattern := _in_batch(batch, theta, size)) is None:
                return None
            found.append(pattern._replace(rows=batch.places[pattern.rows]))
    pattern = Pattern(*map(np.concatenate, zip(*found, strict=True)))
    if (structure := Structure.of(pattern, rows, size)) is None:
        return None
    touched = np.full((rows, structure.colours.max() + 1, longest), size)
    touched[pattern.rows, structure.colours[pattern.latents], pattern.terms] = pattern.latents
    return Terms(structure, touched)


def _in_batch(batch: Batch, theta: np.ndarray, size: int) -> Pattern | None:
    """All latents with one remainder modulo a prime are marked together.

    Two latents share a remainder for at most one prime above √d. So a term that touches k latents
    is reached by any other latent's markings for at most k primes.
    """

    def reached(modulus: int) -> np.ndarray:
        found = []
        for first in range(0, modulus, _MARKINGS_AT_ONCE):
            marks = np.arange(size) % modulus == first + np.arange(_MARKINGS_AT_ONCE)[:, None]
            marks = np.broadcast_to(1.0 * marks, (len(batch.padded), *marks.shape))
            found.append(np.asarray(batch.run(Model.log_densities, theta, marks)))
        return np.concatenate(found, axis=1)[: len(batch.places), :modulus].mT

    primes = (
        n
        for n in itertools.count(math.isqrt(size) + 1)
        if math.gcd(n, math.factorial(math.isqrt(n))) == 1
    )
    modulus = size if size <= _FEW_LATENTS else next(primes)
    first = reached(modulus)
    if first.sum(axis=2).max() > MOST_COLOURS:
        return None
    rows, terms, latents = np.nonzero(first)
    if modulus == size:
        return Pattern(rows, terms, latents)
    found = np.broadcast_arrays(
        rows[:, None], terms[:, None], latents[:, None] + np.arange(0, size, modulus)
    )
    pattern = Pattern(*(x[found[2] < size] for x in found))
    for used, prime in enumerate(primes, start=2):
        is_kept = reached(prime)[pattern.rows, pattern.terms, pattern.latents % prime]
        pattern = Pattern(*(x[is_kept] for x in pattern))
        most = np.bincount(pattern.rows * first.shape[1] + pattern.terms).max(initial=0)
        if used > min(most, MOST_COLOURS):
            break
    return pattern if most <= MOST_COLOURS else None
