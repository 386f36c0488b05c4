"""The tables, metrics and notes of the `ica` study."""

from typing import Any

import numpy as np

from ...models.ica.density import Parameters
from ...models.ica.fitting import outline
from ...models.ica.images import alignment
from ...runner.result import Result, Row, count_flags
from . import figures
from .config import Config, Method
from .fits import Fits, trace_stride
from .problem import Problem

_MAXIMUM = "exact maximum"
_NEAR = 20

_PAPER_COLUMNS = ["MSE(σ)", "MSE(A)", "draws", "var(draws)", "seconds"]
_PAPER = {
    "SAEM": (7.00e-7, 0.22, None, None, 33),
    "Multilevel": (2.95e-6, 0.29, 12, 19311, 11),
    "Simple": (2.97e-6, 0.27, 10, 90, 10),
    "Cycling": (6.80e-5, 0.24, 10, 90, 14),
    "IWAE": (3.55e-6, 0.30, 10, 0, 7),
    "PlugIn": (3.62e-6, 0.27, 10, 0, 7),
}
_DEPARTURES = [
    "The paper does not publish its images, so these are our own, and its errors are for other "
    "data. The exact maximum shows how much of an error is due to the data and not to the method. "
    "A is matched to the truth in order and sign before MSE(A). The likelihood has local maxima "
    "that mix the images, and the few fits that end in one can dominate MSE(A).",
    "The paper's Gaussian proposal never draws a source of exactly 0, so its weights are not "
    "unbiased for p(y). Ours draws the on/off pattern first, and moves the Gaussian's mean towards "
    "the posterior mode, which keeps the weights even at the start. The paper's SGD has small "
    "constant rates; ours follows the natural gradient with a falling rate, from the same kind of "
    "start, and takes the rows in shuffled passes.",
    "Our draws include the pilot of Simple and Cycling, and the paper's do not. The paper's "
    "gradients hold z fixed, as our PlugIn does. IWAE differentiates through the draw of z, and so "
    "do the unbiased methods if sgd.reparameterise is set. The paper's times are for one fit on "
    "its own machine.",
]


