"""Budgets, against enumeration and the optima in the literature."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose

import pm_gaussdep as gd
from pm_gaussdep.design import search
from pm_gaussdep.design.objective import read_objective
from pm_gaussdep.network.conditions import read_design
from tests.design.textbook import MAXIMAL_DETERMINANTS, factorial, regression, surface
from tests.network.general import PATHWAY, rich_design
from tests.network.reference import TOY
from tests.network.simulators import random_sem

SLOPE = gd.SEM(gd.Network([("a", "b")]), intercepts=3, weights=1, sigma=1)


def problem(seed, draws=3):
    rng, truth = np.random.default_rng(seed), random_sem(4, 4, seed)
    weights = rng.normal(truth.weights, 0.2, (draws, 4))
    sem = gd.SEM(truth.net, truth.intercepts, weights, truth.sigma)
    options = {"criterion": "DAE"[seed % 3], "intercepts": ["shared", "per_condition"][seed % 2]}
    conditions = [{}, *({node: 0.0} for node in sem.nodes)]
    return sem, conditions, rng.choice([1, 1.5, 2, 3], 5), {"given": [({}, 3)], **options}


@pytest.mark.parametrize("seed", range(6))
def test_against_scoring_every_allocation(seed):
    sem, conditions, costs, options = problem(seed)
    counts = itertools.product(*(range(int(12 // cost) + 1) for cost in costs))
    designs = [list(zip(conditions, n, strict=True)) for n in counts if 9 <= costs @ n <= 12]
    with warnings.catch_warnings(action="ignore", category=gd.IdentifiabilityWarning):
        best = gd.score_designs(sem, designs, **options).mean("batch_0").max().item()
    found = gd.optimize_design(sem, conditions, 12, costs, **options)
    assert found.cost <= 12
    assert found.score == pytest.approx(best)
    assert found.score == pytest.approx(gd.score_designs(sem, [found.design], **options).mean())
    assert found.efficiency <= 1


@pytest.mark.parametrize("criterion", ["D", "A", "E", "target"])
@pytest.mark.parametrize(("sem", "plates"), [(TOY, 1), (TOY, 2), (PATHWAY, 1), (PATHWAY, 2)])
def test_the_table_gives_the_scores_and_their_slopes(sem, plates, criterion):
    design, target = rich_design(sem), sem.net.edges[1] if criterion == "target" else None
    options = {"criterion": "D" if target else criterion, "target": target}
    objective = read_objective(sem, options["criterion"], None, [target], "shared", None)
    designs = [[], *(read_design(objective.graph, [(do, 1)]) for do, _ in single_rows(design))]
    space = search.Allocations(objective, designs, plates > 1, None)
    amounts = np.random.default_rng(1).integers(2, 9, (plates, len(designs) - 1)).astype(float)
    spelled = [
        (gd.Setup(do, batch=plate if plates > 1 else None), int(rows))
        for plate, own in enumerate(amounts)
        for (do, _), rows in zip(single_rows(design), own, strict=True)
    ]
    assert_allclose(
        space.scores(amounts[None])[0], gd.score_designs(sem, [spelled], **options), 1e-6
    )
    step, most = np.random.default_rng(2).normal(0, 1e-4, amounts.shape), np.ones(len(designs) - 1)
    up, down = (space.slopes(amounts + sign * step, most, False)[0] for sign in (1, -1))
    assert_allclose((space.slopes(amounts, most, False)[1] * step).sum(), (up - down) / 2, 1e-4)


def single_rows(design):
    return [
        ({k: float(np.ravel(v)[at]) for k, v in do.items()}, 1)
        for do, _ in design
        for at in (0, -1)
    ]


@pytest.mark.parametrize(("factors", "runs"), [(5, 8), (7, 8), (5, 6), (11, 12)])
def test_two_level_factorials_reach_the_largest_determinant(factors, runs):
    table = factorial(factors)
    plan = gd.optimize_design(regression(table), table, runs).replicates
    matrix = np.column_stack([np.ones(runs), table.to_numpy().repeat(plan, axis=0)])
    best = runs ** (factors + 1) if runs % 4 == 0 else MAXIMAL_DETERMINANTS[runs] ** 2
    assert np.linalg.det(matrix.T @ matrix) == pytest.approx(best)


def test_a_quadratic_surface_has_the_weights_of_kiefer():
    table = surface(2, 5)
    found = gd.optimize_design(regression(table), table, 10_000, parameters="weights")
    shares = (found.relaxed / 10_000).groupby(table["x0*x0"] + table["x1*x1"]).sum()
    assert_allclose(shares[[2, 1, 0]], [0.583, 0.321, 0.096], atol=0.005)
    assert found.efficiency > 0.9999


def test_the_relaxed_optimum_of_one_slope():
    # The information is (N - 1)/N · n + 9 n (N - n)/N for n observed rows; n = 5/9 N at large N.
    found = gd.optimize_design(SLOPE, [{}, {"a": 0.0}], 90_000, target=("a", "b"))
    assert_allclose(found.relaxed, [50_000, 40_000], rtol=1e-3)
    assert 0.9999 < found.efficiency <= 1


def test_a_larger_budget_scores_no_lower():
    sem, conditions, costs, options = problem(0, draws=1)
    budgets = np.arange(4, 12, 0.5)
    scores = [gd.optimize_design(sem, conditions, b, costs, **options).score for b in budgets]
    assert (np.diff(scores) > -1e-9).all()


def test_many_conditions_beat_even_and_single_ones():
    sem, given = random_sem(10, 15, 1), [({}, 20)]
    candidates = gd.candidate_designs(sem.net, 2, max_targets=2)
    found = gd.optimize_design(sem, candidates, len(candidates), given=given)
    others = [[(d[0][0], 2 * len(candidates))] for d in candidates.values()]
    others.append([design[0] for design in candidates.values()])
    assert found.score > gd.score_designs(sem, others, given).max()
    assert sum(rows for _, rows in found.design) == 2 * len(candidates)
    assert 0.99 < found.efficiency <= 1


def test_the_workers_change_nothing(monkeypatch):
    sem, conditions, costs, options = problem(0)
    alone = gd.optimize_design(sem, conditions, 12, costs, **options)
    monkeypatch.setattr(search, "_DRAWS_PER_TASK", 1)
    with parallel_config(backend="threading"):
        shared = gd.optimize_design(sem, conditions, 12, costs, n_jobs=2, **options)
    pd.testing.assert_frame_equal(shared.to_dataframe(), alone.to_dataframe())


def test_a_table_a_grid_and_tuples_name_the_same_conditions():
    table = pd.DataFrame(itertools.product([-1.0, 0.0, 1.0], repeat=2), columns=["heat", "salt"])
    sem, corners = regression(table), [2, 0, 2, 0, 0, 0, 2, 0, 2]
    tuples = {tuple(row.values()): row for row in table.to_dict("records")}
    grid = gd.candidate_designs(sem.net, grid={"heat": [-1, 0, 1], "salt": [-1, 0, 1]})
    for conditions in (table, tuples, grid):
        assert gd.optimize_design(sem, conditions, 8).replicates.tolist() == corners
    assert gd.rank_designs(sem, tuples, [(tuples[k], 1) for k in list(tuples)[:8]]).index[0] == (
        1,
        1,
    )
    priced = gd.optimize_design(sem, table.assign(price=2.0, replicates=3), 8, "price")
    assert priced.plan.to_dict("list") == {
        "heat": [-1, -1, 1, 1],
        "salt": [-1, 1, -1, 1],
        "replicates": [1] * 4,
        "cost": [2] * 4,
    }
    assert [rows for _, rows in priced.design] == [3] * 4


def test_blocks_are_orthogonal_to_the_factors():
    table = factorial(4)
    found = gd.optimize_design(regression(table), table, 12, block_size=4, parameters="weights")
    assert found.plan.groupby("block")["replicates"].sum().tolist() == [4, 4, 4]
    assert_allclose(regression(table).standard_errors(found.design)[:4], 12**-0.5)


def test_blocks_of_two_compare_every_pair_of_treatments():
    table = pd.DataFrame(np.eye(4)[:, 1:], columns=list("bcd"))
    plan = gd.optimize_design(regression(table), table, 12, block_size=2).plan
    pairs = sorted(tuple(block.index) for _, block in plan.groupby("block"))
    assert pairs == list(itertools.combinations(range(4), 2))


def test_the_least_budget_of_a_two_sample_comparison():
    sigma = np.linspace(1, 2, 11)[:, None]
    sem = gd.SEM(gd.Network([("drug", "y")], inputs="drug"), 0, 1, sigma)
    doses = {"none": {}, "full": {"drug": 1.0}}
    found = gd.least_budget(sem, doses, 0.5, prob=0.8)  # 9 of 11 draws, up to a sigma of 1.8
    assert (found.cost, found.prob) == (np.ceil(4 * 1.8**2 / 0.5**2), 9 / 11)
    assert gd.least_budget(sem, doses, 0.5, given=found.design, prob=0.8).design == []


@pytest.mark.parametrize("chosen", [{}, {"target": [(1, 3), (2, 3)]}])
def test_no_smaller_budget_reaches_the_error(chosen):
    conditions = [{}, {1: 0.0}, {2: 0.0}]
    found = gd.least_budget(TOY, conditions, 0.45, **chosen)

    def worst(designs):
        each = [{"target": t} for t in chosen.get("target", [])]
        each = each or [{"parameters": [edge]} for edge in TOY.net.edges]
        with warnings.catch_warnings(action="ignore", category=gd.IdentifiabilityWarning):
            return np.min([gd.score_designs(TOY, designs, **own) for own in each], axis=0)

    rows = int(found.cost) - 1
    splits = [(a, b, rows - a - b) for a in range(rows + 1) for b in range(rows + 1 - a)]
    assert worst([found.design]) >= 0.45**-2
    assert worst([list(zip(conditions, n, strict=True)) for n in splits]).max() < 0.45**-2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gd.least_budget(TOY, [{}], 0), "standard_error must be"),
        (lambda: gd.least_budget(TOY, [{}], 0.1, prob=90), "prob must be"),
        (lambda: gd.least_budget(TOY, [{}], 1e-9), "larger standard_error"),
        (lambda: gd.least_budget(TOY, [{3: 0.0}], 0.1), "However.*cannot identify '1 -> 3'"),
        (lambda: gd.optimize_design(TOY, [{}], 9, "cost"), "as a table"),
        (lambda: gd.optimize_design(TOY, {1: [0.0, 1.0]}, 9), "grid="),
        (lambda: gd.optimize_design(TOY, pd.DataFrame({"x": [1.0]}), 9), "Unknown.*'x'"),
        (lambda: gd.optimize_design(TOY, [[({}, 5)]], 9, block_size=4), "more rows than a block"),
        (lambda: gd.optimize_design(TOY, [{}], 10**6, block_size=4), "Too many blocks"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(gd.GaussdepError, match=message):
        call()
