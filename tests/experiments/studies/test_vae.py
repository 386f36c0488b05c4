from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm

from jaxdebias.experiments.models import vae
from jaxdebias.experiments.readers.errors import InputError
from jaxdebias.experiments.readers.reading import Reading
from jaxdebias.experiments.runner import timing
from jaxdebias.experiments.studies.vae import judging, objectives, training
from jaxdebias.experiments.studies.vae.config import Training
from jaxdebias.experiments.studies.vae.images import binarised, read_images
from study_support import run_study
from support import LIMIT

GENERATOR = np.random.default_rng(0)
# Each image is one of two patterns, with a tenth of its pixels flipped.
PATTERNS = GENERATOR.random((2, 16)) < 0.5
IMAGES = PATTERNS.repeat(100, axis=0) ^ (GENERATOR.random((200, 16)) < 0.1)
GRID = jnp.linspace(-8, 8, 1601)


def exact_log_likelihood(decoder, image):
    log_pixels = jax.vmap(vae.log_pixels, (None, 0, None))(decoder, GRID[:, None], image)
    return jax.nn.logsumexp(log_pixels + norm.logpdf(GRID)) + jnp.log(0.01)


@pytest.fixture(scope="module")
def params():
    images = jnp.asarray(IMAGES, jnp.float32)
    return jax.jit(vae.initialise, static_argnums=(2, 3))(jax.random.key(0), images, 1, 4)


SETTINGS = Training(
    steps=1, batch=1, learning_rate=1, seconds=1, budget=4, gradient_draws=2, encoder_draws=4
)


@pytest.mark.parametrize("rounds", [None, 1])
def test_the_decoder_climbs_the_likelihood_and_the_encoder_a_bound(params, rounds):
    settings = SETTINGS.model_copy(update={"rounds": rounds})
    copies = jnp.asarray(IMAGES[[0] * 100], jnp.float32)

    def gradients(name):
        climb = jax.grad(partial(objectives.objective, name, settings), has_aux=True)

        def biases(key):
            return [network.outer_bias / 100 for network in climb(params, key, copies, None)[0]]

        return jax.lax.map(biases, jax.random.split(jax.random.key(1), 100))

    def distance(draws, truth):
        return np.max(np.abs(np.mean(draws, 0) - truth) / np.std(draws, 0) * len(draws) ** 0.5)

    (encoder, decoder), (iwae_encoder, iwae_decoder) = gradients("Unbiased"), gradients("IWAE")
    truth = jax.jit(jax.grad(exact_log_likelihood))(params.decoder, copies[0]).outer_bias
    assert distance(decoder, truth) < LIMIT < distance(iwae_decoder, truth)
    assert distance(encoder - iwae_encoder, 0) < LIMIT < distance(encoder, 0)


def test_the_judge_agrees_with_quadrature_where_iwae_is_low(params):
    # Not a whole number of batches.
    images = IMAGES[:53].astype(np.float32)
    judged = judging.judge(params, jax.random.key(2), images, replicates=8, budget=8, iwae_draws=2)
    truth = jax.jit(jax.vmap(exact_log_likelihood, (None, 0)))(params.decoder, images)
    ours, iwae = (np.ravel(judged[name] - truth) for name in ("value", "iwae"))
    assert abs(ours.mean()) < LIMIT * ours.std() / ours.size**0.5
    assert iwae.mean() < -LIMIT * iwae.std() / iwae.size**0.5


