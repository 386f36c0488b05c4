"""Runs the user's function on variants of the data, to see what changes it."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import numpy as np

from ..._core.jaxprs.closures import Closure
from ..._core.tracing import PyTree
from .programs import Block, Model, Runner
from .rows import Rows


class Trial:
    """Tries variants of the data at parameters and draws near the start, where nothing is 0."""

    def __init__(
        self,
        rows: Rows,
        trace: Callable[[PyTree], Closure],
        block: Callable[..., Block],
        theta: np.ndarray,
        points: Any,
    ) -> None:
        self.rows, self._trace, self._block, self._points = rows, trace, block, points
        jitter = np.random.default_rng(0).uniform(0.5, 1, len(theta))
        self._theta = theta + 1e-3 * jitter * np.maximum(np.abs(theta), 1)
        self.everyone = np.arange(len(rows))
        self.fn = trace(rows.data)

    def log_densities(self, fn: Closure, data: PyTree, members: np.ndarray) -> np.ndarray:
        """The function of each of these rows, whose data is given, from a plain program."""
        block = self._block(np.arange(len(members)), data, fn, parameters=0, points=1)
        return Runner([block], True).map(Model.log_densities, self._theta, self._points[members])[
            :, 0
        ]

    @cached_property
    def plain(self) -> np.ndarray:
        return self.log_densities(self.fn, self.rows.data, self.everyone)

    def differs(self, found: np.ndarray, members: np.ndarray) -> np.ndarray:
        share = 1e3 * np.finfo(jax.dtypes.canonicalize_dtype(float)).eps
        return ~np.isclose(found, self.plain[members], share, share, equal_nan=True)

    def traced_if_it_can(self, data: PyTree) -> Closure | None:
        try:
            return self._trace(data)
        except Exception:  # The user's function may be written for one length, and fail anyhow.
            return None
