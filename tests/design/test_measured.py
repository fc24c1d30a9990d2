"""A design holds what was really measured: batches, missing cells, doses and their range."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pm_gaussdep as gd
from tests.design.textbook import regression
from tests.network import general, reference
from tests.network.general import PATHWAY, rich_design
from tests.network.reference import TOY, models, random_design


@given(models(), st.integers(0, 999))
def test_batches_of_a_plain_network(sem, seed):
    entries = [({}, 9), *random_design(sem, seed, 5)]
    labels = np.random.default_rng(seed).choice([None, 0, "b"], len(entries))
    design = [(gd.Setup(do, batch=k), rows) for (do, rows), k in zip(entries, labels, strict=True)]
    assert_allclose(sem.fisher_information(design), reference.fisher(sem, design), atol=1e-7)


def test_batches_of_a_pathway_add_their_profiled_informations():
    design = [
        (do, 1000 * rows) for do, rows in rich_design(PATHWAY) if not any(map(np.ndim, do.values()))
    ]
    design += [({"EGF": 1.0}, 5000), ({"MEKi": 1.0}, 5000), ({}, 900), ({}, 700)]
    halves = design[::2], design[1::2]
    batched = [(gd.Setup(do, batch=k), rows) for k in (0, 1) for do, rows in halves[k]]
    right = sum(general.profiled(general.fisher(PATHWAY, half), 4) for half in halves)
    scale = np.abs(right).max()  # a batch also spends one row
    assert_allclose(PATHWAY.fisher_information(batched) / scale, right / scale, atol=2e-4)


@pytest.mark.parametrize("with_net", [False, True])
def test_gaps_plates_and_doses_give_the_errors_of_least_squares(with_net):
    rng = np.random.default_rng(1)
    doses = pd.DataFrame(rng.integers(0, 3, (40, 2)), columns=["u", "v"])
    sem, plate = regression(doses), rng.integers(0, 4, 40)
    data = doses.assign(y=np.where(rng.random(40) < 0.3, np.nan, 1.0), plate=plate)
    done = gd.design_of(data, groups="plate", net=sem.net if with_net else None)
    matrix = np.column_stack([doses, np.eye(4)[plate]])[data["y"].notna()]
    right = np.sqrt(np.diag(np.linalg.inv(matrix.T @ matrix))[:2])
    assert_allclose(sem.standard_errors(done)[:2], right)
    twice = [(do, 2 * rows) for do, rows in gd.design_of(data, groups="plate")]
    assert_allclose(sem.standard_errors(twice)[:2], right / np.sqrt(2))


def test_a_missing_parent_in_a_plain_network():
    data, do = TOY.simulate([({}, 30)], random_seed=1)
    data.loc[20:, 2] = np.nan
    right = general.fisher(TOY, [({}, 20)]) + general.fisher(TOY, [({}, 10)], missing=[2])
    found = TOY.fisher_information(gd.design_of(data, do))
    assert_allclose(found, general.profiled(right, 3), atol=1e-5)
    assert repr(gd.design_of(data, net=TOY.net)) == "[({}, 20), (Setup({}, missing=[2]), 10)]"


def test_a_design_outlives_its_data_and_can_be_pickled():
    data, do = PATHWAY.simulate(rich_design(PATHWAY), random_seed=1)
    done, right = gd.design_of(data, do), PATHWAY.standard_errors(rich_design(PATHWAY))
    data["EGF"] = 0.0
    assert_allclose(PATHWAY.standard_errors(pickle.loads(pickle.dumps(done))), right)


def test_new_runs_are_a_new_batch():
    sem = regression(pd.DataFrame(columns=["u"]))
    done = gd.design_of({"u": [0, 1] * 4, "y": np.arange(8.0), "day": [1] * 8}, groups="day")
    candidates = {"alone": [({"u": 9.0}, 2)], "paired": [({"u": 1.0}, 1), ({}, 1)]}
    assert_allclose(gd.score_designs(sem, candidates, done, parameters="weights"), [2, 2.5])


def test_levels_come_from_the_data_and_others_are_marked():
    sem = gd.SEM(gd.Network([("drug", "a"), ("a", "b")], inputs="drug"), -5, 1, 0.5)
    data, _do = sem.simulate([({}, 20), ({"drug": 2.0}, 20)], random_seed=1)
    inside = gd.candidate_designs(sem.net, 5, data=data)
    assert [design[0][0] for design in inside.values()] == [
        {},
        {"a": data["a"].min()},
        {"b": data["b"].min()},
        {"drug": 2.0},
    ]
    candidates, done = inside | {"zero": [({"a": 0.0}, 5)], "more": {"drug": 3}}, gd.design_of(data)
    with pm.Model():
        gd.DesignScore("score", sem, candidates, done)
        idata = pm.sample_prior_predictive(2, compile_kwargs={"mode": "FAST_COMPILE"})
    idata["posterior"] = idata["prior"]
    for ranking in (gd.rank_designs(sem, candidates, done), gd.rank_designs(idata)):
        assert sorted(ranking.index[ranking["extrapolates"]]) == ["more", "zero"]
    assert "Beyond" in gd.plot_design_ranking(ranking).get_legend().get_texts()[0].get_text()
