"""A NumPyro model of one row, as a log joint whose parameters and latents are unconstrained."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.stats import norm
from numpyro import handlers
from numpyro.distributions.transforms import IdentityTransform, Transform, biject_to
from numpyro.primitives import Messenger

from .._core.tracing import PyTree
from . import sites
from .sites import Site, Trace

Values = dict[str, PyTree]


@dataclass(frozen=True)
class Joint:
    """`params` and `start` are unconstrained, and `transforms` take each parameter to its own."""

    model: Callable[[PyTree], Any]
    transforms: Mapping[str, Transform]
    params: Values
    start: Values
    has_constrained_latents: bool

    @classmethod
    def of(cls, model: Callable[[PyTree], Any], key: jax.Array, row: PyTree) -> "Joint":
        """Runs the model once, to find its sites."""
        at_zero = handlers.substitute(handlers.seed(model, key), substitute_fn=_centre_of_support)
        found = _Parameters(at_zero)
        trace = handlers.trace(found).get_trace(row)
        _check_sites(trace)
        latents = sites.latents(trace)
        start = {name: _zeros(site, jnp.shape(site["value"])) for name, site in latents.items()}
        is_constrained = any(not is_identity(_transform(site)) for site in latents.values())
        return cls(model, found.transforms, found.unconstrained, start, is_constrained)

    def constrain(self, params: Values) -> Values:
        return {name: self.transforms[name](value) for name, value in params.items()}

    def log_joint(self, params: Values, z: Values, row: PyTree) -> jax.Array:
        return self.log_joint_and_latents(params, z, row)[0]

    def log_joint_and_latents(
        self, params: Values, z: Values, row: PyTree
    ) -> tuple[jax.Array, Values]:
        """Also gives the latents, constrained. A support may depend on whatever comes before."""

        def latent(site: Site) -> jax.Array | None:
            return _transform(site)(z[site["name"]]) if _is_latent(site) else None

        model = handlers.substitute(self.model, self.constrain(params))
        trace = handlers.trace(handlers.substitute(model, substitute_fn=latent)).get_trace(row)
        terms = sites.scaled_log_probs(trace)
        terms += [_log_jacobian(trace[name], free) for name, free in z.items()]
        return jnp.asarray(sum(map(jnp.sum, terms))), {name: trace[name]["value"] for name in z}


def is_identity(transform: Transform) -> bool:
    return isinstance(getattr(transform, "base_transform", transform), IdentityTransform)


def _is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _transform(site: Site) -> Transform:
    return biject_to(sites.layers(site["fn"])[-1].support)


def _zeros(site: Site, shape: tuple[int, ...]) -> jax.Array:
    return jnp.zeros(_transform(site).inverse_shape(shape))


def _centre_of_support(site: Site) -> jax.Array | None:
    if not _is_latent(site):
        return None
    if site["fn"].support.is_discrete:
        raise ValueError(
            f"The latent site {site['name']!r} is discrete, and fit integrates only continuous "
            "ones. Sum it out in the model, as dist.MixtureSameFamily does, or use SVI with "
            "LogLikelihood. If it is data, pass obs=."
        )
    return _transform(site)(_zeros(site, site["fn"].shape(site["kwargs"].get("sample_shape", ()))))


def _log_jacobian(site: Site, free: jax.Array) -> jax.Array:
    """Where a mask has taken away a latent's density, a standard normal keeps its integral at 1."""
    transform = _transform(site)
    log_jacobian = transform.log_abs_det_jacobian(free, site["value"])
    padding = norm.logpdf(free).sum(range(-transform.domain.event_dim, 0))
    for layer in sites.layers(site["fn"]):
        # `mask(False)` is NumPyro's way to write a flat prior, whose density is given elsewhere.
        if isinstance(layer, dist.MaskedDistribution) and not isinstance(layer._mask, bool):
            axes = range(transform.codomain.event_dim - layer.event_dim, 0)
            log_jacobian = jnp.where(jnp.expand_dims(layer._mask, axes), log_jacobian, padding)
    return log_jacobian


class _Parameters(Messenger):
    """Reads each parameter as it is declared, before a bad start can upset a distribution."""

    def __init__(self, model: Callable[..., Any]) -> None:
        super().__init__(model)
        self.transforms: dict[str, Transform] = {}
        self.unconstrained: Values = {}

    def postprocess_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] != "param":
            return
        transform = biject_to(msg["kwargs"].get("constraint", dist.constraints.real))
        value = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x, float)), msg["value"])
        free = transform.inv(value)
        is_inside = is_identity(transform) or np.all(transform.codomain(value))
        if not (is_inside and all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(free))):
            raise ValueError(
                f"The parameter {msg['name']!r} must start finite and strictly inside its "
                f"constraint, but it starts at {msg['value']}."
            )
        self.transforms[msg["name"]], self.unconstrained[msg["name"]] = transform, free


def _check_sites(trace: Trace) -> None:
    if partial := sites.subsampled(trace):
        raise ValueError(
            f"The plate {sites.listed(partial)} is subsampled, which biases a row's likelihood. "
            "Write the model for one whole row, and bound the memory with batch_size."
        )
    sites.require_observations(trace)
    if not sites.parameters(trace):
        raise ValueError(
            "The model has no numpyro.param site, so there is nothing to fit. Every sample site "
            "without obs= is integrated out, for each row on its own."
        )
    if not sites.latents(trace):
        raise ValueError(
            "The model has no latent site to integrate out, so its likelihood is exact already. "
            "Maximise it with numpyro.infer.SVI and an empty guide."
        )
