import jax
import jax.numpy as jnp
import pytest

from jaxdebias.experiments import cli
from jaxdebias.experiments.studies import device

pytestmark = pytest.mark.slow


def run(folder, capsys, *settings):
    code = cli.main(["run", "device", "--quick", "--out", str(folder), "--set", *settings])
    return code, " ".join("".join(capsys.readouterr()).split())


def test_this_device_passes(tmp_path, capsys):
    code, shown = run(tmp_path, capsys, "seed=0")
    assert code == 0
    assert "Verdict: passed" in shown


def test_a_device_that_rounds_its_products_fails(tmp_path, capsys, monkeypatch):
    exact = jnp.matmul

    def rounded(a, b, **options):
        return exact(*(jax.lax.reduce_precision(jnp.asarray(x), 8, 7) for x in (a, b)), **options)

    monkeypatch.setattr(jnp, "matmul", rounded)
    # A fit on rounded products draws up to its limit on work, which takes minutes.
    monkeypatch.setattr(device, "_check_fit", lambda *_: [])
    jax.clear_caches()
    try:
        code, shown = run(tmp_path, capsys, "runs=[]")
    finally:
        jax.clear_caches()
    assert code == 1
    assert "Verdict: FAILED" in shown
    assert "marginal_log_likelihood (log)" in shown.partition("Verdict")[2]
