"""Designs for links, for weights that vary by group, and for counts."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pm_gaussdep as gd
from tests.network import general

CHAIN = gd.Network([("drug", "a"), ("a", "b")], inputs="drug")
DOSES = [({}, 20), ({"drug": 1.0}, 20)]


def by_group(values, kind):
    return xr.DataArray(values, {"group": ["wt", "ko"]}, ("group", kind))


LINES = gd.SEM(
    CHAIN, by_group([[1.0, 0], [2, 1]], "node"), by_group([[1.0, 0.5], [2, -1]], "edge"), 1
)


@pytest.mark.slow
def test_a_link_against_simulated_experiments():
    net = gd.Network([("a", "b")], links=[("a", "b")])
    sem, repeats = gd.SEM(net, 2, 0.8, 1, correlations=0.5), 60
    assert gd.fewest_knockouts(net) == [{"a": 0.0}]
    design = gd.optimize_design(sem, [{}, {"a": 0.0}, {"b": 0.0}], 400).design
    fits = [
        gd.fit_network(net, *sem.simulate(design, seed)).to_dataframe() for seed in range(repeats)
    ]
    errors = sem.standard_errors(design)
    spread = np.std([fit.loc[errors.index, "estimate"] for fit in fits], axis=0)
    assert errors.index[-1] == "a <-> b"
    assert_allclose(spread, errors, rtol=3.5 / np.sqrt(2 * repeats))


def test_groups_share_what_does_not_vary():
    design = [*DOSES, (gd.Setup({"a": 0.0}, group="ko"), 10)]
    own = [
        general.profiled(general.fisher(LINES.sel(group=name), rows), 2)
        for name, rows in (("wt", DOSES), ("ko", design))
    ]
    right = np.zeros((6, 6))
    for matrix, slots in zip(own, ([0, 1, 4, 5], [2, 3, 4, 5]), strict=True):
        right[np.ix_(slots, slots)] += matrix
    found = LINES.fisher_information(design)
    assert list(found.index[[1, 3, 5]]) == ["a -> b in wt", "a -> b in ko", "sigma[b]"]
    assert_allclose(found, right, atol=1e-6)


def test_a_difference_between_groups_as_a_target():
    def difference(sem):
        effect = sem.total_effects().sel(node="a", node_aux="b")
        return effect.sel(group="ko") - effect.sel(group="wt")

    variances = LINES.standard_errors(DOSES)[["a -> b in wt", "a -> b in ko"]] ** 2
    assert_allclose(gd.score_designs(LINES, [DOSES], target=difference), 1 / variances.sum())
    for chosen in ({"target": ("a", "b")}, {"parameters": [("a", "b")], "criterion": "A"}):
        assert_allclose(gd.score_designs(LINES, [DOSES], **chosen), 1 / variances.mean())


def test_a_budget_goes_to_the_group_that_lacks_rows():
    tables = [
        LINES.sel(group=k).simulate([(do, n) for do, _ in DOSES], 1)[0]
        for k, n in (("wt", 200), ("ko", 5))
    ]
    data = pd.concat(tables, keys=["wt", "ko"], names=["line"]).reset_index("line")
    options = pd.DataFrame({"drug": [0, 1, 0, 1], "group": ["wt", "wt", "ko", "ko"]})
    plan = gd.least_budget(LINES, options, 0.25, given=gd.design_of(data, groups="line"))
    assert plan.replicates.tolist() == [0, 0, 27, 27]  # 4 / (27 + 27 + 10) = 0.25²
    assert plan.plan["group"].tolist() == ["ko", "ko"]
    with pytest.raises(gd.ModelError, match="which rows are in which"):
        LINES.standard_errors(gd.design_of(data))
    with pytest.raises(gd.ModelError, match="'wt', 'ko'"):
        LINES.standard_errors([(gd.Setup(group="KO"), 5)])
    with pytest.raises(gd.ModelError, match="group='wt', but here no weight"):
        gd.optimize_design(LINES.sel(group="ko"), options, 20)


def counted(depth, rows):
    readings = gd.Readings(counts=True, depth=depth)
    return [(gd.Setup(do, readings=readings), rows) for do, _ in DOSES]


def test_a_design_records_the_depth_of_its_counts():
    sem, design = gd.SEM(CHAIN, 0, [0.5, 0.8], 0.4), counted(3, 20)
    data = sem.simulate(design, 1)[0].assign(total=[2, 4] * 20)
    done = gd.design_of(data, readings=gd.Readings(counts=True, depth="total"))
    assert (data["a"] % 1 == 0).all()
    assert_allclose(sem.standard_errors(done), sem.standard_errors(design))


def test_deep_counts_of_narrow_levels_are_measurements():
    sem = gd.SEM(CHAIN, 0, [0.5, 0.8], 0.01)
    assert_allclose(sem.standard_errors(counted(1e9, 20)), sem.standard_errors(DOSES), rtol=1e-3)


@pytest.mark.slow
def test_counts_against_simulated_experiments():
    sem, repeats, design = gd.SEM(CHAIN, 0, [0.5, 0.8], 0.4), 60, counted(3, 1000)
    readings = design[0][0].readings
    tables = [sem.simulate(design, seed)[0] for seed in range(repeats)]
    spread = np.std([gd.fit_network(CHAIN, t, readings=readings).weights for t in tables], axis=0)
    errors = sem.standard_errors(design)
    assert_allclose(spread, errors[:2], rtol=3.5 / np.sqrt(2 * repeats))


@pytest.mark.parametrize(("level", "best"), [(-3.0, 100), (3.0, 1)])
def test_rare_genes_need_depth_and_common_ones_cells(level, best):
    options = pd.DataFrame({"depth": [1, 100], "price": [1 + 0.1 * 1, 1 + 0.1 * 100]})
    sem = gd.SEM(gd.Network([("a", "b")]), [level, level / 2], 0.5, 0.5)
    plan = gd.optimize_design(sem, options, 1100, "price", parameters="weights").plan
    assert plan.set_index("depth")["cost"].idxmax() == best


def test_tracks_of_an_autoregression():
    net = gd.Network([("a[t-1]", "a"), ("drug", "a")], inputs="drug", lags=1)
    sem, given = gd.SEM(net, 1, [[0.6, 0.0], [-0.3, 0.0], [1.1, 0.0]], 2), [({"drug": 1.0}, 11)]
    with pytest.warns(gd.ReliabilityWarning, match="1 of 3 draws"):
        scores = gd.score_designs(sem, [[({}, 21)] * 2], given, parameters=[("a[t-1]", "a")])
    assert_allclose(scores[:, 0], [50 / (1 - 0.6**2), 50 / (1 - 0.3**2), np.nan])
    options = pd.DataFrame({"replicates": [2, 6], "price": [2, 6]})
    one = gd.SEM(net, 1, [0.6, 0.0], 2)
    plan = gd.optimize_design(one, options, 18, "price", given, parameters=[("a[t-1]", "a")])
    assert plan.design == [({}, 6)] * 3
    data = pd.DataFrame({"a": np.arange(18.0) % 5, "drug": 0.0, "trial": np.arange(18) // 6})
    done = gd.design_of(data, tracks="trial")
    assert_allclose(one.standard_errors(done + given), one.standard_errors(plan.design + given))
    assert list(gd.candidate_designs(net)) == ["observe", "a=0", "drug=1"]


@pytest.mark.parametrize("name", ["depth", "group", "replicates"])
def test_an_input_may_have_the_name_of_an_option(name):
    sem = gd.SEM(gd.Network([(name, "y")], inputs=name), 0, 1, 1)
    best = gd.optimize_design(sem, pd.DataFrame({name: [1.0, 2.0, 3.0]}), 8)
    assert best.design == [({name: 1.0}, 4), ({name: 3.0}, 4)]


def test_groups_against_simulated_experiments():
    repeats, errors = 80, LINES.standard_errors([(do, 100) for do, _ in DOSES])
    for name in ("wt", "ko"):
        tables = (
            LINES.sel(group=name).simulate([(do, 100) for do, _ in DOSES], k)[0]
            for k in range(repeats)
        )
        spread = np.std([gd.fit_network(CHAIN, table).weights for table in tables], axis=0)
        assert_allclose(spread, errors.filter(like=f"in {name}"), rtol=3.5 / np.sqrt(2 * repeats))


def test_a_track_against_simulated_experiments():
    net = gd.Network([("a[t-1]", "a"), ("a[t-1]", "b"), ("b[t-1]", "b")], lags=1)
    sem, design, repeats = gd.SEM(net, 1, [0.6, 0.5, -0.3], 1), [({}, 300)], 80
    fits = [gd.fit_network(net, sem.simulate(design, k)[0]).weights for k in range(repeats)]
    assert_allclose(
        np.std(fits, axis=0), sem.standard_errors(design)[:3], rtol=3.5 / np.sqrt(2 * repeats)
    )


@pytest.mark.parametrize(("sigma", "depth"), [(0.8, 20), (1.2, 3)])
def test_counts_of_wide_levels_against_the_curvature_of_their_likelihood(sigma, depth):
    design = counted(depth, 1000)
    data = gd.SEM(CHAIN, 0, [0.7, 0.6], sigma).simulate(design, 1)[0]
    fit = gd.fit_network(CHAIN, data, readings=design[0][0].readings)
    errors = fit.sem.standard_errors(design)
    assert_allclose(errors, fit.to_dataframe().loc[errors.index].iloc[:, 1], rtol=0.1)
