"""Pins the installed jaxdebias as a release: `python tests/released/record.py FOLDER`."""

import contextlib
import json
import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

import fits
import surface

from jaxdebias.experiments import cli
from jaxdebias.experiments.runner import catalogue
from jaxdebias.experiments.runner.folder import Folder

QUICKSTART = ["simulated_groups=20", "methods=AdaptiveCycling,IWAE", "steps=200"]
UNITS_BEFORE_THE_STOP = 5  # In the middle of the second method's fit.

# The least sizes at which each study still saves every kind of unit.
TINY = {
    "coverage": ["sizes=12,13", "replicates=20", "bias_replicates=20", "resamples=99"],
    "device": ["replicates=1000"],
    "efficiency": [
        "methods=AdaptiveCycling,PlugIn",
        'families=["Exp(1)"]',
        "settings=[{budget=20, default_replicates=100, replicates=100}]",
        "calibration_replicates=100",
    ],
    "ergm": [
        "methods=PlugIn",
        "pilot=4",
        "smc={chains=60, length=200}",
        "posterior={points=16, budget=8, repetitions=2, pool=8, grid=16}",
        "exchange={steps=60, flips=[3000]}",
        "fixed_theta={theta=[-1.5, -0.15], terms=[8], replicates=10, pool=20}",
    ],
    "fitting": [
        'tables=["cbpp"]',
        "null_data_sets=2",
        "data_sets=2",
        "groups=10",
        "sizes=10,20",
        "batch_size=10",
    ],
    "ica": [
        "methods=AdaptiveCycling",
        "timed=AdaptiveCycling",
        "repetitions=2",
        "steps=20",
        "simulation.rows=10",
        'gradient_check={methods=["PlugIn"], replicates=20}',
    ],
    "mixed_logit": ["simulated_people=20", "simulated_situations=5", "draws=20", "tolerance=0.2"],
    "reciprocal": [
        "chance=0.1",
        "replicates=100",
        "laplace_replicates=100",
        "pilots=[[100, 100]]",
        'queue={methods=["PlugIn"], replicates=100}',
    ],
    "regenerative": [
        "sizes=8,16",
        "slope_replicates=1000",
        "methods=SNIS",
        "replicates=100",
        "thresholds=1.0,2.0",
        "steps=2",
        "samples=1000",
    ],
    "speed": [
        'cases=[{name="toy", rows=8, rounds=3}]',
        "replicates=100",
        "numpy_replicates=100",
        "intervals={rows=50, resamples=99, rounds=1}",
    ],
    "toy_lvm": [
        "rows=4",
        "replicates=4",
        "one_row={budget=6, replicates=20}",
        "fit={steps=5, batch_size=4, replicates=2}",
    ],
    "tuning": ["variances=[1.0]", "other_pilot_draws=[]", "points=5", "replicates=100"],
    "vae": [
        "held_out=4",
        "latent=2",
        "hidden=2",
        "start.steps=20",
        "training={steps=3, batch=4, budget=8}",
        "judging.budget=8",
        "spread={images=2, draws=20}",
    ],
}


def record(release):
    (release / "configs").mkdir(parents=True)
    for path in catalogue.bundled_configs().values():
        shutil.copy(path, release / "configs")
    (release / "surface.json").write_text(_one_entry_a_line(surface.describe()), "utf-8")
    fits.record(release / "fits")

    assert _run("quickstart", release / "finished", QUICKSTART) == 0
    with _interrupted_after(UNITS_BEFORE_THE_STOP):
        assert _run("quickstart", release / "stopped", QUICKSTART) != 0
    for name, settings in TINY.items():
        with tempfile.TemporaryDirectory() as out:
            assert _run(name, out, settings, "--keep-progress") == 0
            shutil.copytree(Path(out, "progress"), release / "saved" / name / "progress")


def _run(name, out, settings, *flags):
    return cli.main(["run", name, "--quick", "--out", str(out), *flags, "--set", *settings])


@contextlib.contextmanager
def _interrupted_after(units):
    save_unit, saved = Folder.save_unit, []

    def save_and_count(folder, name, *content):
        save_unit(folder, name, *content)
        saved.append(name)
        if len(saved) == units:
            raise KeyboardInterrupt

    with mock.patch.object(Folder, "save_unit", save_and_count):
        yield


def _one_entry_a_line(parts):
    def lines(entries):
        return ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items())

    body = ",\n".join(f'"{part}": {{\n{lines(entries)}\n}}' for part, entries in parts.items())
    return f"{{\n{body}\n}}\n"


if __name__ == "__main__":
    record(Path(sys.argv[1]))
