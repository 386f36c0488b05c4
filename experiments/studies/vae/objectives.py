"""What a decoder and its encoder may climb."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

import jaxdebias as jd

from ...models import vae
from .config import Objective, Training


class Step(NamedTuple):
    """What one step's estimate used, over its whole batch."""

    draws: jax.Array
    status: jax.Array


def iwae_bound(decoder: vae.Network, key: jax.Array, rows: vae.Row, draws: int) -> jax.Array:
    """Each row's log of a mean of weights, written by hand so that it has no cost of ours."""
    of_row = jax.vmap(partial(vae.row_log_weight, decoder), (0, None))
    log_weights = jax.vmap(of_row)(jax.random.split(key, (len(rows.image), draws)), rows)
    return jax.nn.logsumexp(log_weights, axis=1) - jnp.log(draws)


def refined_likelihood(
    decoder: vae.Network, key: jax.Array, rows: vae.Row, **options: Any
) -> jd.Estimate:
    """The log-likelihood, with the encoder's Gaussian as the guess at each posterior."""
    guess = jd.Gaussian(rows.mean, jnp.exp(rows.log_sd))
    log_joint = partial(vae.log_joint, decoder)
    return jd.marginal_log_likelihood(key, log_joint, rows.image, guess, **options)


def decoder_objective(
    name: Objective, settings: Training, decoder: vae.Network, key: jax.Array, rows: vae.Row
) -> tuple[jax.Array, Step]:
    """The estimate that `name` makes of the rows' summed log-likelihood."""
    if name in ("ELBO", "IWAE"):
        draws = settings.budget if name == "IWAE" else 1
        bound = iwae_bound(decoder, key, rows, draws).sum()
        return bound, Step(jnp.array(draws * len(rows.image)), jnp.array(0))
    budget = settings.unbiased_budget or settings.budget
    options: dict[str, Any] = {
        "budget": budget if settings.rounds is None else max(budget, 4),
        "gradient_draws": settings.gradient_draws,
        "method": jd.PlugIn() if name == "PlugIn" else jd.ClippedCycling(),
    }
    if settings.rounds is None:
        log_weight = partial(vae.row_log_weight, decoder)
        estimate = jd.log_likelihood(key, log_weight, jax.lax.stop_gradient(rows), **options)
    else:
        estimate = refined_likelihood(decoder, key, rows, rounds=settings.rounds, **options)
    return estimate.value, Step(estimate.draws, estimate.status)


def objective(
    name: Objective,
    settings: Training,
    params: vae.Parameters,
    key: jax.Array,
    images: jax.Array,
    kept: jax.Array,
) -> tuple[jax.Array, tuple[Step, jax.Array]]:
    """A sum over `images` whose gradient is the direction in which `name` climbs.

    Only Persistent reads the images' `kept` keys, and returns others.
    """
    rows = vae.encode(params.encoder, images)
    if name in ("ELBO", "IWAE"):
        value, used = decoder_objective(name, settings, params.decoder, key, rows)
        return value, (used, kept)
    # The likelihood does not depend on the proposal, so its gradient says nothing to the encoder.
    decoder_key, encoder_key = jax.random.split(key)
    if name == "Persistent":
        log_weight, held = partial(vae.row_log_weight, params.decoder), jax.lax.stop_gradient(rows)
        estimate, kept = jd.persistent_log_likelihood(
            decoder_key, log_weight, held, kept, budget=settings.persistent_budget
        )
        value, used = estimate.value, Step(estimate.draws, estimate.status)
    else:
        value, used = decoder_objective(name, settings, params.decoder, decoder_key, rows)
    frozen = jax.lax.stop_gradient(params.decoder)
    bound = iwae_bound(frozen, encoder_key, rows, settings.encoder_draws).sum()
    used = used._replace(draws=used.draws + settings.encoder_draws * len(images))
    return value + bound, (used, kept)
