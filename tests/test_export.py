"""Every function and method lowers for accelerators, which cannot be run here."""

import inspect
import re
from functools import partial
from operator import attrgetter

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdebias as jd
from families import TARGETS, THETA, keys
from jaxdebias._core.jaxprs.reuse.known import Known
from support import slow

DEFAULT_CASES = [(target, jd.ClippedCycling()) for target in ("log", "weighted")]
OTHER_CASES = [
    *[(target, jd.AdaptiveCycling()) for target in ("log", "reciprocal", "weighted", "ratio")],
    *[(target, jd.Cycling()) for target in ("log", "reciprocal", "function")],
    ("log", jd.Simple(jd.Fixed(x0=2.0))),
    ("log", jd.MVUE()),
    ("log", jd.Multilevel()),
    ("function", jd.Multilevel(form="single_term")),
    ("log", jd.SUMO()),
    ("log", jd.PlugIn()),
    ("reciprocal", jd.SingleTerm(log_bound=3.0)),
    ("ratio", jd.SingleTerm(log_bound=3.0, law="least_work")),
    ("weighted", jd.CoupledIMH()),
    ("ratio", jd.Regenerative()),
]


@pytest.mark.parametrize(
    ("target", "method"), DEFAULT_CASES + slow(OTHER_CASES), ids=lambda x: str(x).split("(")[0]
)
def test_lowers_for_cuda_and_tpu(target, method):
    def total(theta, keys):
        estimates = jax.vmap(lambda k: TARGETS[target][0](k, theta, budget=8, method=method))(keys)
        return estimates.value.sum(), estimates

    compiled = jax.jit(jax.value_and_grad(total, has_aux=True))
    text = jax.export.export(compiled, platforms=["cuda", "tpu"])(THETA, keys(16)).mlir_module()
    assert "stablehlo.exponential" in text
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv)", text)
    assert not re.search(r"[<x]f64>", text)
    assert not rounded_products(text)


def rounded_products(text):
    """At default precision, a GPU rounds the inputs of a product to 10 bits, and a TPU to 7."""
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    return [line for line in products if "HIGHEST" not in line]


def lowered(run, *arguments):
    return run.trace(*arguments).lower(lowering_platforms=("cuda", "tpu")).as_text()


def draw(theta, key, y=0.0):
    return jnp.sin(theta + y + jax.random.normal(key))


def log_weight(theta, key, y):
    return draw(theta, key, y) - (theta - y) ** 2


def log_joint(theta, z, y):
    return -jnp.sum((z - theta) ** 2) - jnp.abs(y - z.sum()) ** 3


def series(theta, z, y):
    return -jnp.sum((z - theta) ** 2) - jnp.sum((y - jnp.diff(z) - theta) ** 2)


def pair(theta, key):
    return draw(theta, key), jnp.stack([theta, draw(theta, key)])


def reciprocal(key, theta):
    return jd.reciprocal_mean(key, partial(draw, theta.sum()))


