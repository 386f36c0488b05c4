"""Where fits that were pickled by an earlier release look for their classes."""

from ..fitting.result.fit import Fit, Latents

__all__ = ["Fit", "Latents"]
