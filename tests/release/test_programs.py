"""The programs in the latest release's README, manual and scripts still run.

They are read from git, so these tests need a clone with its history.
"""

import subprocess
from pathlib import Path

import pytest

from tests.test_examples import ROOT, few_draws, run  # noqa: F401

RELEASE = "7e4e9f0"
GUIDES = "network design structure responses decomposition recordings mininfo sequences practical"
PROGRAMS = [
    "README.md",
    *(f"docs/{guide}.md" for guide in GUIDES.split()),
    *(f"tutorials/{name}.py" for name in ("mixed_table", "perturbation", "recording")),
    "models",
]


def git(*arguments):
    return subprocess.check_output(["git", *arguments], cwd=ROOT)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pm_gaussdep.DataWarning")
@pytest.mark.usefixtures("few_draws")
@pytest.mark.parametrize("program", PROGRAMS)
def test_a_released_program_runs(program, run, tmp_path):  # noqa: F811
    names = git("ls-tree", "-r", "--name-only", RELEASE, program).decode().split()
    assert names
    for name in names:
        path = tmp_path / Path(name).name
        path.write_bytes(git("show", f"{RELEASE}:{name}"))
        run(path)
