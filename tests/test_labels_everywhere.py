"""Reordering labelled inputs, or holding them otherwise, changes no public function's answer."""

import inspect
import re
import warnings
from functools import cache

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats

import pm_gaussdep as gd
from tests.entry_points import QUIET
from tests.label_cases import (
    CASES,
    DO,
    DRAWS,
    FREE,
    NET,
    NODES,
    ROLES,
    ROWS,
    SEED,
    SEM,
    SIGMA,
    STATES,
    STATISTICS,
    THETA,
    W,
    graphs,
)
from tests.shuffling import Shuffle, cells


def answer(name, shuffle):
    with (
        warnings.catch_warnings(action="ignore", category=gd.ReliabilityWarning),  # few rows
        pytensor.config.change_flags(mode="FAST_COMPILE"),
    ):
        return cells(CASES[name](shuffle))


@cache
def expected(name):
    return answer(name, Shuffle())


def assert_same(found, right):
    assert right
    assert found.keys() == right.keys()
    both = (pd.Series([own[key] for key in right], dtype=object) for own in (found, right))
    pd.testing.assert_series_equal(*both, rtol=1e-6)


@pytest.mark.parametrize("examples", [1, pytest.param(40, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", CASES)
def test_order_and_container_change_nothing(name, examples):
    @settings(max_examples=examples, phases=[Phase.generate])
    @given(st.integers(0, 2**32))
    def check(seed):
        assert_same(answer(name, Shuffle([seed, *name.encode()])), expected(name))

    check()


@pytest.mark.parametrize(
    "name",
    [
        "GaussianNetwork",
        "PID",
        "DesignScore",
        "MinInfo",
        "PseudoMinInfo",
        "MarkovSequence",
        "SequenceInformation",
    ],
)
def test_a_nested_model_reads_the_labels_of_its_parent(name):
    backwards = Shuffle()
    backwards.order = lambda items: list(items)[::-1]
    backwards.pick = lambda *options: options[1]  # pm.Data with dims, and a nested model
    assert_same(answer(name, backwards), expected(name))


OUTSIDE = {
    "SEM": (lambda x: gd.SEM(NET, x, W, SIGMA), "node"),
    "GaussianNetwork.dist": (lambda x: gd.GaussianNetwork.dist(SEM, offset=x), "node"),
    "pid": (lambda x: gd.pid(x, **ROLES), ("node", "node_aux")),
    "MinInfo.dist": (lambda x: gd.MinInfo.dist(x, STATISTICS), "term"),
    "MarkovSequence.dist": (lambda x: gd.MarkovSequence.dist(x, n_events=4), "next_state"),
}


@pytest.mark.parametrize("name", OUTSIDE)
def test_a_variable_is_refused_outside_the_model_that_knows_its_labels(name):
    use, dims = OUTSIDE[name]
    coords = {"node": NODES, "node_aux": NODES, "term": list(THETA), "next_state": STATES}
    with pm.Model(coords={dim: labels[::-1] for dim, labels in coords.items()}):
        variable = pm.HalfNormal("x", dims=dims)
    with pytest.raises(gd.ModelError, match="with model:"):
        use(variable)


@pytest.mark.parametrize("unit", ["s", "ns"])
@pytest.mark.parametrize("by", ["rows", "groups"])
@pytest.mark.parametrize("hold", [xr.DataArray, pm.Data])
def test_dates_match_in_any_unit(unit, by, hold):
    days, shift = pd.date_range("2020", periods=60, unit=unit), np.outer(range(60), [0, 0, 1.0])
    coords, data = {"day": days.to_numpy()[::-1], "node": NODES}, FREE[NODES]
    with pm.Model(coords=coords) as model:
        in_model = hold is pm.Data
        offset = hold("o", shift[::-1], dims=[*coords]) if in_model else hold(shift[::-1], coords)
        groups = days.to_numpy() if by == "groups" else None
        gd.GaussianNetwork("x", SEM, None, groups, offset, observed=(data + shift).set_axis(days))
    right = stats.multivariate_normal(SEM.mean(), SEM.cov()).logpdf(data).sum()
    assert model.logp().eval(mode="FAST_COMPILE") == pytest.approx(right)


@pytest.mark.parametrize("origin", [0, 1])
def test_the_numbers_that_arviz_counts_with_are_no_labels(origin):
    values = {"m": SEM.intercepts, "w": SEM.weights, "sigma": SEM.sigma, "cov": SEM.cov()}
    values["theta"] = list(THETA.values())
    with az.rc_context({"data.index_origin": origin}):
        idata = az.from_dict({"posterior": {k: np.array([[v]]) for k, v in values.items()}})
    atoms = gd.pid(idata.posterior["cov"], labels=NODES, **ROLES)
    assert_allclose(atoms[0, 0], gd.pid(SEM, **ROLES))
    assert_allclose(gd.SEM.from_posterior(NET, idata).mean()[0, 0], SEM.mean())
    assert_allclose(gd.MinInfoModel.from_posterior(STATISTICS, idata).theta[0, 0], values["theta"])


def test_a_sparse_do_follows_the_columns_of_the_data():
    data, marks = ROWS[["y", "b", "a"]], sparse.csr_array(DO[["y", "b", "a"]].to_numpy())
    assert_array_equal(NET.align(data, marks)[1], DO)
    fit = gd.sample_structure(data, marks, nodes=sorted(NODES), using="rows", draws=2, **QUIET)
    assert_same(cells(fit.edge_probability), cells(graphs().edge_probability))


def test_vectors_whose_rows_are_in_different_orders_are_refused():
    kind, line = (FREE[name].to_xarray() for name in ("kind", "line"))
    with pytest.raises(gd.DataError, match="never aligned"):
        gd.Sequences(kind, line[::-1])
    with pytest.raises(gd.DataError, match="never aligned"):
        gd.Statistics({"kind": kind, "line": line[::-1]}, "pairs")


def test_arviz_finds_no_pointwise_likelihood_where_there_is_none():
    few = {"draws": 20, **ROLES, **SEED}
    with warnings.catch_warnings(action="ignore", category=gd.ReliabilityWarning):  # few draws
        screen = gd.sample_structure(ROWS, DO, using="responses", draws=8, tune=8, **QUIET)
        parts = gd.pid_posterior(FREE, **few), gd.pid_difference(FREE, condition="line", **few)
    for idata in (DRAWS, graphs().idata, screen.idata, *parts):
        with pytest.raises(TypeError, match="log likelihood not found"):
            az.loo(idata)


#: The types of arguments that hold no labelled values: settings, names, and this library's objects.
UNLABELLED = {
    *("None", "bool", "int", "float", "str", "Hashable", "Sequence", "tuple", "RandomSeed", "Axes"),
    *("LabelsLike", "DependencyLattice", "SequenceEstimate", "SequenceVariability"),
}
LEFT_OUT = {
    # Results, which users do not build.
    *("DependencyLattice", "DesignAllocation", "MinInfoFit", "MinInfoJoint", "NetworkFit"),
    *("PIDTest", "SequenceEstimate", "SequenceVariability"),
    # The order of edges is the user's declared one, and codes have no labels.
    *("Network", "Sequences.decode"),
}
#: What only PyMC calls.
HOOKS = re.compile(r"ExchangeStep|.*\.(rv_type|rv_op|support_point)")


def test_no_function_that_takes_labelled_input_is_left_out():
    public = {
        name: getattr(gd, name) for name in gd.__all__ if not re.search("Error|Warning", name)
    }
    for name, kind in [*public.items()]:
        members = vars(kind) if inspect.isclass(kind) else ()
        public |= {f"{name}.{k}": getattr(kind, k) for k in members if not k.startswith("_")}

    def takes_labels(function):
        arguments = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
        types = " ".join(inspect.formatannotation(p.annotation) for p in arguments)
        return not set(re.findall(r"\w+\b(?!\.)", types)) <= UNLABELLED

    needed = {
        k for k, f in public.items() if callable(f) and not HOOKS.match(k) and takes_labels(f)
    }
    assert needed - LEFT_OUT == set(CASES)
