"""The shape of the package: its public names and its imports. `make lint` checks its layers."""

import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import networkx as nx
import pytest

import pm_gaussdep as gd

PACKAGE = Path(gd.__file__).parent


def imports():
    """Return the graph of the package's modules, with imports inside functions included."""
    files = {
        ".".join(p.relative_to(PACKAGE).with_suffix("").parts): p for p in PACKAGE.rglob("*.py")
    }
    graph = nx.DiGraph()
    for module, path in files.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("pm_gaussdep"):
                for alias in node.names:
                    full = f"{node.module}.{alias.name}".removeprefix("pm_gaussdep.")
                    graph.add_edge(module, full if full in files else full.rpartition(".")[0])
    return graph


def test_there_are_no_import_cycles():
    assert list(nx.simple_cycles(imports())) == []


def test_numerical_work_loads_neither_pymc_nor_matplotlib():
    script = """
import sys, numpy as np, pm_gaussdep as gd
net = gd.Network([("a", "c"), ("b", "c")])
fit = gd.fit_network(net, np.random.default_rng(1).normal(size=(50, 3)))
gd.pid(fit.sem, sources=("a", "b"), target="c")
gd.pid_scan, gd.sample_structure, gd.score_designs, gd.fit_mininfo, gd.sequence_information
print(*sorted({"pymc", "pytensor", "matplotlib"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""


@pytest.mark.parametrize("name", gd.__all__)
def test_a_public_name_has_an_example_and_a_place_in_the_manual(name):
    thing = getattr(gd, name)
    assert thing.__name__ == name
    assert re.search(r"Examples\n-+\n.*>>>", inspect.getdoc(thing), re.DOTALL)
    assert f"::: pm_gaussdep.{name}\n" in (PACKAGE.parent / "docs/api.md").read_text()


@pytest.mark.parametrize(
    "name", [name for name in gd.__all__ if inspect.isfunction(getattr(gd, name))]
)
def test_functions_share_their_argument_names_and_defaults(name):
    parameters = inspect.signature(getattr(gd, name)).parameters
    assert not {"seed", "rng", "progress", "verbose", "hdi_prob", "workers", "unit"} & set(
        parameters
    )
    shared = {"random_seed": None, "progressbar": True, "n_jobs": None, "ci_prob": None, "ax": None}
    for option in shared.keys() & parameters.keys():
        assert parameters[option].default is shared[option]
    assert ("ax" in parameters) == name.startswith("plot_")
