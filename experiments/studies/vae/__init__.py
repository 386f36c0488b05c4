"""Trains one VAE on for equal time: by the ELBO, by IWAE and by the unbiased gradient."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from ...models import vae
from ...runner.context import Context
from ...runner.result import Result
from . import judging, training
from .config import Config
from .images import split_images
from .report import START, Model, present

__all__ = ["Config", "run"]


def run(config: Config, context: Context) -> Result:
    seen, held_out = split_images(config, context.reading)
    images = jnp.asarray(seen)

    def pretrain(key: jax.Array) -> tuple[vae.Parameters, dict]:
        sizes = {"latent": config.latent, "hidden": config.hidden}
        return vae.train_by_elbo(key, images, **sizes, **config.start.model_dump()), {}

    start, _ = _trained(context, "start", pretrain)
    fits: dict[tuple[str, int], tuple[vae.Parameters, dict]] = {(START, 0): (start, {})}
    steps = {name: training.make_step(name, config.training) for name in config.objectives}
    # The objectives take turns, so that a change in the machine's load falls on all of them.
    runs = [(name, seed) for seed in range(config.seeds) for name in config.objectives]
    for name, seed in context.track(runs, "Training"):
        train = partial(training.train, steps[name], config.training, start, images=images)
        fits[name, seed] = _trained(context, f"train/{name}/{seed}", train)

    models = []
    for (label, seed), (params, history) in context.track(fits.items(), "Judging"):
        judge = partial(
            judging.judge, params, iwae_draws=config.training.budget, **config.judging.model_dump()
        )
        weigh = partial(
            judging.weigh,
            params,
            images=held_out[: config.spread.images],
            draws=config.spread.draws,
        )
        unit = f"{label}/{seed}"
        on_held_out = context.arrays(f"held out/{unit}", partial(judge, images=held_out))
        on_seen = context.arrays(f"seen/{unit}", partial(judge, images=seen[: config.held_out]))
        spread = context.arrays(f"spread/{unit}", weigh) if seed == 0 else None
        models.append(Model(label, seed, history, on_held_out, on_seen, spread))
    return present(config, len(seen), models)


def _trained(
    context: Context, unit: str, train: Callable[[jax.Array], tuple[vae.Parameters, dict]]
) -> tuple[vae.Parameters, dict[str, np.ndarray]]:
    """The parameters and the history that `train` returns, saved as one unit."""
    names = [[f"{part}.{x}" for x in vae.Network._fields] for part in vae.Parameters._fields]

    def compute(key: jax.Array) -> dict:
        params, history = train(key)
        return history | dict(zip(np.ravel(names).tolist(), jax.tree.leaves(params), strict=True))

    saved = context.arrays(unit, compute)
    networks = [vae.Network(*(jnp.asarray(saved.pop(x)) for x in part)) for part in names]
    return vae.Parameters(*networks), saved