KEY, Y, Z = jax.random.key(0), np.linspace(-1, 2, 12, dtype="float32"), np.zeros(3, "float32")
TABLE = np.c_[Y, Y**2]
# Each gives an array that depends on θ. No function of the user's here has a product.
TRACED = {
    "approximate_posterior": lambda f, t: f(KEY, partial(log_joint, t), Y, Z).scale,
    "function_of_mean": lambda f, t: f(KEY, jnp.exp, partial(draw, t)).value,
    "log_likelihood": lambda f, t: f(KEY, partial(draw, t), Y, weights=Y**2).value,
    "log_mean": lambda f, t: f(KEY, partial(draw, t), gradient_draws=4).value,
    "marginal_log_likelihood": lambda f, t: f(KEY, partial(log_joint, t), Y, Z).value,
    "maximise": lambda f, t: f(KEY, log_joint, t, Y, Z).params,
    "persistent_log_likelihood": lambda f, t: f(KEY, partial(draw, t), Y, keys(12))[0].value,
    "persistent_log_mean": lambda f, t: f(KEY, partial(draw, t), KEY)[0].value,
    "ratio_of_means": lambda f, t: f(KEY, lambda key: pair(t, key)[::-1]).value,
    "reciprocal_mean": lambda f, t: f(KEY, partial(draw, t)).value,
    "replicate": lambda f, t: f(partial(draw, t), KEY, 100),
    "replicate_mean": lambda f, t: f(lambda key: pair(t, key)[1], KEY, 100).high,
    "weighted_mean": lambda f, t: f(KEY, partial(pair, t)).value,
    "intervals.bootstrap": lambda f, t: f(KEY, jnp.prod, t * TABLE, method="bca").high,
    "intervals.delta": lambda f, t: f(jnp.prod, t * TABLE).high,
    "intervals.jackknife": lambda f, t: f(jnp.prod, t * TABLE).high,
    "intervals.root": lambda f, t: f(lambda x, row: row - x**3 - x, t * TABLE, Z[:2]).high,
}
# These have no gradient.
SAMPLED = {
    "independent_mh": lambda f: f(KEY, partial(pair, 0.5), 10),
    "pseudo_marginal": lambda f: f(KEY, jnp.sum, reciprocal, Z, 10, step_size=0.1),
    "regenerative": lambda f: f(KEY, partial(pair, 0.5), 2.0),
    "rejection": lambda f: f(KEY, partial(pair, 0.5), 1.0),
    "waste_free_smc": lambda f: f(KEY, lambda key: Z, jnp.sum, lambda key, x, t: x, chains=4),
}
# Python drives these, so their programs are caught as they are compiled.
DRIVEN = {
    "fit": lambda f: [f(KEY, model, 0.0, np.tile(Y, 200), Z) for model in (log_joint, series)],
    "fit_sampler": lambda f: f(KEY, log_weight, 0.0, Y),
}
# These compile nothing of their own but sums.
ON_THE_HOST = {"check", "compare", "diagnose", "from_host", "group_rows"}


def test_no_public_function_is_left_out():
    names = list(jd.__all__)
    names += [f"{x}.{name}" for x in ("intervals", "sampling") for name in getattr(jd, x).__all__]
    functions = {name for name in names if inspect.isfunction(attrgetter(name)(jd))}
    assert functions == {*TRACED, *DRIVEN, *ON_THE_HOST, *(f"sampling.{x}" for x in SAMPLED)}


@pytest.mark.parametrize("name", TRACED)
def test_no_product_of_ours_is_rounded(name, accelerator):
    run = jax.value_and_grad(lambda theta: TRACED[name](attrgetter(name)(jd), theta).sum())
    assert not rounded_products(lowered(jax.jit(run), 0.5))


@pytest.mark.parametrize("name", SAMPLED)
def test_nor_in_the_samplers(name, accelerator):
    assert not rounded_products(lowered(jax.jit(lambda: SAMPLED[name](getattr(jd.sampling, name)))))


@pytest.mark.parametrize("name", DRIVEN)
def test_nor_in_the_programs_that_python_drives(name, accelerator, monkeypatch):
    texts, compile = {}, Known.compile

    def watched(known, program, options, **settings):
        run = compile(known, program, options, **settings)

        def call(*arguments):
            if run not in texts:
                alone = jax.jit(lambda *x: program(known.closure, *x, **settings))
                texts[run] = lowered(alone, *arguments)
            return run(*arguments)

        return call

    monkeypatch.setattr(Known, "compile", watched)
    DRIVEN[name](getattr(jd, name))
    assert texts
    assert not rounded_products("\n".join(texts.values()))


def test_the_users_products_keep_their_precision():
    def value(theta):
        def log_joint(z, y):
            return -jnp.sum((z @ (theta * jnp.eye(3)) - y) ** 2)

        return jd.marginal_log_likelihood(KEY, log_joint, Y, Z, method=jd.PlugIn()).value

    assert rounded_products(lowered(jax.jit(value), 0.5))
