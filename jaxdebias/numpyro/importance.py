"""The importance weights of a model under its guide: for a whole batch, or for one row of it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from numpyro import handlers
from numpyro.primitives import Messenger

from . import sites
from .sites import Plate, Site, Trace


class Run(NamedTuple):
    """One draw from the guide, and the model on it."""

    model: Trace
    guide: Trace
    model_is_random: bool

    def row_weights(self, plate: Plate) -> jax.Array:
        """The scale of each row's latent variables. It multiplies the log of the row's integral."""
        site = next(iter((sites.latents(self.model) or sites.samples(self.model)).values()))
        ones = jnp.ones_like(sites.log_prob(site))
        return sites.by_row(sites.scale(site) * ones, plate) / sites.by_row(ones, plate)

    def log_joint(self, plate: Plate) -> jax.Array:
        """log p(row, z). A site that is scaled otherwise than its row is raised to that power."""
        weights = self.row_weights(plate)
        terms = sites.scaled_log_probs(self.model)
        return sum(sites.by_row(x, plate) for x in terms) / jnp.where(weights == 0, 1, weights)

    def log_weights(self, plate: Plate) -> jax.Array:
        """log p(row, z) - log q(z). A site that the guide lacks was drawn from its prior."""
        drawn = sites.latents(self.model) | sites.samples(self.guide)
        terms = [_unless_score(site, sites.log_prob(site)) for site in drawn.values()]
        return self.log_joint(plate) - sum(sites.by_row(x, plate) for x in terms)


@dataclass(frozen=True)
class Program:
    """A model and its guide, with all that they are called with.

    Attributes:
        plates: The indices that these plates are to hold.
        latents: The values that these latent sites of the model are to take.
    """

    model: Callable[..., Any]
    guide: Callable[..., Any]
    params: Mapping[str, Any]
    arguments: tuple[tuple, Mapping[str, Any]]
    plates: Mapping[str, jax.Array] = field(default_factory=dict)
    latents: Mapping[str, jax.Array] = field(default_factory=dict)

    def run(self, key: jax.Array) -> Run:
        guide_key, model_key = jax.random.split(key)
        guide, _ = self._trace(self.guide, guide_key, {})
        model = handlers.replay(self.model, guide)
        model, is_random = self._trace(model, model_key, self.latents)
        return Run(model, guide, is_random)

    def given(self, latents: Mapping[str, jax.Array]) -> "Program":
        """The model alone, at these values."""
        return replace(self, guide=lambda *args, **kwargs: None, latents=latents)

    def _trace(self, fn: Callable, key: jax.Array, values: Mapping[str, Any]) -> tuple[Trace, bool]:
        fn = handlers.substitute(handlers.seed(fn, key), {**self.params, **values})
        with handlers.trace() as trace, _Steering(self.plates) as steering:
            fn(*self.arguments[0], **self.arguments[1])
        return trace, steering.took_a_key


class _Steering(Messenger):
    """Sets the plates' indices, and holds still the draws that are not reparameterised."""

    def __init__(self, plates: Mapping[str, jax.Array]) -> None:
        super().__init__()
        self.plates, self.took_a_key = plates, False

    def __enter__(self) -> "_Steering":
        super().__enter__()
        return self

    def process_message(self, msg: dict[str, Any]) -> None:
        self.took_a_key |= msg["type"] == "prng_key"
        if msg["type"] == "plate" and msg["name"] in self.plates:
            msg["value"] = self.plates[msg["name"]]
            msg["args"] = msg["args"][0], len(msg["value"])

    def postprocess_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and not msg["is_observed"] and not msg["fn"].has_rsample:
            msg["value"], msg["intermediates"] = lax.stop_gradient(msg["value"]), []


def _unless_score(site: Site, log_q: jax.Array) -> jax.Array:
    """E[∇X] = ∇E[X] needs the density of a draw to be held still whenever the draw is."""
    return log_q if site["is_observed"] or site["fn"].has_rsample else lax.stop_gradient(log_q)
