"""Measures `jd.fit`: its distance from known maxima, the cover of its intervals, and its growth."""

import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from pydantic import Field

from ...models import hierarchical, large_tables, many_latents
from ...runner.config import StudyConfig
from ...runner.context import Context
from ...runner.result import Result, Row, count_flags
from . import inference, peers, refits
from .exact import by_quadrature

__all__ = ["Config", "run"]

TIMES_COMPILING = True

_NAMES = ["intercept", "slope", "log sd(intercept)", "log sd(slope)"]
_FITS_IN_A_UNIT = 20
_Table = Literal["cbpp", "sleepstudy", "lsat6", "epil", "respiratory", "theophylline", "chicks"]
_Large = Literal[
    "pastes", "ticks", "chemistry", "growth", "personality", "sp500", "sparse_crossed", "lecturers"
]


class Config(StudyConfig):
    """See `configs/fitting.toml` for what each key means."""

    tables: list[_Table]
    data_sets: Annotated[int, Field(ge=0, le=10**6)]
    groups: Annotated[int, Field(ge=10, le=10**6)]
    sizes: list[Annotated[int, Field(ge=10, le=10**8)]]
    batch_size: Annotated[int, Field(ge=1)]
    many_latents: list[Literal["immunisation", "aggression"]] = Field(default_factory=list)
    large_tables: list[_Large] = Field(default_factory=list)
    refits: Annotated[int, Field(ge=0, le=10**5)] = 0
    salamander: str | None = None
    polio: str | None = None
    pound_dollar: str | None = None
    null_data_sets: Annotated[int, Field(ge=0, le=10**6)] = 0


def run(config: Config, context: Context) -> Result:
    """Runs each part that the config does not leave empty."""
    result = Result("jd.fit: accuracy, cover and growth")
    # The process's peak memory never falls, so growth is measured first, from the least size up.
    if config.sizes:
        _report(result, "growth", "Growth", context.rows("growth", partial(_growth, config)))
    units = {f"table/{name}": partial(_against_quadrature, name) for name in config.tables}
    rows = context.all_rows(units, "Tables")
    _report(result, "table", "Against quadrature (distance in standard errors)", rows)
    _beside_laplace(config, context, result)
    units = {f"large/{name}": partial(_time_large, name) for name in config.large_tables}
    _report(result, "large", "Deep, long or wide tables", context.all_rows(units, "Large tables"))
    if config.refits:
        rows = context.rows("refits", partial(refits.time_refits, config.refits))
        _report(result, "refits", "Refits of cbpp by jd.maximise", rows)
    if config.data_sets:
        _report(result, "cover", "Cover of 95% intervals", _cover(config, context, result))
    if config.null_data_sets:
        _report(result, "size", "Rejections of a true null at 5%", _sizes(config, context))
    return result


def _beside_laplace(config: Config, context: Context, result: Result) -> None:
    def compute(name: str, key: jax.Array) -> list[Row]:
        paths = [Path(getattr(config, name))] if name in files else []
        return peers.beside_laplace(name, getattr(many_latents, name)(*paths), key)

    files = [name for name in ("salamander", "polio", "pound_dollar") if getattr(config, name)]
    units = [
        context.rows(f"many latents/{name}", partial(compute, name))
        for name in context.track(list(dict.fromkeys([*config.many_latents, *files])), "Models")
    ]
    title = "Many latents in a row (Laplace's distance in standard errors)"
    _report(result, "many latents", title, [unit[0] for unit in units])
    if terms := [row for unit in units for row in unit[1:]]:
        result.rows += [{"part": "terms", **row} for row in terms]
        result.add_figure("fitting", peers.draw(terms), "Laplace beside the exact maximum.")


def _time_large(name: str, key: jax.Array) -> list[Row]:
    return peers.beside_glmmtmb(name, getattr(large_tables, name)(), key)


def _in_units(context: Context, name: str, count: int, unit: Callable[..., dict]) -> dict[str, Any]:
    """Joins the arrays that `unit(size, key)` gives, for a few data sets at a time."""
    units = [
        context.arrays(f"{name}/{first}", partial(unit, min(_FITS_IN_A_UNIT, count - first)))
        for first in context.track(range(0, count, _FITS_IN_A_UNIT), "Data sets")
    ]
    return {field: np.concatenate([each[field] for each in units]) for field in units[0]}


def _sizes(config: Config, context: Context) -> list[Row]:
    found = _in_units(context, "size", config.null_data_sets, inference.rejections)
    shares = found["rejects"].mean(axis=0)
    tests = ["likelihood ratio", "Wald, under a wrong variance", "robust, under a wrong variance"]
    return [{"test": test, "rejects": share} for test, share in zip(tests, shares, strict=True)]


def _report(result: Result, part: str, title: str, rows: list[Row]) -> None:
    if rows:
        result.add_part(part, title, rows)
        result.metrics[part] = {str(next(iter(row.values()))): row for row in rows}


def _against_quadrature(name: str, key: jax.Array) -> list[Row]:
    problem = getattr(hierarchical, name)()
    began = time.perf_counter()
    fit = problem.fit(key)
    seconds = time.perf_counter() - began
    exact = by_quadrature(problem, fit)
    params, stderr = (np.asarray(ravel_pytree(tree)[0]) for tree in (fit.params, fit.stderr))
    row = {
        "table": name,
        "seconds": seconds,
        "distance": np.abs((params - exact.params) / exact.stderr).max(),
        "stderr_error": np.abs(stderr / exact.stderr - 1).max(),
        "exact_log_likelihood": exact.log_likelihood,
        "error": fit.log_likelihood - exact.log_likelihood,
        "mc_error": fit.log_likelihood_stderr,
        "ok": fit.ok,
    }
    return [row]


def _cover(config: Config, context: Context, result: Result) -> list[Row]:
    unit = partial(inference.covers, config.groups)
    found = _in_units(context, "cover", config.data_sets, unit)
    result.add_flags("jd.fit", count_flags(found["status"]))
    shares = found["covered"].mean(axis=0)
    figure = inference.draw_cover(_NAMES, found["covered"])
    result.add_figure("cover", figure, "The cover of 95% intervals, with its own 95% interval.")
    return [{"parameter": name, "cover": share} for name, share in zip(_NAMES, shares, strict=True)]


def _growth(config: Config, key: jax.Array) -> list[Row]:
    """Each size is timed with its programs compiled by a first fit of the least size."""
    import resource  # Windows has none, and can run the other parts.

    data_key, fit_key = jax.random.split(key)
    rows = []
    for size in [min(config.sizes), *sorted(set(config.sizes))]:
        problem = hierarchical.counts(data_key, size)
        began = time.perf_counter()
        problem.fit(fit_key, batch_size=config.batch_size)
        seconds = time.perf_counter() - began
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        megabytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
        rows.append({"rows": size, "seconds": seconds, "peak_megabytes": megabytes})
    return rows[1:]
