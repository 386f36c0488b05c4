"""The tables, metrics and figures of the `vae` study. Likelihoods are in nats per image."""

from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from ...runner.figures import (
    TRUTH,
    draw_estimates,
    method_colour,
    new_figure,
)
from ...runner.result import Result, Row, count_flags
from ...runner.selection import distinct, pivot
from .config import Config, Gradients
from .gradients import REFERENCE_BUDGET

START = "Start"

Arrays = dict[str, np.ndarray]

_COLOURS = {START: "black", "Unbiased": method_colour("ClippedCycling"), "PlugIn": "#009E73"}


class Model(NamedTuple):
    """What was measured of one trained model. Only each objective's first seed has a `spread`."""

    objective: str
    seed: int
    learning_rate: float | None
    history: Arrays
    held_out: Arrays
    seen: Arrays
    spread: Arrays | None


def present(
    config: Config,
    training_images: int,
    models: list[Model],
    trials: list[Row],
    gradients: list[Row],
) -> Result:
    result = Result("A VAE trained by the ELBO, by IWAE and by the unbiased gradient")
    result.rows = [_describe(config, model) for model in models]
    for name in [START, *config.objectives]:
        result.metrics[name] = _over_seeds([x for x in result.rows if x["objective"] == name])
    for model in models:
        if model.objective == "Unbiased":
            result.add_flags("Unbiased steps", count_flags(model.history["status"]))
        result.add_flags("Judging", count_flags([model.held_out["status"], model.seen["status"]]))

    def add_table(title: str, headings: dict[str, str]) -> None:
        rows = [
            {"": name}
            | {heading: _cell(key, metrics.get(key)) for key, heading in headings.items()}
            for name, metrics in result.metrics.items()
        ]
        result.add_table(title, rows)

    add_table(
        "Log-likelihood per image, without bias",
        {
            "held_out": "held out",
            "stderr": "Monte Carlo s.e.",
            "seed_sd": "sd over seeds",
            "seen": "training images",
            "learning_rate": "rate",
            "steps": "steps",
            "draws_per_image": "draws per image",
        },
    )
    add_table(
        "How far IWAE's own estimate is below it, on held-out images",
        {
            "iwae_gap": f"{config.training.budget:,} draws",
            "long_iwae_gap": f"{config.spread.draws:,} draws",
            "long_iwae_gap_stderr": "its s.e.",
            "median_v": "median v",
        },
    )
    if config.objectives:
        result.add_figure("likelihood", _plot_likelihoods(result.rows), "One point for each seed.")
    if trials:
        _add_trials(result, trials)
    if config.gradients:
        _add_gradients(result, config.gradients, gradients)
    caption = (
        f"The relative variance v of {config.spread.draws:,} of the encoder's weights, over "
        "held-out images. A sample cannot show a v above its own size, so the true one is higher."
    )
    result.add_figure("spread", _plot_spread(models), caption)
    result.notes.append(
        f"{training_images:,} images are trained on, and {config.held_out:,} held out. Each "
        f"objective has the steps that fit in {config.training.seconds:g} s, not counting "
        f"compilation, and at most {config.training.steps:,}. Every model is judged on the same "
        "images, with the encoder's proposal moved onto each one's posterior. The "
        "standard error is that of the estimate on those images, and not of their choice."
    )
    return result


def _add_trials(result: Result, trials: list[Row]) -> None:
    for trial in trials:
        name, rate = trial["objective"], f"{trial['learning_rate']:.3g}"
        result.metrics[name].setdefault("held_out_by_rate", {})[rate] = trial["held_out"]
    table = pivot(
        trials, "objective", lambda x: {f"{x['learning_rate']:.3g}": f"{x['held_out']:.2f}"}
    )
    result.add_table("Held-out log-likelihood of one trial at each rate", table)


