import itertools

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from pymc.model.transform.optimization import freeze_dims_and_data
from scipy import stats
from scipy.special import gammaln

import pm_gaussdep as gd
from tests.mininfo.exact import all_sums, enumerated_loglik, two_by_two, two_by_two_loglik

FAST = {"mode": "FAST_COMPILE"}
CELLS = (60, 40, 35, 65)
SMALL = pd.DataFrame({"x": [0.3, -1.2, 0.8, 2.0], "y": [1, 0, 3, 2], "z": [0.5, -0.7, 0.1, 1.4]})
SMALL_TERMS = [("x", "y"), ("x", "y", "z")]


def logp(theta, statistics, value):
    return pm.logp(gd.MinInfo.dist(theta, statistics), value).eval(**FAST)


def test_small_tables_are_exact_and_sum_to_one():
    statistics, theta = gd.Statistics(SMALL, SMALL_TERMS), np.array([0.7, -0.4])
    sums = all_sums(SMALL.to_numpy().T, lambda x, y, z: [x * y, x * y * z])
    expected = enumerated_loglik(sums, theta) - 3 * gammaln(5)
    assert logp(theta, statistics, statistics.encode()) == pytest.approx(expected)
    orders = [list(order) for order in itertools.permutations(range(4))]
    x, y, z = statistics.encode().T
    tables = np.array([np.column_stack([x, y[a], z[b]]) for a in orders for b in orders])
    assert 24 * np.exp(logp(theta, statistics, tables)).sum() == pytest.approx(1)


def test_the_table_of_psi_and_its_derivatives_against_the_exact_likelihood():
    statistics, theta = gd.Statistics(two_by_two(*CELLS), "pairs"), pt.dvector()
    value = pm.logp(gd.MinInfo.dist(theta, statistics), statistics.encode())
    slope = pytensor.grad(value, theta)
    function = pytensor.function([theta], [value, slope, pytensor.grad(slope[0], theta)], **FAST)
    assert function([0.0])[0] == -2 * gammaln(201)
    for at in (0.4, 1.0, 1.8):
        found, gradient, hessian = function([at])
        exact = stats.nchypergeom_fisher(200, 100, 95, np.exp(at))
        # About 2,000 draws span the 3.5 standard errors from 0; 10,000 lie near the data.
        assert found + 2 * gammaln(201) == pytest.approx(two_by_two_loglik(CELLS, at), abs=0.2)
        assert gradient == pytest.approx(60 - exact.mean(), abs=0.06 * exact.std())
        assert hessian == pytest.approx(-exact.var(), rel=0.08)
        difference = function([at + 1e-5])[0] - function([at - 1e-5])[0]
        assert difference / 2e-5 == pytest.approx(gradient.item(), abs=1e-5)
    with pytest.raises(gd.ModelError, match="ExchangeStep"):
        logp([-4.0], statistics, statistics.encode())


def test_other_data_are_never_scored_with_this_table():
    statistics, other = gd.Statistics(SMALL, SMALL_TERMS), SMALL.assign(x=SMALL.x * 2)
    with pytest.raises(gd.DataError, match="not a rearrangement"):
        logp([1.0, 0.5], statistics, statistics.encode(other))
    with pm.Model() as model:
        data = pm.Data("data", statistics.encode())
        first = gd.MinInfo("first", [1.0, 0.5], statistics, observed=data)
        second = gd.MinInfo("second", [0.5, 0.25], statistics, observed=other.iloc[:, ::-1])
        with pytest.raises(gd.DataError, match="not a rearrangement"):
            gd.MinInfo("third", [1, 1], statistics, observed=pm.Data("other", other))
        score = model.compile_logp([first, second], sum=False, **FAST)
        assert score({})[0] == pytest.approx(score({})[1])
        rearranged = statistics.encode(SMALL.assign(y=[3, 2, 1, 0]))
        pm.set_data({"data": rearranged})
        assert score({})[0] == pytest.approx(logp([1.0, 0.5], statistics, rearranged))
        for changed in (statistics.encode(other), rearranged[:3]):
            data.set_value(changed)
            with pytest.raises(gd.DataError, match="not a rearrangement"):
                score({})


def test_theta_matches_by_label_and_its_length_is_checked():
    statistics = gd.Statistics(SMALL, SMALL_TERMS)
    by_label = logp(pd.Series({"x:y:z": 0.5, "x:y": 1.0}), statistics, statistics.encode())
    assert by_label == logp([1.0, 0.5], statistics, statistics.encode())
    with pm.Model(coords={"three": range(3)}):
        with pytest.raises(gd.ModelError, match="theta has 3 entries, and there are 2 terms"):
            gd.MinInfo("table", pm.Normal("theta", dims="three"), statistics, observed=SMALL)
        with pytest.raises(gd.ModelError, match="no entry for 'x:y'"):
            gd.MinInfo("table", {"x:z": 1}, statistics, observed=SMALL)
        with pytest.raises(gd.ModelError, match="each its own"):
            gd.MinInfo("table", np.ones((3, 2)), statistics, observed=SMALL)


