"""Integrates along the model's own structure.

| Module | Job |
|---|---|
| `pattern` | Which latents each term touches |
| `laplace` | A sparse Gaussian at each row's mode, from differences of the terms |
| `grid`, `posterior` | One draw on lattices round that Gaussian, and what it shows of z |
| `plans` | Which latents get lattices, and of how many points |
| `likelihood` | All that, behind the protocol |
"""

from .likelihood import Structured, evaluations_at_once
from .pattern import Terms, find_terms

__all__ = ["Structured", "Terms", "evaluations_at_once", "find_terms"]
