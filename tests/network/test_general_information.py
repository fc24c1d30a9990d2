import warnings

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pm_gaussdep as gd
from pm_gaussdep.network.conditions import read_design
from pm_gaussdep.network.identifiability import never_identified, not_identified
from pm_gaussdep.network.network import graph_of
from pm_gaussdep.network.sem import parameters_of
from tests.network import general
from tests.network.general import PATHWAY, general_models, rich_design
from tests.network.reference import models

LOOP = gd.SEM(gd.Network([("a", "b"), ("b", "a")], feedback=True), 1, [0.5, -0.8], 1)
CONFOUNDED = gd.SEM(gd.Network([("a", "b"), ("h", "a"), ("h", "b")], hidden="h"), 1, 0.8, 1)
DESIGN = rich_design(PATHWAY)


@settings(max_examples=15)
@given(general_models(links=2), st.sampled_from(["shared", "per_condition"]))
def test_information_matches_finite_differences(sem, intercepts):
    if graph_of(sem.net).is_plain and not sem.measurement_sigma.any():
        return
    design, graph = rich_design(sem), graph_of(sem.net)
    whole = general.fisher(sem, design, intercepts == "per_condition")
    expected = general.profiled(whole, len(sem.nodes))
    with warnings.catch_warnings(action="ignore", category=gd.IdentifiabilityWarning):
        found = sem.fisher_information(design, intercepts=intercepts)
        errors = sem.standard_errors(design, intercepts=intercepts).to_numpy()
    assert_allclose(found, expected, atol=1e-6)
    values, vectors = np.linalg.eigh(found)
    lost = np.linalg.norm(vectors[:, values < 1e-11], axis=1) > 1e-5
    assert np.isinf(errors).tolist() == lost.tolist() == never_identified(graph).tolist()
    bound = np.diag(np.linalg.pinv(found, rtol=1e-13))
    assert_allclose(errors[~lost] ** 2, bound[~lost], rtol=1e-5)


def test_missing_cells():
    design = [*DESIGN, ({"EGF": 1.0}, 7)]
    unread = [*DESIGN, (gd.Setup({"EGF": 1.0}, missing="MEK"), 7)]
    last = general.fisher(PATHWAY, design[-1:], missing=["MEK"])
    right = general.profiled(general.fisher(PATHWAY, DESIGN) + last, 4)
    assert_allclose(PATHWAY.fisher_information(unread), right, atol=1e-6)


@given(models())
def test_the_general_code_is_the_plain_code_but_for_its_small_sample_terms(sem):
    noisy, rows = gd.SEM(sem.net, *parameters_of(sem)[:3], measurement_sigma=1e-9), 10**9
    design = [({}, rows), ({sem.nodes[0]: 1.0}, rows), (dict.fromkeys(sem.nodes[:2], 0.0), rows)]
    for intercepts in ("shared", "per_condition"):
        found, plain = (m.fisher_information(design, intercepts=intercepts) for m in (noisy, sem))
        assert_allclose(found / rows, plain / rows, rtol=1e-7, atol=1e-9)


def test_units_and_large_means_do_not_matter():
    graph, scale = graph_of(PATHWAY.net), np.array([1e-6, 1e5, 1, 1e3, 1e-9, 1e4, 1])
    ratio, units = (
        scale[graph.children] / scale[graph.parents],
        dict(zip(graph.variables, scale, strict=True)),
    )
    own = [PATHWAY.intercepts, PATHWAY.sigma, PATHWAY.measurement_sigma] * scale[:4]
    scaled = gd.SEM(PATHWAY.net, own[0], PATHWAY.weights * ratio, *own[1:])
    design = [({k: v * units[k] for k, v in do.items()}, rows) for do, rows in DESIGN]
    expected = PATHWAY.standard_errors(DESIGN)
    assert_allclose(scaled.standard_errors(design) / [*ratio, *scale[:4]], expected)
    near, far = (
        gd.SEM(gd.Network([("u", "a"), ("a", "b")], inputs="u"), m, 1, 1) for m in (0, 1e8)
    )
    doses = [({"u": np.array([0.0, 1, 2])}, 3)]
    assert_allclose(far.standard_errors(doses), near.standard_errors(doses), rtol=1e-6)


