import json
import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def run(*command, **options):
    return subprocess.run(
        command, check=True, capture_output=True, text=True, timeout=600, **options
    )


def test_importing_the_library_loads_no_library_that_it_can_do_without():
    script = "import sys; from jaxdebias import *; print(*sys.modules)"
    loaded = set(run(sys.executable, "-c", script).stdout.split())
    assert "jaxdebias.means" in loaded
    assert not loaded & {"optax", "matplotlib", "pydantic", "rich"}
    assert not loaded & {"blackjax", "equinox", "flax", "numpyro", "pandas"}


def test_every_package_is_listed_for_the_wheel():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["setuptools"]
    found = {
        ".".join([name, *path.parent.relative_to(ROOT / folder).parts])
        for name, folder in settings["package-dir"].items()
        for path in (ROOT / folder).rglob("*.py")
    }
    assert set(settings["packages"]) == found


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    source = tmp_path_factory.mktemp("source")
    for name in "jaxdebias", "experiments", "configs":
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in "pyproject.toml", "README.md", "LICENSE":
        shutil.copy(ROOT / name, source)
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", cwd=source)
    [path] = source.glob("dist/*.whl")
    return zipfile.ZipFile(path)


def test_the_wheel_has_one_top_level_name_and_its_types(wheel):
    names = wheel.namelist()
    assert {name.split("/")[0] for name in names if ".dist-info" not in name} == {"jaxdebias"}
    assert {"jaxdebias/py.typed", "jaxdebias/__init__.pyi"} <= set(names)


def test_the_wheel_runs_a_bundled_study_outside_the_checkout(wheel, tmp_path):
    wheel.extractall(tmp_path)
    script = "from jaxdebias.experiments import cli; print(cli.__file__); exit(cli.main())"
    command = "run tuning --quick --out out --set variances=1 points=8 simulated_terms=4"
    printed = run(sys.executable, "-c", script, *command.split(), cwd=tmp_path).stdout
    assert printed.startswith(str(tmp_path))
    assert json.loads((tmp_path / "out/summary.json").read_text("utf-8"))["metrics"]
    assert (tmp_path / "out/report.html").exists()