def test_every_objective_learns_the_users_images(tmp_path):
    np.save(path := tmp_path / "images.npy", 255 * IMAGES.reshape(-1, 4, 4))
    stored = run_study(
        "vae",
        data=path,
        latent=1,
        hidden=4,
        depth=2,
        seeds=2,
        objectives=["ELBO", "IWAE", "Unbiased"],
        start={"steps": 1},
        training={"seconds": 1e6, "steps": 300, "budget": 2, "batch": 16}
        | {"learning_rate": 0.05, "rate_factors": [1.0, 1e-4]},
        gradients={"images": 4, "keys": 100, "timed_keys": 1},
        judging={"budget": 8},
        spread={"images": 10, "draws": 100},
    )
    matches = read_images(path, Reading())[:50, None] == PATTERNS
    truth = np.log(np.where(matches, 0.9, 0.1).prod(axis=2).mean(axis=1)).mean()
    start = stored.metrics["Start"]["held_out"]
    for name in "ELBO", "IWAE", "Unbiased":
        # Most of the way from the start to the law that made the images.
        assert 0.75 < (stored.metrics[name]["held_out"] - start) / (truth - start) < 1.25
        assert stored.metrics[name]["steps"] == 300
        assert stored.metrics[name]["seed_sd"] > 0
        assert stored.metrics[name]["learning_rate"] == 0.05
    iwae, ours = stored.metrics["gradient/IWAE"], stored.metrics["gradient/Unbiased"]
    assert abs(ours["value_bias"]) < LIMIT * ours["value_bias_stderr"]
    assert iwae["value_bias"] < -LIMIT * iwae["value_bias_stderr"]
    assert ours["error_ratio"] < 1
    assert stored.flags["Unbiased steps"]["estimates"] == 600
    assert stored.figures == ["likelihood.png", "spread.png"]


def test_a_slower_step_gets_fewer_steps(params, monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(timing, "perf_counter", lambda: clock[0])

    def step(seconds, state, *_):
        clock[0] += seconds
        return state, ()

    steps = {"slow": partial(step, 0.1), "fast": partial(step, 0.02), "free": partial(step, 1e-9)}
    settings = SETTINGS.model_copy(update={"steps": 100})
    counts = training.steps_that_fit(steps, settings, params, IMAGES, jax.random.key(0))
    assert counts == {"slow": 10, "fast": 50, "free": 100}


def test_grey_pixels_are_chances_that_each_batch_draws_afresh(tmp_path):
    np.save(path := tmp_path / "images.npy", [[10, 20, 50], [50, 20, 10]])
    images = read_images(path, Reading(), is_grey=True)
    assert sorted(images.tolist()) == [[0, 0.25, 1], [1, 0.25, 0]]
    for batch in (
        vae.draw_batch(jax.random.key(0), images, 400)[1],
        binarised(images.repeat(200, 0)),
    ):
        assert set(np.unique(batch)) == {0, 1}
        assert abs(batch[:, 1].mean() - 0.25) < LIMIT * (0.25 * 0.75 / 400) ** 0.5


def test_the_digits_are_binary_and_mixed():
    digits = vae.load_digits()
    assert (digits.shape, set(np.unique(digits))) == ((5000, 784), {0, 1})
    # Sorted by class, the first tenth would be zeros, which have the most ink.
    assert digits[:500].mean() == pytest.approx(digits.mean(), rel=0.06)


@pytest.mark.parametrize("place", [0, 16])
def test_grey_pixels_are_made_binary_and_a_class_is_left_out(tmp_path, place):
    frame = pd.DataFrame(150 * IMAGES + GENERATOR.integers(100, size=IMAGES.shape)).add_prefix("p")
    frame.insert(place, "label", np.arange(200) % 10)
    frame.to_csv(path := tmp_path / "images.csv", index=False)
    images = read_images(path, reading := Reading())
    assert sorted(images.tolist()) == sorted(IMAGES.tolist())
    assert "left out as the class" in reading.notes[1]


@pytest.mark.parametrize(
    ("images", "message"),
    [(IMAGES[:60], "held_out: 50 is more than half"), (np.ones((200, 16)), "image is the same")],
)
def test_images_that_cannot_be_learnt_are_refused(tmp_path, images, message):
    np.save(path := tmp_path / "images.npy", images)
    with pytest.raises(InputError, match=message):
        run_study("vae", data=path)