def test_batches_and_tensors_agree_with_single_models():
    weights = np.outer([0.5, 1.0], PATHWAY.weights)

    def both(weights):
        sem = gd.SEM(PATHWAY.net, 1, weights, 0.5, 0.2)
        return [sem.standard_errors(DESIGN), sem.fisher_information(DESIGN)]

    symbol = pt.dmatrix()
    for found in (
        pytensor.function([symbol], both(symbol), "FAST_COMPILE")(weights),
        both(weights),
    ):
        for many, one in zip(found, both(weights[1]), strict=True):
            assert_allclose(many[1], one)


def test_a_weight_keeps_its_error_when_a_hidden_cause_is_not_identified():
    message = r"No knock-out would identify them"
    with pytest.warns(gd.IdentifiabilityWarning, match=message):
        errors = CONFOUNDED.standard_errors([({"a": 0.0}, 50), ({"a": 2.0}, 50), ({"b": 0.0}, 9)])
    assert errors["a -> b"] == pytest.approx(np.sqrt(1.64 / 100))  # a regression on the set values
    assert np.isinf(errors.iloc[1:]).all()


@pytest.mark.parametrize(
    ("sem", "design", "message"),
    [
        (LOOP, [({}, 50)], r"'b -> a', 'sigma\[a\]', 'sigma\[b\]'. Adding a knock-out of '[ab]' w"),
        (LOOP, [({"a": 0.0}, 50)], "Adding rows with no intervention would identify them"),
        (CONFOUNDED, [({}, 50)], "knock-out of 'a' would identify 'a -> b'. No knock-out would"),
        (PATHWAY, [d for d in DESIGN if "MEKi" not in d[0]], "'MEKi -> ERK'. .*doses of 'MEKi'"),
        (gd.SEM(gd.Network([("a", "b")]), 0, 1, 1, 0.1), [({}, 1)], "More rows of the same"),
    ],
)
def test_the_warning_says_what_would_identify_the_parameters(sem, design, message):
    with pytest.warns(gd.IdentifiabilityWarning, match=message):
        assert np.isinf(sem.standard_errors(design)).any()


@given(general_models())
def test_the_knock_outs_named_do_identify_the_parameters(sem):
    graph, design = graph_of(sem.net), [({}, 9)]
    with warnings.catch_warnings(record=True, action="always") as seen:
        sem.standard_errors(design)
    advice = "".join(str(w.message) for w in seen).partition("Adding")[2].partition(" would")[0]
    design += [({label: 1.0 * (label[0] == "u")}, 9) for label in graph.columns if label in advice]
    lost = not_identified(sem._graph, read_design(graph, design))
    assert lost.tolist() == never_identified(graph).tolist()


def test_a_weight_of_zero_can_leave_others_open():
    net = gd.Network([("u", "a"), *CONFOUNDED.net.edges, ("h", "c")], inputs="u", hidden="h")
    with pytest.warns(gd.IdentifiabilityWarning, match="'h -> a'.*at the values of 1 of the 2"):
        gd.SEM(net, 1, [[1, 1, 1, 1, 0], [1] * 5], 1).standard_errors([({}, 9), ({"u": 1}, 9)])


def test_no_equilibrium_and_the_limit():
    design = [({}, 9), ({"a": 0.0}, 9)]
    with pytest.warns(gd.ReliabilityWarning, match="1 of 2 draws"):
        errors = gd.SEM(LOOP.net, 1, [[2, 2], [2, -2]], 1).standard_errors(design)
    assert np.isnan(errors).all("parameter").values.tolist() == [True, False]
    with pytest.raises(gd.ModelError, match="no equilibrium"):
        gd.SEM(LOOP.net, 1, 2, 1).fisher_information(design)
    wide = gd.Network([(k, k + step) for k in range(800) for step in (1, 2)])
    with pytest.raises(gd.LimitError, match="3,000"):
        gd.SEM(wide, 0, 0, 1, 0.1).standard_errors([({}, 9)])


@pytest.mark.parametrize("dose", [1e-9, 1.0, 1e9])
def test_the_advice_does_not_depend_on_the_units_of_a_dose(dose):
    edges = [("drug", "a"), ("a", "b"), ("b", "a"), ("h", "a"), ("h", "b")]
    net = gd.Network(edges, feedback=True, inputs="drug", hidden="h")
    sem = gd.SEM(net, 1, [1 / dose, 0.5, -0.4, 0.6, 0.3], 1)
    with pytest.warns(gd.IdentifiabilityWarning, match="Adding a knock-out of 'b' would identify"):
        sem.standard_errors([({}, 20), ({"drug": dose}, 20)])
