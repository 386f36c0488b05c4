"""The quickstart's rows, metrics, tables and figure."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...runner.figures import (
    TRUTH,
    literal,
    mark_lines,
    method_colour,
    new_figure,
    with_legend,
)
from ...runner.result import Result

# A fit this close to the maximum, in standard errors, changes no conclusion.
_CLOSE = 0.1
# A fit that is this many times as far from the maximum as the unbiased one is held back by a bias.
_FAR = 3
# Fewer runs say too little of their own noise.
_ENOUGH_RUNS = 5
_DEFAULT = "ClippedCycling"
_BIASED = {"Laplace", "IWAE"}
_MOST_PARAMETERS_DRAWN = 12
_NO_MAXIMUM = (
    "The likelihood is almost flat in some direction, so its maximum is not determined and the "
    "fits need not agree. Look for a covariate or level that separates successes from failures, "
    "or for groups of one trial each."
)


class Maximum(NamedTuple):
    """The exact maximum: β and σ in the data's units, and their standard errors."""

    parameters: np.ndarray
    standard_errors: np.ndarray
    log_likelihood: float
    is_determined: bool

    def distances(self, fit: "Fit") -> np.ndarray:
        """How far each parameter of the fit is from the maximum, in standard errors."""
        return (fit.parameters - self.parameters) / self.standard_errors

    def gap(self, fit: "Fit") -> float:
        """The largest of the `distances`, in size."""
        return np.abs(self.distances(fit)).max()

    def is_within_noise(self, fit: "Fit") -> bool:
        """Whether the mean of the fit's runs is as near to the maximum as their spread allows."""
        if fit.ends is None or len(fit.ends) < _ENOUGH_RUNS:
            return False
        noise = fit.ends.std(axis=0, ddof=1) / len(fit.ends) ** 0.5 / self.standard_errors
        return bool(np.all(np.abs(self.distances(fit)) < np.maximum(3 * noise, _CLOSE)))

    def spread(self, fit: "Fit") -> float | None:
        """The largest standard deviation between the fit's runs, in standard errors."""
        if fit.ends is None or len(fit.ends) == 1:
            return None
        return np.max(fit.ends.std(axis=0, ddof=1) / self.standard_errors)


class Fit(NamedTuple):
    """One method's fit, and the estimated and exact log-likelihood there.

    Only Adam has a `path` for each run, and the `ends` of the runs, whose mean is the fit.
    """

    parameters: np.ndarray
    path: np.ndarray | None
    ends: np.ndarray | None
    draws_per_group: float | None
    log_likelihood: float
    log_likelihood_stderr: float
    exact_log_likelihood: float


def present(
    result: Result, names: list[str], maximum: Maximum, fits: dict[str, Fit], budget: int
) -> None:
    """Fills in `result`. `names` has one entry per parameter, and `budget` is the default's."""
    _add_numbers(result, names, maximum, fits)
    _add_comparison(result, maximum, fits)
    result.notes.append(_verdict(maximum, fits) if maximum.is_determined else _NO_MAXIMUM)
    result.notes.append(_what_to_watch(maximum, fits[_DEFAULT], budget))
    result.add_figure(
        "fit",
        _figure(names, maximum, fits),
        "Left: the standard deviation of the groups' intercepts during training, with a band "
        "over the runs. Right: where each fit ends, from the exact maximum, in standard errors of "
        "that parameter.",
    )


def _add_numbers(result: Result, names: list[str], maximum: Maximum, fits: dict[str, Fit]) -> None:
    points = {"exact": maximum.parameters} | {name: fit.parameters for name, fit in fits.items()}
    for method, point in points.items():
        result.metrics[method] = {
            "coefficients": dict(zip(names[:-1], point[:-1], strict=True)),
            "group_sd": point[-1],
        }
        result.rows += [
            {"method": method, "parameter": name, "estimate": value, "exact": exact, "stderr": se}
            for name, value, exact, se in zip(names, point, *maximum[:2], strict=True)
        ]
    result.metrics["exact"]["log_likelihood"] = maximum.log_likelihood
    for method, fit in fits.items():
        result.metrics[method] |= {
            "log_likelihood": fit.log_likelihood,
            "log_likelihood_stderr": fit.log_likelihood_stderr,
            "exact_log_likelihood": fit.exact_log_likelihood,
            "distance": maximum.gap(fit),
        }
        if fit.draws_per_group is not None:
            result.metrics[method]["draws_per_group"] = fit.draws_per_group
        if (spread := maximum.spread(fit)) is not None:
            result.metrics[method]["spread"] = spread


def add_parameter_tables(
    result: Result, names: list[str], maximum: Maximum, fits: dict[str, Fit]
) -> None:
    """Shows every parameter of every fit."""
    parameters = [
        {
            "parameter": name,
            "exact": maximum.parameters[i],
            "std. error": maximum.standard_errors[i],
            **{method: fit.parameters[i] for method, fit in fits.items()},
        }
        for i, name in enumerate(names)
    ]
    # In two tables, so that each fits a terminal.
    trained = [method for method, fit in fits.items() if fit.path is not None]
    direct = [method for method in fits if method not in trained]
    result.add_table("Fitted parameters", parameters, ["parameter", "exact", "std. error", *direct])
    result.add_table("Fitted with optax", parameters, ["parameter", *trained])


