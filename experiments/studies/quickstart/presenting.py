"""The quickstart's rows, metrics, tables and figure."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...runner.figures import TRUTH, literal, method_colour, new_figure
from ...runner.result import Result

# A fit this close to the maximum, in standard errors, changes no conclusion.
_CLOSE = 0.1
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


class Fit(NamedTuple):
    """One method's fit, and the estimated and exact log-likelihood there. Only Adam has a path."""

    parameters: np.ndarray
    path: np.ndarray | None
    draws_per_group: float | None
    log_likelihood: float
    log_likelihood_stderr: float
    exact_log_likelihood: float


def present(result: Result, names: list[str], maximum: Maximum, fits: dict[str, Fit]) -> None:
    """Fills in `result`. `names` has one entry per parameter."""
    _add_numbers(result, names, maximum, fits)
    _add_tables(result, names, maximum, fits)
    verdicts = " ".join(_verdict(method, names, maximum, fit) for method, fit in fits.items())
    result.notes.append(verdicts if maximum.is_determined else _NO_MAXIMUM)
    result.add_figure(
        "fit",
        _figure(names, maximum, fits),
        "Left: the standard deviation of the groups' intercepts during training. Right: where "
        "each fit ends, from the exact maximum, in standard errors of that parameter.",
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
            "distance": np.abs(maximum.distances(fit)).max(),
        }
        if fit.draws_per_group is not None:
            result.metrics[method]["draws_per_group"] = fit.draws_per_group


def _add_tables(result: Result, names: list[str], maximum: Maximum, fits: dict[str, Fit]) -> None:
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
    likelihoods = [
        {
            "method": method,
            "draws per group": fit.draws_per_group and f"{fit.draws_per_group:.1f}",
            "estimated": f"{fit.log_likelihood:.3f} ± {fit.log_likelihood_stderr:.3f}",
            "exact": f"{fit.exact_log_likelihood:.3f}",
        }
        for method, fit in fits.items()
    ]
    title = f"Log-likelihood at each fit (the exact maximum is {maximum.log_likelihood:.3f})"
    result.add_table(title, likelihoods)


def _verdict(method: str, names: list[str], maximum: Maximum, fit: Fit) -> str:
    distances = np.abs(maximum.distances(fit))
    if not np.isfinite(distances).all():
        return f"{method} diverged. Raise budget, or lower learning_rate."
    worst = int(distances.argmax())
    if distances[worst] < _CLOSE:
        return f"{method} ends at the exact maximum (within {_CLOSE} standard errors)."
    gap = f"{distances[worst]:.2f} standard errors"
    verdict = f"{method} ends {gap} off the exact maximum, in {names[worst]}."
    return verdict if method == "IWAE" or fit.path is None else f"{verdict} Try more steps."


def _figure(names: list[str], maximum: Maximum, fits: dict[str, Fit]) -> Figure:
    figure, (training, ending) = new_figure(1, 2)
    _draw_paths(training, maximum, fits)
    _draw_distances(ending, names, maximum, fits)
    handles, labels = training.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=4, frameon=False)
    return figure


def _draw_paths(axes: Axes, maximum: Maximum, fits: dict[str, Fit]) -> None:
    for rank, (method, fit) in enumerate(fits.items()):
        colour = method_colour(method)
        if fit.path is None:
            axes.axhline(fit.parameters[-1], color=colour, linewidth=2, label=method)
        else:
            axes.plot(
                fit.path[:, -1], color=colour, linewidth=1, label=method, zorder=2 - rank / 10
            )
    axes.axhline(maximum.parameters[-1], **TRUTH, label="exact maximum")
    axes.set(xlabel="step", ylabel="group standard deviation")


def _draw_distances(axes: Axes, names: list[str], maximum: Maximum, fits: dict[str, Fit]) -> None:
    shown = [*range(len(names) - 1)[: _MOST_PARAMETERS_DRAWN - 1], len(names) - 1]
    heights = np.arange(len(shown))
    for rank, (method, fit) in enumerate(fits.items()):
        nudge = 0.5 * (rank - (len(fits) - 1) / 2) / len(fits)
        axes.plot(maximum.distances(fit)[shown], heights + nudge, "o", color=method_colour(method))
    axes.axvline(0, **TRUTH)
    axes.hlines(heights[1:] - 0.5, 0, 1, "0.9", transform=axes.get_yaxis_transform(), linewidth=1)
    axes.set_yticks(heights, [literal(names[i][:30]) for i in shown])
    axes.invert_yaxis()
    axes.set_xlabel("fit − exact maximum, in standard errors")
