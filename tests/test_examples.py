"""Every code block in the manual, every script in models/ and every case study runs.

By default PyTensor interprets its graphs and samplers take a few draws, which checks the code but
not its numbers. `make test-slow` runs the manual and the models as written.
"""

import functools
import importlib
import os
import re
import textwrap
import warnings
from pathlib import Path

import pymc as pm
import pytensor
import pytest

import pm_gaussdep as gd

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^( *)```python\n(.*?)^\1```", re.DOTALL | re.MULTILINE)


def code_of(path):
    text = path.read_text(encoding="utf-8")
    return (
        text
        if path.suffix == ".py"
        else "\n".join(textwrap.dedent(b[1]) for b in BLOCK.findall(text))
    )


PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")), *sorted(ROOT.glob("models/*.py"))]
EXAMPLES = [pytest.param(path, id=str(path.relative_to(ROOT))) for path in PAGES if code_of(path)]
STUDIES = {
    "bone_calcium": "bones.csv",
    "cellbox": "cellbox/expr.csv",
    "demo": None,
    "earthquakes": "Mechsol_format.csv",
    "faces": "muse_n170/data_2017-09-13-15.30.01.csv",
    "penguins": None,
    "pid_figures": None,
    "sachs": "sachs.2005.continuous.txt",
    "worms": "N2_cumevents_matrix.mat",
}


@pytest.fixture
def few_draws(monkeypatch):
    sample = pm.sample

    @functools.wraps(sample)
    def briefly(*args, **options):
        for name in ("nuts", "target_accept", "backend"):
            options.pop(name, None)
        cut = {"draws": 25, "tune": 10, "chains": 2, "cores": 1, "nuts_sampler": "pymc"}
        quiet = {"progressbar": False, "compute_convergence_checks": False}
        return sample(**options | cut | quiet)

    shallow = functools.partialmethod(pm.NUTS.__init__, max_treedepth=2, early_max_treedepth=2)
    monkeypatch.setattr(pm.NUTS, "__init__", shallow)
    monkeypatch.setattr(pm, "sample", briefly)
    with pytensor.config.change_flags(mode="FAST_COMPILE"), warnings.catch_warnings():
        # What so few draws provoke. Deprecations and our other warnings still fail.
        warnings.filterwarnings("ignore", category=gd.ReliabilityWarning)
        warnings.filterwarnings("ignore", category=RuntimeWarning)
        warnings.filterwarnings("ignore", category=UserWarning, module="arviz")
        yield


def run(path, folder, monkeypatch):
    monkeypatch.chdir(folder)
    scope = {"__name__": "__main__"}
    exec(compile(code_of(path), str(path), "exec"), scope)
    assert scope["gd"] is gd


@pytest.mark.usefixtures("few_draws")
@pytest.mark.parametrize("path", EXAMPLES)
def test_example(path, tmp_path, monkeypatch):
    run(path, tmp_path, monkeypatch)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning:arviz_stats")  # R-hat of a constant atom
@pytest.mark.parametrize("path", EXAMPLES)
def test_example_as_written(path, tmp_path, monkeypatch):
    run(path, tmp_path, monkeypatch)


def test_no_case_study_is_left_out():
    assert {path.stem for path in ROOT.glob("case_studies/[a-z]*.py")} == set(STUDIES)


@pytest.mark.usefixtures("few_draws")
@pytest.mark.parametrize("name", STUDIES)
def test_case_study_writes_its_results(name, published):
    if STUDIES[name]:
        published(STUDIES[name])
    importlib.import_module(f"case_studies.{name}").main(quick=True)
    written = {path.suffix for path in Path(os.environ["GAUSSDEP_OUTPUT"]).rglob("*")}
    assert written >= {".png", ".txt"}
