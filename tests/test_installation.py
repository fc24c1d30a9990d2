"""Each way to install works outside the checkout, read-only, with the required dependencies alone.

These download packages, so they run with `make test-slow`.
"""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from tests.test_examples import ROOT, code_of

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("installation")]


def run(*command, **options):
    done = subprocess.run([*map(str, command)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("installation")
    run(sys.executable, "-m", "build", "--outdir", folder, ROOT)
    run(sys.executable, "-m", "venv", folder / "env")
    return folder


def test_the_wheel_holds_the_package_alone(folder):
    names = zipfile.ZipFile(next(folder.glob("*.whl"))).namelist()
    assert {name.split("/")[0].split("-")[0] for name in names} == {"pm_gaussdep"}
    assert {"pm_gaussdep/py.typed", "pm_gaussdep/__init__.pyi"} <= set(names)


@pytest.mark.parametrize("kind", ["*.whl", "*.tar.gz", "git"])
def test_the_readme_example_runs_from_a_read_only_install(folder, kind):
    python = folder / "env" / ("Scripts" if os.name == "nt" else "bin") / "python"
    # Only what a package cache and a compiler need is passed on; caches go to a new home.
    clean = {k: value for k, value in os.environ.items() if not k.startswith(("PYTHON", "NUMBA"))}
    run(python, "-m", "pip", "uninstall", "-y", "pm_gaussdep", env=clean, cwd=folder)
    source = f"git+{ROOT.as_uri()}" if kind == "git" else next(folder.glob(kind))
    run(python, "-m", "pip", "install", "--no-compile", source, env=clean, cwd=folder)
    package = next(folder.glob("env/**/site-packages/pm_gaussdep"))
    # A file in place of each cache folder stops writes even for root, whom permissions do not.
    blocked = [Path(parent, "__pycache__") for parent, _, _ in os.walk(package)]
    for path in blocked:
        path.touch()
    try:
        home = {"HOME": str(folder), "XDG_CACHE_HOME": str(folder / "cache")}
        printed = run(python, "-c", code_of(ROOT / "README.md"), env=clean | home, cwd=folder)
    finally:
        for path in blocked:
            path.unlink()
    assert "synergy" in printed
    assert list((folder / "cache").rglob("*.nbi")), "compiled kernels are cached for the next run"
