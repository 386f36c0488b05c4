"""The steps that `delta`, `jackknife` and `bootstrap` share."""

from collections.abc import Callable
from typing import Any

import jax

from .._core.arguments import check_callable
from .columns import read_columns
from .interval import Interval, Summary, assemble, input_status
from .layout import FlatFunction, Layout, flat_function
from .precision import is_traced, on_table, reads_tracers


def interval_of_means(
    summarise: Callable[[FlatFunction, jax.Array], Summary],
    g: Callable[[Any], Any],
    data: Any,
    key: jax.Array | None = None,
) -> Interval:
    """Reads the data, calls `summarise(g, table)` on flat vectors, and sets the flags.

    `g` is never made a static argument of `jit`. So a new lambda compiles nothing anew, and a
    closure whose values have changed is never stale.
    """
    check_callable("g", g)
    columns = read_columns(data)

    def compute(table: jax.Array, layout: Layout) -> Interval:
        flat_g, result_layout = flat_function(g, layout, table.dtype)
        return assemble(summarise(flat_g, table), result_layout, len(table), input_status(table))

    def traced() -> bool:
        return is_traced(key) or reads_tracers(g, Layout.of(columns, leading_axes=1))

    return on_table(compute, columns, traced)
