"""`jd.fit` beside the Laplace approximation, on models with many latents in a row."""

import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree
from matplotlib.figure import Figure

import jaxdebias as jd

from ...models.hierarchical import Problem
from ...models.laplace import laplace_log_likelihood
from ...models.many_latents import Benchmark
from ...runner.figures import (
    TRUTH,
    mark_lines,
    method_colour,
    new_figure,
)
from ...runner.result import Row
from ...runner.selection import distinct

_TIME_GLMMTMB = """
library(glmmTMB); m <- as.matrix(read.csv(commandArgs(TRUE)[1], header = FALSE))
d <- data.frame(y = m[, 1], i = factor(m[, 2]), j = factor(m[, 3])); d$line <- factor(1:nrow(m))
d$x <- m[, -(1:3), drop = FALSE]
seconds <- system.time(fit <- glmmTMB(data = d, y ~ 0 + x %s))[["elapsed"]]
cat(seconds, format(-fit$fit$objective, digits = 10))
"""


def beside_laplace(name: str, benchmark: Benchmark, key: jax.Array) -> list[Row]:
    """A row for the model, and then one for each parameter."""
    began = time.perf_counter()
    fit = benchmark.problem.fit(key)
    seconds, table = time.perf_counter() - began, fit.table()
    laplace, log_likelihood = _by_laplace(benchmark.problem, fit)
    distances = (laplace - table["estimate"]) / table["std_error"]
    model = {
        "model": name,
        "latents": np.size(benchmark.problem.start),
        "seconds": seconds,
        "glmmTMB_seconds": _by_glmmtmb(benchmark)[0],
        "log_likelihood": fit.log_likelihood,
        "mc_error": fit.log_likelihood_stderr,
        "laplace_log_likelihood": log_likelihood,
        "laplace_distance": np.abs(distances).max(),
        "ok": fit.ok,
    }
    names = "term", "estimate", "std_error", "laplace", "distance"
    each = zip(*(table[name] for name in names[:3]), laplace, distances, strict=True)
    return [model, *({"model": name, **dict(zip(names, row, strict=True))} for row in each)]


def beside_glmmtmb(name: str, benchmark: Benchmark, key: jax.Array) -> list[Row]:
    """For a table that is too large for this project's dense Laplace approximation."""
    began = time.perf_counter()
    fit = benchmark.problem.fit(key)
    seconds, (theirs, laplace) = time.perf_counter() - began, _by_glmmtmb(benchmark)
    row = {
        "model": name,
        "latents": ravel_pytree(benchmark.problem.start)[0].size,
        "seconds": seconds,
        "glmmTMB_seconds": theirs,
        "log_likelihood": fit.log_likelihood,
        "mc_error": fit.log_likelihood_stderr,
        "glmmTMB_log_likelihood": laplace,
        "ok": fit.ok,
    }
    return [row]


def draw(terms: list[Row]) -> Figure:
    """How far each of Laplace's estimates is from the exact one."""
    names = distinct(terms, "model")
    figure, axes = new_figure(panel=(6.4, 1.4 + 0.45 * len(names)))
    axes.axvline(0, **TRUTH, label="jd.fit")
    for is_spread, marker, kind in (False, "|", "others"), (True, "o", "log sds"):
        own = [row for row in terms if str(row["term"]).startswith("log_sd") == is_spread]
        places = [row["distance"] for row in own], [names.index(row["model"]) for row in own]
        axes.plot(*places, marker, color=method_colour("Laplace"), label=f"Laplace, {kind}")
    mark_lines(axes, names)
    axes.set_xlabel("Error, in standard errors")
    axes.legend(frameon=False, loc="lower left")
    return figure


def _by_laplace(problem: Problem, fit: jd.Fit) -> tuple[np.ndarray, float]:
    """The fit only starts the search, and scales it."""
    assert fit.covariance is not None
    with jax.enable_x64(True):
        start, to_params = ravel_pytree(jax.tree.map(lambda x: np.asarray(x, float), fit.params))
        root = np.linalg.cholesky(fit.covariance)

        @jax.jit
        @jax.value_and_grad
        def loss(step: jax.Array) -> jax.Array:
            params, size = to_params(start + root @ step), np.size(problem.start)
            return -laplace_log_likelihood(problem.log_joint, params, problem.data, size)

        best = scipy.optimize.minimize(loss, np.zeros(len(root)), jac=True, method="BFGS", tol=0.01)
    return np.asarray(start) + root @ best.x, -float(best.fun)


def _by_glmmtmb(benchmark: Benchmark) -> list[float | None]:
    """Its seconds without R's start-up, and its log-likelihood. None if it is not installed."""
    if benchmark.table is None or not (rscript := shutil.which("Rscript")):
        return [None, None]
    table = benchmark.table | {
        x: np.unique(benchmark.table[x], return_inverse=True)[1] for x in "ij"
    }
    with tempfile.TemporaryDirectory() as folder:
        path, script = Path(folder, "table.csv"), Path(folder, "time.R")
        np.savetxt(path, np.column_stack([table[name] for name in "yijx"]), delimiter=",")
        script.write_text(_TIME_GLMMTMB % benchmark.formula, "utf-8")
        run = subprocess.run([rscript, script, path], capture_output=True, text=True, check=False)
    return [None, None] if run.returncode else [float(x) for x in run.stdout.split()]
