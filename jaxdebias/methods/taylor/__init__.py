"""Randomly truncated Taylor series, after Chopin, Crucinio and Singh.

With Y = X/x0 - 1 and f(x0 (1 + y)) = Σ γ_k y^k, draw R and then R values of Y, and return

    Σ_{k ≤ R} γ_k U_k / P(R ≥ k),

where U_k is an unbiased estimate of E[Y]^k. The three methods differ only in U (`products.py`).
`series.py` holds γ, `truncation.py` the law of R, and `tuning.py` the choice of x0 and that law.
`packed.py` sums the series of a whole batch at once.
"""

from .estimators import MVUE, Cycling, Simple
from .tuning import Fixed, Pilot

__all__ = ["MVUE", "Cycling", "Fixed", "Pilot", "Simple"]
