"""The study's tables, figures and notes."""

import numpy as np

from ...runner.result import Result, Row
from ...runner.selection import select
from . import equal_time, plots
from .claims import compare_with_paper
from .config import Config
from .measure import METHODS, PAPER_PAIRS, PROPOSALS

_COLUMNS = ["proposal", "method", "bias", "stderr", "sd", "exact_sd", "cost", "share_flagged"]

_NOTES = [
    "Errors are those of the whole log-likelihood, in nats, so the exact bias of every method but "
    "IWAE is 0, up to the cap on its draws. The cost is the mean number of draws per row.",
    "The proposal is the prior, or is fitted: N((y + θ*)/2, 2/3 I). The paper gives the prior to "
    "the Taylor methods and the fitted one to Multilevel and IWAE. Its naive estimator is IWAE on "
    "the prior. Simple, Cycling and MVUE get each row's exact best x0, which a user would not "
    "know; the other methods get no tuning.",
    "Where exact_sd is inf, some row has 1/budget ≥ 1 - β², and the variance is infinite. The "
    "measured sd and stderr then understate the error, and a mean can lie many standard errors "
    "from the truth. results.csv counts those rows, as infinite_rows.",
    "The series stops after R ≥ 1 terms with p = 1/budget, where the paper has R ≥ 0 and "
    "p = 1/(budget + 1). Multilevel averages each level over all its blocks, which lowers its "
    "variance below that of the paper's equation (18), at the same cost.",
]


def report(runs: list[Row], config: Config) -> Result:
    result = Result("A toy latent-variable model", notes=list(_NOTES))
    result.rows = [{key: run[key] for key in run if key != "samples"} for run in runs]
    raced = select(runs, kind=equal_time.KIND)
    runs = [run for run in runs if run not in raced]
    for run in runs:
        setting = "fit" if run["kind"] == "fit" else f"d = {run['dimension']}"
        result.add_flags(f"{setting}, {run['proposal']}: {run['method']}", run)
    _add_metrics(result, config)
    result.add_table("The paper beside this run", compare_with_paper(runs, config))
    _add_tables(result, config)
    _add_figures(result, runs, config)
    if raced:
        _add_equal_time(result, raced)
    return result


def _add_equal_time(result: Result, rows: list[Row]) -> None:
    # A run that diverged comes last.
    ranked = sorted(rows, key=lambda row: -np.nan_to_num(row["gap"], nan=np.inf))
    best = {(row["dimension"], row["method"], row["budget"]): row for row in ranked}
    shown = [best[each] for each in sorted(best)]
    result.add_metrics("gap/{dimension}/{method}", ranked, "gap")
    labels = ["dimension", "method", "budget"]
    title = "Adam for equal time, at its best rate: nats below the exact maximum"
    result.add_table(title, shown, [*labels, "learning_rate", "steps", "gap", "worst_gap"])
    if watched := [row for row in shown if row["method"] != "IWAE"]:
        figures = ["gap", "moves", "stuck", "draws_over_budget", "flagged"]
        result.add_table("What there was to watch", watched, labels + figures)
    caption = "The median and the range over seeds, at each method's best learning rate."
    result.add_figure("equal_time", plots.draw_gaps(shown), caption)
    result.notes.append(
        "In equal time, a fit is the mean of its second half, and each figure is a median over "
        "seeds for that half. moves is how often the median row changed its kept key, and stuck is "
        "the share of rows that never did. flagged is the share of steps with a flag."
    )


def _add_metrics(result: Result, config: Config) -> None:
    least = select(result.rows, kind="likelihood", budget=min(config.budgets))
    for name, key, rows in [
        ("bias", "bias", select(least, dimension=config.dimensions[0])),
        ("sd", "sd", select(least, dimension=config.dimensions[0])),
        ("flagged", "share_flagged", select(result.rows, dimension=config.high_dimension)),
        ("theta_bias", "bias", select(result.rows, kind="fit")),
    ]:
        result.add_metrics(name + "/{proposal}/{method}", rows, key)


def _add_tables(result: Result, config: Config) -> None:
    for dimension in [*config.dimensions, config.high_dimension]:
        rows = select(result.rows, kind="likelihood", dimension=dimension)
        shown = [row for row in rows if row["budget"] in config.end_budgets]
        result.add_table(
            f"d = {dimension}: errors in a log-likelihood of exactly {rows[0]['exact']:,.1f}",
            sorted(shown, key=lambda row: (row["budget"], row["proposal"])),
            ["budget", *_COLUMNS],
        )
    one_row, fits = select(result.rows, kind="one_row"), select(result.rows, kind="fit")
    result.add_table(f"One row, budget {config.one_row.budget}", one_row, _COLUMNS)
    result.add_table(
        f"θ fitted at budget {config.fit.budget}: the exact maximum is {fits[0]['exact']:.4f}",
        sorted(fits, key=lambda row: row["proposal"]),
        ["proposal", "method", "theta", "bias", "stderr", "sd"],
    )


def _add_figures(result: Result, runs: list[Row], config: Config) -> None:
    ends, likelihoods = config.end_budgets, select(runs, kind="likelihood")
    first = select(likelihoods, dimension=config.dimensions[0])
    low = [run for run in likelihoods if run["dimension"] in config.dimensions]
    data = f"{config.rows:,} rows, d = {config.dimensions[0]}"
    result.add_figure(
        "bias",
        plots.bias_figure(first),
        f"Bias and spread of the log-likelihood against cost, with equal proposals: {data}.",
    )
    result.add_figure(
        "cost",
        plots.cost_figure(low, ends, PAPER_PAIRS),
        "Figure 2: each estimate against its cost, with the paper's unequal proposals. "
        "An axis marked in powers of ten is linear near 0 and logarithmic beyond.",
    )
    for proposal in PROPOSALS:
        result.add_figure(
            f"cost_{proposal}",
            plots.cost_figure(low, ends, [(method, proposal) for method in METHODS]),
            f"Figure 2 again, with the {proposal} proposal for every method.",
        )
    result.add_figure(
        "tail",
        plots.tail_figure(select(first, budget=ends[-1])),
        f"The cost of one row at budget {ends[-1]}. A slope above −2 means an infinite variance.",
    )
    result.add_figure(
        "one_row",
        plots.one_row_figure(select(runs, kind="one_row")),
        f"Figure 7: the row of median likelihood, at budget {config.one_row.budget}.",
    )
    result.add_figure(
        "failure",
        plots.failure_figure(select(likelihoods, dimension=config.high_dimension)),
        "Figure 8, and the flags that it raises. The constant draws equal p(y) exactly, but keep "
        "the prior's x0, so their error is that of the truncation alone.",
    )
    result.add_figure(
        "deviation",
        plots.deviation_figure(first),
        f"Figure 11: relative mean absolute error, and bias, against cost: {data}.",
    )
    result.add_figure(
        "spread",
        plots.spread_figure(first, ends),
        f"Figure 12: the estimates at the least and the greatest budget: {data}.",
    )
    result.add_figure(
        "fit",
        plots.fit_figure(select(runs, kind="fit")),
        f"Fitting θ with optax: the mean of {config.fit.replicates} fits, ± their sd. The fitted "
        "proposal is frozen at the start, or refitted to θ at each step.",
    )