def _add_gradients(result: Result, settings: Gradients, rows: list[Row]) -> None:
    for row in rows:
        result.metrics[f"gradient/{row['contender']}"] = {
            key: value for key, value in row.items() if key != "contender"
        }
    tables = {
        "One value and gradient at the start, over IWAE's": {
            "error_ratio": "squared error",
            "time_ratio": "time",
            "memory_ratio": "memory",
            "ms": "ms",
            "value_bias": "value's bias, nats an image",
            "value_bias_stderr": "its s.e.",
        },
        "The gradient's squared error": {
            "squared_error": "mean",
            "squared_error_stderr": "its s.e.",
            "median_squared_error": "median",
            "worst_squared_error": "worst",
            "squared_bias": "squared bias",
        },
    }
    for title, headings in tables.items():
        headings = {"contender": ""} | headings
        result.add_table(title, [{headings[key]: row[key] for key in headings} for row in rows])
    result.add_flags("Unbiased gradients", result.metrics["gradient/Unbiased"])
    result.notes.append(
        f"The gradients are the decoder's, over {settings.keys:,} keys. The reference is unbiased, "
        f"from {settings.reference_keys * REFERENCE_BUDGET:,} draws of each image, and its own "
        "squared error is in every mean and squared bias."
    )


def _describe(config: Config, model: Model) -> Row:
    values = model.held_out["value"].astype(float)
    row: Row = {
        "objective": model.objective,
        "seed": model.seed,
        "held_out": values.mean(),
        "stderr": np.sqrt(values.var(axis=0, ddof=1).mean() / values.size),
        "seen": model.seen["value"].mean(dtype=float),
        "iwae_gap": np.mean(values - model.held_out["iwae"]),
    }
    if model.history:
        draws = model.history["draws"]
        row["learning_rate"] = model.learning_rate
        row["steps"], row["seconds"] = len(draws), float(model.history["seconds"])
        row["draws_per_image"] = draws.mean() / config.training.batch
    if model.spread:
        gaps = values[:, : len(model.spread["v"])].mean(axis=0) - model.spread["iwae"]
        row["long_iwae_gap"] = gaps.mean()
        row["long_iwae_gap_stderr"] = gaps.std(ddof=1) / np.sqrt(len(gaps))
        row["median_v"] = np.median(model.spread["v"])
    return row


def _over_seeds(rows: list[Row]) -> Row:
    keys = [key for key in rows[0] if key not in ("objective", "seed")]
    means = {key: np.mean([row[key] for row in rows if key in row]) for key in keys}
    means["stderr"] = np.linalg.norm([row["stderr"] for row in rows]) / len(rows)
    if len(rows) > 1:
        means["seed_sd"] = np.std([row["held_out"] for row in rows], ddof=1)
    return means


def _cell(key: str, value: float | None) -> str | None:
    """Two decimals, since four digits of a log-likelihood can hide the differences."""
    if value is None:
        return None
    if key == "learning_rate":
        return f"{value:.3g}"
    if key == "stderr":
        return f"{value:.3f}"
    return f"{value:,.0f}" if key in ("steps", "draws_per_image", "median_v") else f"{value:.2f}"


def _colour(objective: str) -> str:
    return _COLOURS.get(objective) or method_colour(objective)


def _plot_likelihoods(rows: list[Row]) -> Figure:
    figure, axes = new_figure()
    start, *trained = rows
    names = distinct(trained, "objective")
    seeds = len(trained) // len(names)
    for row in trained:
        place = names.index(row["objective"]) + 0.4 * ((row["seed"] + 0.5) / seeds - 0.5)
        colour = _colour(row["objective"])
        draw_estimates(axes, "", place, row["held_out"], row["stderr"], color=colour)
    axes.axhline(start["held_out"], **TRUTH, label="the start")
    axes.set_xticks(range(len(names)), names)
    axes.set(ylabel="held-out log-likelihood ± 2 s.e.", xlim=(-0.5, len(names) - 0.5))
    axes.legend(frameon=False)
    return figure


def _plot_spread(models: list[Model]) -> Figure:
    figure, axes = new_figure()
    for model in models:
        if model.spread and np.isfinite(model.spread["v"]).all():
            axes.ecdf(model.spread["v"], label=model.objective, color=_colour(model.objective))
    axes.set(xscale="log", xlabel="v", ylabel="share of images with a lower v")
    axes.legend(frameon=False)
    return figure
