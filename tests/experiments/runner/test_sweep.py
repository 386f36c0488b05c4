"""Sweeps, and a study in the user's own file."""

import csv
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from jaxdebias.experiments import cli

STUDY = """
import os, pathlib, time
import jax
from jaxdebias.experiments import Result, StudyConfig

class Config(StudyConfig):
    rate: float
    sizes: list[int] = [1]

def run(config, context):
    def unit(name, key):
        if os.environ.get("STALLS_AT") == f"{config.seed} {name}":
            print("stalled", flush=True)
            time.sleep(300)
        with open("computed", "a") as log:
            print(config.seed, name, file=log)
        return [{"rate": name, "x": -float(jax.random.uniform(key)) / config.rate}]

    rows = [context.rows(name, lambda key: unit(name, key))[0] for name in "ab"]
    return Result("Mine", rows=rows, metrics={"first": {"x": rows[0]["x"]}})
"""
COMMAND = ["run", "mine.toml", "--study", "mine.py"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    Path("mine.py").write_text(STUDY)
    Path("mine.toml").write_text("rate = 1.0")


def run(*arguments, out="out"):
    return cli.main([*COMMAND, "--out", out, *arguments])


def rows(folder="out"):
    return list(csv.DictReader(Path(folder, "results.csv").read_text().splitlines()))


def computed():
    found = Path("computed").read_text().splitlines()
    Path("computed").unlink()
    return found


def test_a_sweep_joins_every_combination_and_one_failure_spares_the_rest(capsys):
    assert run("--sweep", "rate=0,-2,4", "--sweep", "sizes=[1,2],[3]") == 1
    shown = capsys.readouterr()
    assert "2 of 6 runs failed: rate=0 sizes=[1,2]" in shown.err
    assert re.search(r"first/x( +-?0\.\d+){4}", shown.out)
    assert [(row["rate"], row["sizes"], row["rate (study)"]) for row in rows()][1:3] == [
        ("-2", "[1,2]", "b"),
        ("-2", "[3]", "a"),
    ]
    assert float(rows()[0]["x"]) == -2 * float(rows()[4]["x"])
    folders = json.loads(Path("out/summary.json").read_text())["sweep"]
    assert len(rows(Path("out", folders["rate=4 sizes=[3]"]))) == 2


def test_a_killed_sweep_of_ones_own_study_resumes_to_the_same_numbers(monkeypatch):
    command = [sys.executable, "-m", "jaxdebias.experiments.cli", *COMMAND, "--out", "out"]
    with monkeypatch.context() as patch:
        patch.setenv("STALLS_AT", "1 b")
        process = subprocess.Popen([*command, "--sweep", "seed=0,1,2"], stdout=subprocess.PIPE)
    with process:
        assert process.stdout.readline().strip() == b"stalled"
        process.kill()
    assert computed() == ["0 a", "0 b", "1 a"]
    assert run("--sweep", "seed=0,1,2") == 0
    assert computed() == ["1 b", "2 a", "2 b"]
    assert run("--sweep", "seed=0,1,2", out="unbroken") == 0
    assert rows() == rows("unbroken")


@pytest.mark.parametrize(
    ("sweeps", "message"),
    [
        (["rate=1,fast"], "rate: Input should be a valid number"),
        (["rat=1,2"], "Did you mean 'rate'"),
        (["rate=1,1.0"], "one run twice"),
        (["rate"], "takes KEY=A,B"),
        (["seed=0", "Seed=1"], "has Seed twice"),
        ([f"{key}={','.join(map(str, range(40)))}" for key in ("seed", "rate")], "1,600 runs"),
    ],
)
def test_a_wrong_sweep_is_refused_before_anything_runs(sweeps, message, capsys):
    assert run("--sweep", *sweeps) == 2
    assert message in capsys.readouterr().err
    assert not Path("out").exists()


def test_a_sweep_and_a_single_run_leave_each_others_folders_alone():
    assert (run(), run("--sweep", "seed=0,1", out="swept")) == (0, 0)
    before = rows(), rows("swept")
    assert (run("--sweep", "seed=0,1"), run(out="swept")) == (2, 2)
    assert (rows(), rows("swept")) == before


def test_only_the_command_line_names_code(capsys):
    assert run() == 0
    Path("mine.py").write_text("raise SystemExit('It ran.')")
    for config in "out", "out/config.toml":
        assert cli.main(["run", config]) == 2
        assert "a config never runs code" in capsys.readouterr().err
    Path("mine.py").write_text("")
    assert run() == 2
    assert "must define a class Config" in capsys.readouterr().err


@pytest.mark.slow
def test_the_manuals_study_runs():
    page = (Path(__file__).parents[3] / "docs/command-line.md").read_text("utf-8")
    Path("mine.py").write_text(re.search(r"## Your own study.*?```python\n(.*?)```", page, re.S)[1])
    Path("mine.toml").write_text("budgets = [4, 64]")
    assert run() == 0
    small, large = (float(row["bias"]) for row in rows())
    assert small < 2 * large < 0
