"""A parametric bootstrap of cbpp by `jd.maximise`, timed beside a loop of fits."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import jax
import numpy as np

import jaxdebias as jd

from ...models import hierarchical
from ...runner.result import Row
from ...runner.timing import compile_in_turn

_LOOPED_FITS, _GROWTH = 20, 10


def time_refits(count: int, key: jax.Array) -> list[Row]:
    """Ratios within this run. Memory is XLA's own account."""
    problem = hierarchical.cbpp()
    # A constant makes it a program that no earlier part of the study has compiled.
    unseen = problem._replace(log_joint=lambda *inputs: problem.log_joint(*inputs) + 1)
    jax.clear_caches()
    first, fit = _timed(partial(unseen.fit, key))[0], problem.fit(key)
    herds = problem.data

    def simulate(key: jax.Array) -> dict:
        effects, counts = jax.random.split(key)
        z = jax.random.normal(effects, (len(herds["x"]), 1))
        logit = herds["x"] @ fit.params["beta"] + jax.numpy.exp(fit.params["log_sd"]) * z
        return herds | {"sick": jax.random.binomial(counts, herds["size"], jax.nn.sigmoid(logit))}

    def maximise(key: jax.Array, table: dict) -> jd.Maximum:
        return jd.maximise(key, *problem._replace(data=table)[:4])

    def refit(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        data_key, fit_key = jax.random.split(key)
        found = maximise(fit_key, simulate(data_key))
        return found.params["log_sd"], found.status

    sizes = {"some": count, "more": _GROWTH * count}
    runs = {name: partial(jd.replicate, refit, n=n, batch_size=count) for name, n in sizes.items()}
    programs = compile_in_turn(runs, key)
    # JAX's binomial sampler is slow to compile, and is no part of a fit.
    stacked = jax.vmap(simulate)(jax.random.split(key, count))
    programs |= compile_in_turn({"fits": jax.vmap(maximise, (None, 0))}, key, stacked)
    seconds = {name: _timed(partial(programs[name].run, key)) for name in sizes}
    each, (_, status) = seconds["some"][0] / count, seconds["some"][1]
    tables = [jax.device_get(simulate(own)) for own in jax.random.split(key, _LOOPED_FITS)]
    with warnings.catch_warnings(action="ignore"):
        looped = _timed(lambda: [problem._replace(data=x).fit(key) for x in tables])[0]
        peer = _by_glmm(tables)
    row = {
        "fits": count,
        "ms_each": 1e3 * each,
        "over_fit": each * len(tables) / looped,
        "over_glmm": peer and each * len(tables) / peer,
        "compiling_over_first_fit": programs["fits"].seconds / first,
        "with_simulation": programs["some"].seconds / first,
        "ten_times_time": seconds["more"][0] / seconds["some"][0],
        "ten_times_memory": programs["more"].peak_bytes / programs["some"].peak_bytes,
        "share_flagged": np.mean(status != 0),
    }
    return [row]


def _by_glmm(tables: list[dict]) -> float | None:
    """The seconds that the package glmm takes with 11 nodes, if it is installed."""
    if find_spec("glmm") is None:
        return None
    import glmm

    def long(herds: dict) -> dict:
        mask = herds["mask"]
        columns = {f"x{i}": herds["x"][..., i] for i in (1, 2, 3)}
        columns |= {"sick": herds["sick"], "well": herds["size"] - herds["sick"]}
        columns = {name: np.asarray(x[mask], float) for name, x in columns.items()}
        return columns | {"herd": np.nonzero(mask)[0].astype(str)}

    formula, frames = "cbind(sick, well) ~ x1 + x2 + x3 + (1 | herd)", list(map(long, tables))
    return _timed(lambda: [glmm.fit(x, formula, "binomial", nagq=11) for x in frames])[0]


def _timed(run: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    found = jax.block_until_ready(run())
    return time.perf_counter() - began, found
