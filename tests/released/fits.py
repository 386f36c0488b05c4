"""Pickled fits, as people store them, each with what it said when it was made."""

import json
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.flatten_util import ravel_pytree
from jax.scipy.stats import norm

import jaxdebias as jd
import jaxdebias.numpyro

Y = np.random.default_rng(0).normal(1, 2, (30, 1)) + np.random.default_rng(1).normal(size=(30, 3))


def describe(fit):
    interval = fit.interval(lambda params: jnp.exp(params["mean"]), level=0.9)
    numbers = fit.params, fit.stderr, fit.mc_stderr, fit.latents, fit.aic, interval[:4]
    return {
        "summary": fit.summary(),
        "status": int(fit.status),
        "numbers": np.nan_to_num(ravel_pytree(numbers)[0], nan=-1).tolist(),
    }


def record(folder):
    def log_joint(params, z, y):
        return norm.logpdf(z, params["mean"], jnp.exp(params["log_sd"])) + norm.logpdf(y, z).sum()

    def model(y):
        shares = numpyro.param("shares", jnp.ones(3) / 3, constraint=dist.constraints.simplex)
        sd = numpyro.param("sd", 1.0, constraint=dist.constraints.positive)
        z = numpyro.sample("z", dist.Normal(numpyro.param("mean", 0.0), sd))
        numpyro.sample("y", dist.Normal(z, 3 * shares).to_event(1), obs=y)

    def log_weight(params, key, y):
        return norm.logpdf(y, params["mean"] + 2 * jax.random.normal(key)).sum()

    key, zeros = jax.random.key(0), {"mean": 0.0, "log_sd": 0.0, "unused": 0.0}
    held = {name: name == "unused" for name in zeros}
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        made = {
            "flagged": jd.fit(key, log_joint, zeros, Y, 0.0),
            "robust": jd.fit(key, log_joint, zeros, Y, 0.0, fixed=held, robust=True),
            "sampler": jd.fit_sampler(key, log_weight, {"mean": 0.0}, Y),
            "numpyro": jaxdebias.numpyro.fit(key, model, Y),
        }
    folder.mkdir()
    for name, fit in made.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(fit))
        (folder / f"{name}.json").write_text(json.dumps(describe(fit), indent=1) + "\n", "utf-8")