class Report:
    """Fills in `result`. Every A is matched to the truth, or else to the exact maximum."""

    def __init__(
        self,
        config: Config,
        problem: Problem,
        top: Parameters,
        top_log_likelihood: float,
        fits: dict[Method, Fits],
    ) -> None:
        reference = np.asarray((problem.truth or top).mixing)
        self.result = Result("Independent component analysis")
        self._config = config
        self._problem = problem
        self.top = top._replace(mixing=top.mixing @ alignment(np.asarray(top.mixing), reference))
        self._top_log_likelihood = top_log_likelihood
        self._fits: dict[str, Fits] = {name: _aligned(x, reference) for name, x in fits.items()}

    def add_likelihoods(self) -> None:
        gaps = {
            name: self._top_log_likelihood - fits["log_likelihood"]
            for name, fits in self._fits.items()
        }
        rows = [
            {
                "method": name,
                "median gap": np.median(each),
                "gap of the fit shown": self._shown_gap(name),
                "largest gap": each.max(),
                f"within {_NEAR} nats": f"{np.sum(each < _NEAR)} of {len(each)}",
            }
            for name, each in gaps.items()
        ]
        data, unit = self._problem.data, self._problem.unit
        maximum = self._top_log_likelihood - data.size * np.log(unit)
        metrics = {f"{kind}_gap": f"{kind} gap" for kind in ("median", "largest")}
        title = f"Nats below the exact maximum, which is {maximum:,.2f}"
        self._add("likelihood", title, rows, shown_gap="gap of the fit shown", **metrics)
        self.result.metrics["exact_log_likelihood"] = maximum
        self.result.add_figure(
            "gaps",
            figures.draw_gaps({_label(name): each for name, each in gaps.items()}),
            "Every fit's log-likelihood, by quadrature. The exact maximum is the highest point "
            "that L-BFGS reaches from the best fits and from one other start.",
        )
        self.result.notes += [
            f"{np.isnan(each).sum()} of the {name} fits diverged, and are left in as NaN. "
            "Lower sgd.learning_rate, or raise sgd.draws."
            for name, each in gaps.items()
            if np.isnan(each).any()
        ]

    def add_errors(self) -> None:
        unit, truth = self._problem.unit, self._problem.truth
        mixing, log_noise = map(np.asarray, truth or self.top)
        fits = self._fits | ({_MAXIMUM: self.top._asdict()} if truth else {})
        rows: list[Row] = [
            {
                "method": name,
                "MSE(σ)": np.mean((np.exp(fit["log_noise"]) - np.exp(log_noise)) ** 2) * unit**2,
                "MSE(A)": np.sum((fit["mixing"] - mixing) ** 2, axis=-1).mean() * unit**2,
            }
            for name, fit in fits.items()
        ]
        title = f"Tables 1 and 3: error against the {'truth' if truth else _MAXIMUM}"
        self._add("error", title, rows, mse_noise="MSE(σ)", mse_mixing="MSE(A)")

    def add_costs(self, seconds_alone: dict[str, float]) -> None:
        rows = [
            {
                "method": name,
                "draws": fits["draws"].mean() if "draws" in fits else None,
                "var(draws)": fits["draws_variance"].mean() if "draws" in fits else None,
                "seconds in a batch": fits["seconds"].mean(),
                "seconds": seconds_alone.get(name),
            }
            for name, fits in self._fits.items()
        ]
        self._add("cost", "Tables 1 and 3: draws for one row, and time for one fit", rows)
        self.result.metrics["fit_seconds"] = seconds_alone
        for name, fits in self._fits.items():
            if "status" in fits:
                self.result.add_flags(f"{name}, SGD steps", count_flags(fits["status"]))

    def add_gradient_checks(self, checks: list[Row]) -> None:
        if not checks:
            return
        rows = [{key: row[key] for key in ("method", "bias", "stderr", "z")} for row in checks]
        title = "The gradient against quadrature: its worst component"
        self._add("gradient", title, rows, gradient_z="z")
        for row in checks:
            self.result.add_flags(f"{row['method']}, gradient check", row)
        self.result.notes.append(
            f"The gradient check averages {self._config.gradient_check.replicates:,} estimates of "
            "Aᵀ∂/∂A and ∂/∂log σ on the first rows. It is made at the best A with a larger σ, "
            "where the weights are uneven enough for a bias to show. z is the bias in standard "
            "errors, and stays below about 3 for an unbiased gradient."
        )

    def add_parameters(self) -> None:
        unit, truth = self._problem.unit, self._problem.truth
        points = ({"truth": truth} if truth else {}) | {_MAXIMUM: self.top}
        medians = {name: _median_fit(fits) for name, fits in self._fits.items()}
        points |= {x: Parameters(fit["mixing"], fit["log_noise"]) for x, fit in medians.items()}
        names = self._problem.columns
        matrices = {label: np.asarray(point.mixing) * unit for label, point in points.items()}
        self.result.metrics["noise"] = {x: np.exp(p.log_noise) * unit for x, p in points.items()}
        self.result.rows += [
            {"part": "mixing", "method": label, "column": column, "name": name}
            | {f"a{source}": value for source, value in enumerate(values, 1)}
            for label, mixing in matrices.items()
            for column, (name, values) in enumerate(zip(names, mixing, strict=True), 1)
        ]
        labels = {x: f"{_label(x)}\n{self._shown_gap(x):,.1f} nats down" for x in medians}
        shown = (
            "each method's middle fit by likelihood, or the better of the middle two. Its label "
            "gives its own gap below the exact maximum."
        )
        drawn = figures.draw_mixing({labels.get(x, x): a for x, a in matrices.items()}, names)
        self.result.add_figure("images", drawn, f"Figure 3: the columns of A, from {shown}")
        convergence = figures.draw_convergence(
            {labels[name]: fit["trace"] * unit for name, fit in medians.items()},
            trace_stride(self._config),
            np.asarray(outline(self.top)) * unit,
            np.asarray(outline(truth)) if truth else None,
        )
        self.result.add_figure("convergence", convergence, f"Figure 9: the path of {shown}")

    def add_departures(self) -> None:
        rows, columns = self._problem.data.shape
        own_data = f"The data have {rows:,} rows and {columns:,} columns, each centred at its mean."
        self.result.notes += _DEPARTURES if self._problem.truth else [own_data]

    def _shown_gap(self, name: str) -> float:
        return self._top_log_likelihood - _median_fit(self._fits[name])["log_likelihood"]

    def _add(self, part: str, title: str, rows: list[Row], **metrics: str) -> None:
        rows = [_with_paper(row) for row in rows] if self._problem.truth else rows
        self.result.add_part(part, title, rows)
        for name, key in metrics.items():
            self.result.metrics[name] = {row["method"]: row[key] for row in rows}


def _label(name: str) -> str:
    # Elsewhere PlugIn and IWAE are one method, with one colour. Here their gradients differ.
    return "PlugIn, z fixed" if name == "PlugIn" else name


def _with_paper(row: Row) -> Row:
    """Puts the paper's figure after each of ours."""
    paper = dict(zip(_PAPER_COLUMNS, _PAPER.get(row["method"], ()), strict=False))
    joined: dict[str, Any] = {}
    for column, value in row.items():
        joined[column] = value
        if column in _PAPER_COLUMNS:
            joined[f"paper's {column}"] = paper.get(column)
    return joined


def _median_fit(fits: Fits) -> dict[str, Any]:
    ranked = np.argsort(-fits["log_likelihood"])
    return {field: values[ranked[(len(ranked) - 1) // 2]] for field, values in fits.items()}


def _aligned(fits: Fits, reference: np.ndarray) -> Fits:
    permutations = alignment(fits["mixing"], reference)
    noise, lengths = np.split(fits["trace"], [1], axis=-1)
    trace = np.concatenate([noise, lengths @ np.abs(permutations)], axis=-1)
    return {**fits, "mixing": fits["mixing"] @ permutations, "trace": trace}