def test_the_variable_survives_model_transformations_and_pickling():
    statistics = gd.Statistics(SMALL, [("x", "y"), {"f": lambda x, z: np.cos(x - z)}])
    with pm.Model(coords=statistics.coords) as model:
        gd.MinInfo("table", pm.Normal("theta", dims="term"), statistics)
    observed = pm.observe(model, {"table": statistics.encode()})
    expected = logp([0.3, 0.9], statistics, statistics.encode())
    for copy in (freeze_dims_and_data(observed), cloudpickle.loads(cloudpickle.dumps(observed))):
        found = copy.compile_logp(copy["table"], **FAST)({"theta": [0.3, 0.9]})
        assert found == pytest.approx(expected)
    fixed = pm.do(observed, {"theta": np.array([0.3, 0.9])})
    assert fixed.compile_logp(**FAST)({}) == pytest.approx(expected)


def test_draws_follow_the_density():
    statistics = gd.Statistics(two_by_two(6, 4, 3, 7), "pairs")
    draws = pm.draw(gd.MinInfo.dist([[1.5], [-1.0]], statistics, size=(400, 2)), 1, 1, **FAST)
    assert draws.shape == (400, 2, 20, 2)
    assert (draws.sum(axis=2) == [10, 9]).all()
    for theta, both in zip([1.5, -1.0], draws.prod(axis=3).sum(axis=2).T, strict=True):
        exact = stats.nchypergeom_fisher(20, 10, 9, np.exp(theta))
        assert abs(both.mean() - exact.mean()) < 4 * exact.std() / 20
        assert both.std() == pytest.approx(exact.std(), rel=4 / np.sqrt(800))


@pytest.mark.filterwarnings("ignore:.*(Zarr format 3|Zarr V3)")
def test_prior_predictive_tables_follow_set_data_and_survive_saving(mixed, tmp_path):
    terms = [("x", "y"), ("x", "kind")]
    statistics = gd.Statistics(mixed, terms, vectors={"pair": ["y", "count"]})
    with pm.Model(coords=statistics.coords):
        theta = pm.Normal("theta", pm.Data("mean", np.zeros(3)), 0.1, dims="term")
        gd.MinInfo("table", theta, statistics, observed=mixed)
        pm.set_data({"mean": [-3.0, 0, 0]})
        idata = pm.sample_prior_predictive(10, random_seed=1)
    tables = statistics.decode(idata.prior_predictive["table"])
    assert tables.x.corr(tables.y) < -0.7
    one = tables.loc[0, 3]
    assert sorted(one.kind) == sorted(mixed.kind)
    assert set(zip(one.y, one["count"], strict=True)) == set(
        zip(mixed.y, mixed["count"], strict=True)
    )
    idata.to_netcdf(tmp_path / "a.nc")
    idata.to_zarr(tmp_path / "a.zarr")
    for name, engine in [("a.nc", None), ("a.zarr", "zarr")]:
        with xr.open_datatree(tmp_path / name, engine=engine) as loaded:
            assert list(loaded.prior_predictive["table_column"]) == [
                "x",
                "y",
                "count",
                'kind["a", "b", "c"]',
            ]
            pd.testing.assert_frame_equal(statistics.decode(loaded.prior_predictive), tables)


def test_the_pseudo_approximation_is_labelled_and_has_sandwich_errors(mixed):
    statistics = gd.Statistics(mixed, [("x", "y"), ("x", "count")])
    fit = gd.fit_mininfo(statistics, method="ple", progressbar=False)
    with pm.Model(coords=statistics.coords) as model:
        theta = pm.Flat("theta", dims="term")
        gd.PseudoMinInfo("table", theta, statistics, observed=mixed, progressbar=False)
    expected = stats.multivariate_normal.logpdf([1.0, 0.1], fit.theta, fit.cov)
    assert model.compile_logp(**FAST)({"theta": [1.0, 0.1]}) == pytest.approx(expected)
    assert "table_pseudo_likelihood_approximation" in model.named_vars


def test_too_large_a_table_has_no_tabulated_density():
    statistics = gd.Statistics(np.random.default_rng(0).normal(size=(60_000, 2)), "pairs")
    with pytest.raises(gd.ModelError, match="ExchangeStep"):
        logp([0.01], statistics, statistics.encode())
