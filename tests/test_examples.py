"""Every code block in the manual, every tutorial, model script and case study runs.

By default PyTensor interprets its graphs and samplers take a few draws, which checks the code but
not its numbers. `make test-slow` runs the manual, the tutorials and the models as written.
"""

import functools
import importlib
import os
import re
import textwrap
import warnings
from pathlib import Path

import jupytext
import pymc as pm
import pytensor
import pytest

import pm_gaussdep as gd
from case_studies._common import PUBLISHED

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^( *)```python\n(.*?)^\1```", re.DOTALL | re.MULTILINE)


def code_of(path):
    text = path.read_text(encoding="utf-8")
    return (
        text
        if path.suffix == ".py"
        else "\n".join(textwrap.dedent(b[1]) for b in BLOCK.findall(text))
    )


#: Each tutorial's script, and the page that `make tutorials` writes from it.
TUTORIALS = {p: ROOT / f"docs/tutorials/{p.stem}.md" for p in sorted(ROOT.glob("tutorials/*.py"))}
MANUAL = sorted(set(ROOT.glob("docs/**/*.md")) - set(TUTORIALS.values()))
PAGES = [ROOT / "README.md", *MANUAL, *TUTORIALS, *sorted(ROOT.glob("models/*.py"))]
EXAMPLES = [pytest.param(path, id=str(path.relative_to(ROOT))) for path in PAGES if code_of(path)]
STUDIES = {
    "bone_calcium": "bones.csv",
    "cellbox": "cellbox/expr.csv",
    "demo": None,
    "earthquakes": "Mechsol_format.csv",
    "faces": "muse_n170/data_2017-09-13-15.30.01.csv",
    "heart_breath": "SFI-heartRate_breathVol_bloodOx.txt",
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


@pytest.fixture
def run(tmp_path, monkeypatch, published):
    def run_example(path):
        code, scope = code_of(path), {"__name__": "__main__"}
        by_checksum = {checksum: name for name, (*_, checksum) in PUBLISHED.items()}
        for checksum in re.findall(r"\b[0-9a-f]{64}\b", code):
            published(by_checksum[checksum])
        monkeypatch.chdir(tmp_path)
        with warnings.catch_warnings():
            if path == ROOT / "tutorials/perturbation.py":  # which shows and discusses these
                warnings.filterwarnings("ignore", ".*: row (22|78) ", gd.DataWarning)
            exec(compile(code, str(path), "exec"), scope)
        assert scope["gd"] is gd

    return run_example


@pytest.mark.usefixtures("few_draws")
@pytest.mark.parametrize("path", EXAMPLES)
def test_example(path, run):
    run(path)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning:arviz_stats")  # R-hat of a constant atom
@pytest.mark.parametrize("path", EXAMPLES)
def test_example_as_written(path, run):
    run(path)


@pytest.mark.parametrize("script", TUTORIALS, ids=lambda path: path.stem)
def test_tutorial_page_is_its_script_with_outputs(script):
    page, cells = TUTORIALS[script].read_text(encoding="utf-8"), jupytext.read(script).cells
    fence = {"code": "```python\n{}\n```", "markdown": "{}"}
    written = "\n".join(fence[cell.cell_type].format(cell.source) for cell in cells)
    added = r"\A<!--.*?-->|^```text.*?^```$|^!\[.*?\)$"
    kept = re.sub(added, "", page, flags=re.DOTALL | re.MULTILINE)
    lines = [[line for line in text.splitlines() if line] for text in (kept, written)]
    assert lines[0] == lines[1], "run `make tutorials`"

    figures = dict(re.findall(r"^!\[(.*)\]\((.*)\)$", page, re.MULTILINE))
    assert list(figures) == [cell.metadata["alt"] for cell in cells if "alt" in cell.metadata]
    folder = TUTORIALS[script].parent
    assert {folder / name for name in figures.values()} == set(
        folder.glob(f"{script.stem}_files/*")
    )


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
