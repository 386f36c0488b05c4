"""The models to time.

In the toy model and the decoders, z ~ N(mean, I) and y ~ N(decode(z), I), with the prior as the
proposal. The VAE is trained on real digits, and its encoder is the proposal.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm

from ...models import vae

Params = dict[str, jax.Array]

_LATENTS, _OUTPUTS = 8, 384
_RATE_SPREAD = 0.5


class Problem(NamedTuple):
    """The parameters to differentiate, and the rows."""

    params: Any
    data: Any


def toy_problem(rows: int, distance: float) -> Problem:
    """decode(z) = z in two dimensions, with every row at one distance from the mean."""
    angles = jnp.linspace(0, 2 * jnp.pi, rows, endpoint=False)
    data = distance * jnp.stack([jnp.cos(angles), jnp.sin(angles)], axis=1)
    return Problem({"mean": jnp.zeros(2)}, data)


def counts_problem(key: jax.Array, rows: int) -> Problem:
    """The cheapest sampler: a Poisson count for each row, whose log-rate is normal."""
    rate_key, count_key = jax.random.split(key)
    rates = jnp.exp(1 + _RATE_SPREAD * jax.random.normal(rate_key, (rows,)))
    return Problem({"log_rate": jnp.ones(())}, jax.random.poisson(count_key, rates).astype(float))


def spread_problem(key: jax.Array, rows: int, spread: float, counts: bool) -> Problem:
    """Either of those with a wide latent whose scale is learnt, so that the weights are uneven."""
    latent_key, data_key = jax.random.split(key)
    params = {"mean": jnp.ones(() if counts else 2), "log_sd": jnp.log(spread)}
    z = 1 + spread * jax.random.normal(latent_key, (rows, *params["mean"].shape))
    if counts:
        return Problem(params, jax.random.poisson(data_key, jnp.exp(z)).astype(float))
    return Problem(params, z + jax.random.normal(data_key, z.shape))


def decoder_problem(key: jax.Array, rows: int, hidden: int, signal: float) -> Problem:
    """A tanh network with 392 parameters for each hidden unit, and data drawn from it.

    `signal` scales its output, and so sets how uneven the weights are.
    """
    keys = jax.random.split(key, 4)
    scale = signal / (hidden * _OUTPUTS) ** 0.5
    params = {
        "mean": jnp.zeros(_LATENTS),
        "first": jax.random.normal(keys[0], (_LATENTS, hidden)) / _LATENTS**0.5,
        "second": jax.random.normal(keys[1], (hidden, _OUTPUTS)) * scale,
    }
    means = decode(params, jax.random.normal(keys[2], (rows, _LATENTS)))
    return Problem(params, means + jax.random.normal(keys[3], means.shape))


def vae_problem(key: jax.Array, rows: int, hidden: int, latent: int, steps: int) -> Problem:
    """The decoder of a VAE that was trained by the ELBO, and some of its images, encoded."""
    images = jnp.asarray(vae.load_digits())
    trained = vae.train_by_elbo(key, images, latent=latent, hidden=hidden, steps=steps)
    return Problem(trained.decoder, vae.encode(trained.encoder, images[:rows]))


def decode(params: Params, z: jax.Array) -> jax.Array:
    return jnp.tanh(z @ params["first"]) @ params["second"] if "first" in params else z


def log_weight(params: Any, key: jax.Array, row: Any) -> jax.Array:
    """One draw of log X, for any of the problems."""
    if isinstance(params, vae.Network):
        return vae.row_log_weight(params, key, row)
    if "log_sd" in params:
        return spread_log_weight(params, jax.random.normal(key, params["mean"].shape), row)
    if "log_rate" in params:
        # Without the count's factorial, which is the same for every draw.
        log_rate = params["log_rate"] + _RATE_SPREAD * jax.random.normal(key)
        return row * log_rate - jnp.exp(log_rate)
    z = params["mean"] + jax.random.normal(key, params["mean"].shape)
    return norm.logpdf(row, decode(params, z)).sum()


def spread_log_weight(params: Params, noise: jax.Array, row: jax.Array) -> jax.Array:
    return _log_density_given(params["mean"] + jnp.exp(params["log_sd"]) * noise, row)


def spread_log_joint(params: Params, z: jax.Array, row: jax.Array) -> jax.Array:
    prior = norm.logpdf(z, params["mean"], jnp.exp(params["log_sd"])).sum()
    return prior + _log_density_given(z, row)


def _log_density_given(z: jax.Array, row: jax.Array) -> jax.Array:
    return norm.logpdf(row, z).sum() if z.ndim else row * z - jnp.exp(z)


def row_count(data: Any) -> int:
    return len(jax.tree.leaves(data)[0])
