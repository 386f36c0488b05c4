"""One Gaussian over all of a row's latents.

Its `kernels` draw from it, `following` moves it with the parameters, and `minibatches` serves an
optimiser.
"""

from .likelihood import Dense, fits_in_memory, refuse_if_too_large

__all__ = ["Dense", "fits_in_memory", "refuse_if_too_large"]
