"""What the paper reports, beside what a run measured. The paper has plots here, but no tables."""

import numpy as np

from ...runner.result import Row
from ...runner.selection import select
from .config import Config

# How far apart two measured figures may be and still count as alike.
_ALIKE = 1.5


def compare_with_paper(runs: list[Row], config: Config) -> list[Row]:
    """One row for each claim. The verdicts are computed, so they hold for any config."""
    least, most = min(config.budgets), max(config.budgets)
    first = select(runs, kind="likelihood", dimension=config.dimensions[0])
    small, large = select(first, budget=least), select(first, budget=most)
    high = select(runs, kind="likelihood", dimension=config.high_dimension)
    return [
        *_on_cost(large),
        *_on_one_row(select(runs, kind="one_row")),
        *_on_failure(high),
        *_on_biased_methods(small),
    ]


def _on_cost(runs: list[Row]) -> list[Row]:
    simple, cycling = _find(runs, "Simple", "prior"), _find(runs, "Cycling", "prior")
    multilevel = _find(runs, "Multilevel", "fitted")
    accuracy = [
        _below(2, f"Cycling is more accurate than Multilevel ({set_up})", "mean_abs_error", *pair)
        for set_up, pair in {
            "the paper's proposals": (cycling, multilevel),
            "the prior for both": (cycling, _find(runs, "Multilevel", "prior")),
            "fitted for both": (_find(runs, "Cycling", "fitted"), multilevel),
        }.items()
    ]
    return [
        _below(2, "Cycling's cost varies less than Multilevel's", "cost_sd", cycling, multilevel),
        _below(2, "Cycling varies less than Simple", "sd", cycling, simple),
        *accuracy,
    ]


def _on_one_row(runs: list[Row]) -> list[Row]:
    cycling, mvue = _find(runs, "Cycling", "prior"), _find(runs, "MVUE", "prior")
    return [_alike(7, "Cycling and MVUE vary alike", "sd", cycling, mvue)]


def _on_failure(runs: list[Row]) -> list[Row]:
    # Their variances are infinite, so medians are compared.
    simple, constant = (
        {**run, "median_abs_error": np.median(np.abs(run["samples"]["errors"]))}
        for run in (_find(runs, "Simple", "prior"), _find(runs, "Simple", "constant"))
    )
    needed = simple["budget_needed"]
    return [
        _alike(
            8, "Constant draws do as badly as the prior's", "median_abs_error", constant, simple
        ),
        _claim(
            8,
            "A finite variance needs E[R] of about 1e8 or more",
            f"exactly {needed:.2g} for these data, d = {simple['dimension']}",
            needed > 1e7,
        ),
    ]


def _on_biased_methods(runs: list[Row]) -> list[Row]:
    cycling, naive = _find(runs, "Cycling", "prior"), _find(runs, "IWAE", "prior")
    biases = []
    for biased in naive, _find(runs, "IWAE", "fitted"):
        measured = " against ".join(
            f"{run['bias']:.3g} ± {run['stderr']:.2g}" for run in (biased, cycling)
        )
        biases.append(
            _claim(
                11,
                f"IWAE ({biased['proposal']}) shows more bias than Cycling",
                f"bias {measured}, budget {cycling['budget']}",
                abs(biased["bias"]) > abs(cycling["bias"]),
            )
        )
    return [*biases, _below(12, "Cycling varies no more than IWAE (prior)", "sd", cycling, naive)]


def _find(runs: list[Row], method: str, proposal: str) -> Row:
    [run] = select(runs, method=method, proposal=proposal)
    return run


def _below(figure: int, claim: str, key: str, first: Row, second: Row) -> Row:
    return _claim(figure, claim, _against(key, first, second), first[key] < second[key])


def _alike(figure: int, claim: str, key: str, first: Row, second: Row) -> Row:
    holds = second[key] / _ALIKE < first[key] < second[key] * _ALIKE
    return _claim(figure, claim, _against(key, first, second), holds)


def _against(key: str, first: Row, second: Row) -> str:
    name = key.replace("_", " ")
    return f"{name} {first[key]:.4g} against {second[key]:.4g}, budget {first['budget']}"


def _claim(figure: int, claim: str, measured: str, holds: bool) -> Row:
    return {"figure": figure, "the paper reports": claim, "this run": measured, "agrees": holds}