def _add_comparison(result: Result, maximum: Maximum, fits: dict[str, Fit]) -> None:
    exact = {
        "method": "exact (quadrature)",
        "group sd": f"{maximum.parameters[-1]:.3f}",
        "log-likelihood": f"{maximum.log_likelihood:.2f}",
    }
    rows = [
        {
            "method": _label(method, fit),
            "draws": fit.draws_per_group and f"{fit.draws_per_group:.1f}",
            "group sd": f"{fit.parameters[-1]:.3f}",
            "gap": f"{maximum.gap(fit):.2f}",
            "spread": (spread := maximum.spread(fit)) and f"{spread:.2f}",
            "log-likelihood": f"{fit.log_likelihood:.2f}"
            + (f" ± {fit.log_likelihood_stderr:.2f}" if fit.log_likelihood_stderr else ""),
        }
        for method, fit in fits.items()
    ]
    title = "Each fit. Its gap from the maximum and its runs' spread are in standard errors"
    result.add_table(title, [exact, *rows], list(rows[0]))


def _label(method: str, fit: Fit) -> str:
    return method if fit.path is None else f"optax, {method}"


def _verdict(maximum: Maximum, fits: dict[str, Fit]) -> str:
    groups: dict[str, list[str]] = {}
    for method, fit in fits.items():
        if not np.isfinite(maximum.gap(fit)):
            heading = "Diverged, so raise budget or lower learning_rate"
        elif maximum.gap(fit) < _CLOSE:
            heading = f"At the exact maximum, within {_CLOSE} standard errors"
        elif maximum.is_within_noise(fit):
            heading = "At the exact maximum, within the noise of the runs"
        # With too few steps all the optax fits are off, which says nothing of a bias.
        elif method in _BIASED and (
            fit.path is None or maximum.gap(fit) > _FAR * maximum.gap(fits[_DEFAULT])
        ):
            heading = "Biased, and off it"
        else:
            heading = "Off it" if fit.path is None else "Off it, so try more steps"
        groups.setdefault(heading, []).append(method)
    return " ".join(f"{heading}: {', '.join(methods)}." for heading, methods in groups.items())


def _what_to_watch(maximum: Maximum, fit: Fit, budget: int) -> str:
    assert fit.draws_per_group
    extra, spread = fit.draws_per_group / budget, maximum.spread(fit)
    note = f"What to watch in training: {_DEFAULT} took {extra:.1f} times its budget of draws. "
    note += "Past 2, the weights are too uneven for it."
    if spread is not None:
        note += (
            f" Its runs differ by {spread:.2f} standard errors. With no bias, that noise is all "
            "the error that a settled run has. A biased method's runs agree on a wrong answer."
        )
    return note


def _figure(names: list[str], maximum: Maximum, fits: dict[str, Fit]) -> Figure:
    figure, (training, ending) = new_figure(1, 2)
    _draw_paths(training, maximum, fits)
    _draw_distances(ending, names, maximum, fits)
    return with_legend(figure, 5 if len(fits) < 5 else 3, "upper center")


def _draw_paths(axes: Axes, maximum: Maximum, fits: dict[str, Fit]) -> None:
    settled = [maximum.parameters[-1]]
    for rank, (method, fit) in enumerate(fits.items()):
        colour = method_colour(method)
        if fit.path is None:
            axes.axhline(fit.parameters[-1], color=colour, linewidth=2)
            settled.append(fit.parameters[-1])
        else:
            sds = fit.path[..., -1]
            style: dict = {"color": colour, "zorder": 2 - rank / 10}
            steps = np.arange(sds.shape[1])
            axes.fill_between(steps, sds.min(0), sds.max(0), alpha=0.3, linewidth=0, **style)
            axes.plot(sds.mean(axis=0), linewidth=1, **style)
            settled.extend(sds[:, len(steps) // 4 :].ravel())
    axes.axhline(maximum.parameters[-1], **TRUTH)
    # The climb from the start would hide where the fits end.
    if spread := np.ptp(finite := [sd for sd in settled if np.isfinite(sd)] or [0]):
        axes.set_ylim(min(finite) - spread / 2, max(finite) + spread / 4)
    axes.set(xlabel="step of Adam", ylabel="group standard deviation")


def _draw_distances(axes: Axes, names: list[str], maximum: Maximum, fits: dict[str, Fit]) -> None:
    shown = [*range(len(names) - 1)[: _MOST_PARAMETERS_DRAWN - 1], len(names) - 1]
    heights = np.arange(len(shown))
    axes.axvline(0, **TRUTH, label="exact maximum")
    for rank, (method, fit) in enumerate(fits.items()):
        at = heights + 0.7 * (rank - (len(fits) - 1) / 2) / len(fits)
        distances, colour = maximum.distances(fit)[shown], method_colour(method)
        label = _label(method, fit) + (" (biased)" if method in _BIASED else "")
        axes.hlines(at, 0, distances, colour)
        axes.plot(distances, at, "s" if method in _BIASED else "o", color=colour, label=label)
    axes.hlines(heights[1:] - 0.5, 0, 1, "0.9", transform=axes.get_yaxis_transform(), linewidth=1)
    mark_lines(axes, [literal(names[i][:30]) for i in shown])
    axes.set_xlabel("fit − exact maximum, in standard errors")
