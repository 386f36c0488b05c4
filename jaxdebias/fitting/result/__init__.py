"""`Fit`: its `assembly`, `robust` errors, `tables`, the `posterior` of z, and `comparison`."""

# Stored fits look for their classes here.
from .fit import Fit, Latents

__all__ = ["Fit", "Latents"]
