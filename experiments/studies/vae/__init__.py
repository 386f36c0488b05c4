"""Trains one VAE on for equal time: by the ELBO, by IWAE and by the unbiased gradient."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from ...models import vae
from ...runner.context import Context
from ...runner.result import Result, Row
from . import judging, training
from .config import Config
from .gradients import compare_gradients
from .images import binarised, split_images
from .report import START, Model, present

__all__ = ["Config", "run"]

Fit = tuple[vae.Parameters, dict]


def run(config: Config, context: Context) -> Result:
    seen, held_out = split_images(config, context.reading)
    images, held_out = jnp.asarray(seen), binarised(held_out)
    settings = config.training

    def pretrain(key: jax.Array) -> Fit:
        sizes = {"latent": config.latent, "hidden": config.hidden, "depth": config.depth}
        return vae.train_by_elbo(key, images, **sizes, **config.start.model_dump()), {}

    start, _ = _trained(context, "start", pretrain)
    gradients = []
    if config.gradients:
        some = held_out[: config.gradients.images]
        gradients = compare_gradients(context, config.gradients, settings, start, some)

    steps = {str(name): training.make_step(name, settings) for name in config.objectives}
    judge = partial(
        judging.judge,
        replicates=config.judging.replicates,
        budget=config.judging.budget,
        iwae_draws=settings.budget,
    )

    count = partial(training.steps_that_fit, steps, settings, start, images)
    counts = context.arrays("steps", count) if steps else {}

    def train(name: str, rate: float, key: jax.Array) -> Fit:
        count = int(counts[name])
        return training.train(steps[name], start, images, key, steps=count, learning_rate=rate)

    def try_rate(name: str, rate: float, key: jax.Array) -> list[Row]:
        train_key, judge_key = jax.random.split(key)
        params, _ = train(name, rate, train_key)
        values = judge(params, judge_key, images=held_out)["value"]
        return [{"objective": name, "learning_rate": rate, "held_out": values.mean(dtype=float)}]

    # The trials are runs of their own, so the luck that wins one is not in the results.
    rates = [settings.learning_rate * factor for factor in settings.rate_factors]
    tried = [(name, rate) for name in steps for rate in rates] if len(rates) > 1 else []
    trials = [
        context.rows(f"rate/{name}/{rate!r}", partial(try_rate, name, rate))[0]
        for name, rate in context.track(tried, "Learning rates")
    ]
    best = dict.fromkeys(steps, rates[0]) | _best_rates(trials)

    fits: dict[tuple[str, int], Fit] = {(START, 0): (start, {})}
    runs = [(name, seed) for seed in range(config.seeds) for name in steps]
    for name, seed in context.track(runs, "Training"):
        fit = partial(train, name, best[name])
        fits[name, seed] = _trained(context, f"train/{name}/{seed}", fit)

    models, some_seen = [], binarised(seen[: config.held_out])
    for (label, seed), (params, history) in context.track(fits.items(), "Judging"):
        weigh = partial(
            judging.weigh,
            params,
            images=held_out[: config.spread.images],
            draws=config.spread.draws,
        )
        unit = f"{label}/{seed}"
        on_held_out = context.arrays(f"held out/{unit}", partial(judge, params, images=held_out))
        on_seen = context.arrays(f"seen/{unit}", partial(judge, params, images=some_seen))
        spread = context.arrays(f"spread/{unit}", weigh) if seed == 0 else None
        models.append(Model(label, seed, best.get(label), history, on_held_out, on_seen, spread))
    return present(config, len(seen), models, trials, gradients)


def _best_rates(trials: list[Row]) -> dict[str, float]:
    """Each objective's rate with the highest likelihood. A run that diverged comes last."""
    ranked = sorted(trials, key=lambda row: np.nan_to_num(row["held_out"], nan=-np.inf))
    return {row["objective"]: row["learning_rate"] for row in ranked}


def _trained(context: Context, unit: str, train: Callable[[jax.Array], Fit]) -> Fit:
    """The parameters and the history that `train` returns, saved as one unit."""

    def compute(key: jax.Array) -> dict:
        params, history = train(key)
        leaves = jax.tree.leaves_with_path(params)
        return history | {jax.tree_util.keystr(path)[1:]: leaf for path, leaf in leaves}

    saved = context.arrays(unit, compute)

    def network(part: str) -> vae.Network:
        names = [field for field in vae.Network._fields if f"{part}.{field}" in saved]
        return vae.Network(**{name: jnp.asarray(saved.pop(f"{part}.{name}")) for name in names})

    return vae.Parameters(*map(network, vae.Parameters._fields)), saved
