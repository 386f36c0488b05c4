"""Reading a NumPyro trace: its sites, the plate that holds the rows, and each row's density."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.primitives import CondIndepStackFrame

Site = Mapping[str, Any]
Trace = Mapping[str, Site]
# None stands for a model that is one row as a whole.
Plate: TypeAlias = CondIndepStackFrame | None


def samples(trace: Trace) -> dict[str, Site]:
    return {name: site for name, site in trace.items() if site["type"] == "sample"}


def latents(trace: Trace) -> dict[str, Site]:
    return {name: site for name, site in samples(trace).items() if not site["is_observed"]}


def parameters(trace: Trace) -> dict[str, Site]:
    return {name: site for name, site in trace.items() if site["type"] == "param"}


def subsampled(trace: Trace) -> list[str]:
    """The names of the plates that hold only some of their elements."""
    plates = (site for site in trace.values() if site["type"] == "plate")
    return [site["name"] for site in plates if len(site["value"]) < site["args"][0]]


def layers(distribution: Any) -> list[Any]:
    """The distribution, then what lies under each `expand`, `to_event` and `mask` of it."""
    wrappers = dist.ExpandedDistribution, dist.Independent, dist.MaskedDistribution
    inner = layers(distribution.base_dist) if isinstance(distribution, wrappers) else []
    return [distribution, *inner]


def listed(names: Iterable[str]) -> str:
    return ", ".join(map(repr, names))


def data_plate(model: Trace, guide: Trace) -> Plate:
    """The plate round every sample site: the subsampled one, or else the outermost."""
    require_observations(model)
    sites = [*samples(model).values(), *samples(guide).values()]
    common = [plate for plate in sites[0]["cond_indep_stack"] if not _outside(plate, sites)]
    partial = dict.fromkeys([*subsampled(model), *subsampled(guide)])
    chosen = next((plate for plate in common if plate.name in partial), None)
    if wrong := [name for name in partial if not chosen or name != chosen.name]:
        raise ValueError(
            f"The plate {listed(wrong)} is subsampled, which biases a log-likelihood unless it is "
            "the one plate round every sample site of the model and the guide. Make a global "
            "latent variable a numpyro.param."
        )
    local = [plate for site in latents(model).values() for plate in site["cond_indep_stack"][-1:]]
    if local and not common:
        warnings.warn(
            f"The site {listed(_outside(local[0], sites))} is outside the plate {local[0].name!r}, "
            "so all the data count as one row, whose weights will be very uneven. Put every "
            "sample site of the model and the guide in one plate: make a global latent variable "
            "a numpyro.param, and give long data one row for each group with jd.group_rows.",
            stacklevel=2,
        )
    return chosen or (common[-1] if common else None)


def _outside(plate: CondIndepStackFrame, sites: list[Site]) -> list[str]:
    return [*{site["name"]: None for site in sites if plate not in site["cond_indep_stack"]}]


def require_observations(model: Trace) -> None:
    if not any(site["is_observed"] for site in samples(model).values()):
        raise ValueError("The model observes nothing, so it has no likelihood. Pass obs=.")


def refuse_point_masses(guide: Trace) -> None:
    """An automatic guide may also use `Delta` to hand on an auxiliary draw, which is sound."""
    sites = latents(guide)
    points = [
        name for name, site in sites.items() if isinstance(layers(site["fn"])[-1], dist.Delta)
    ]
    if points and not any(site["infer"].get("is_auxiliary") for site in sites.values()):
        raise ValueError(
            f"The guide gives {listed(points)} a single value, which cannot integrate it out. "
            "Give it a distribution, as AutoNormal does, or make it a numpyro.param."
        )


def log_prob(site: Site) -> jax.Array:
    """Without the site's scale."""
    cached = [site["intermediates"]] if site["intermediates"] else []
    return jnp.asarray(site["fn"].log_prob(site["value"], *cached))


def scale(site: Site) -> jax.Array:
    """The factor that subsampling and `handlers.scale` give the site."""
    return jnp.asarray(1.0 if site["scale"] is None else site["scale"])


def scaled_log_probs(trace: Trace) -> list[jax.Array]:
    return [scale(site) * log_prob(site) for site in samples(trace).values()]


def by_row(terms: jax.Array, plate: Plate) -> jax.Array:
    """Sums a site's terms over every axis but the plate's."""
    if plate is None:
        return jnp.sum(terms)[None]
    terms = jnp.moveaxis(terms, plate.dim, 0)
    return jnp.sum(terms, axis=range(1, terms.ndim))
