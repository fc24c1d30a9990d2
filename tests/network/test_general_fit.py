"""Fits with inputs, and numerical fits with loops, hidden causes, noise and missing cells."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pm_gaussdep as gd
from tests.network.general import PATHWAY, fisher, row_densities
from tests.network.reference import TOY

NET, NOISE = PATHWAY.net, PATHWAY.measurement_sigma
DESIGN = [({}, 150), ({"EGF": 1.0}, 150), ({"EGF": 1.0, "MEKi": 1.0}, 150), ({"MEK": 0.0}, 150)]
DATA, DO = PATHWAY.simulate(DESIGN, random_seed=1)


def test_the_fit_is_a_maximum_with_the_errors_of_its_information():
    data = DATA.assign(S6=DATA["S6"].mask(DATA.index < 150))
    fit = gd.fit_network(NET, data, DO, measurement_sigma=NOISE)
    table, arrays = fit.to_dataframe(), NET.align(data, DO)

    def loglik(point):
        return row_densities(gd.SEM(NET, *np.split(point, [4, -4]), NOISE), *arrays).sum()

    best, step = table["estimate"].to_numpy(), table["se"].to_numpy() * np.cos(np.arange(17)) / 100
    assert fit.loglik == pytest.approx(loglik(best))
    assert loglik(best + step) - loglik(best - step) == pytest.approx(0, abs=1e-4)
    information = fisher(fit.sem, DESIGN[:1], missing=["S6"]) + fisher(fit.sem, DESIGN[1:])
    ratios = table["se"] / np.sqrt(np.diag(np.linalg.inv(information)))
    assert ratios.between(0.9, 1.2).all(), "observed and expected information differ by chance"
    assert 1 < ratios.mean() < 1.05
    truth = np.concatenate([PATHWAY.intercepts, PATHWAY.weights, PATHWAY.sigma])
    assert (abs(best - truth) < 3.5 * table["se"]).all()
    assert_allclose(fit.sem.measurement_sigma, NOISE)


def test_units_and_origins_do_not_matter():
    units = pd.Series([1e-4, 1e4, 1, 1e2, 1e-3, 1e3], DATA.columns)
    plain = gd.fit_network(NET, DATA, DO, measurement_sigma=NOISE)
    moved = gd.fit_network(NET, (DATA + 1e6) * units, DO, measurement_sigma=NOISE * units[:4])
    assert_allclose(moved.weights / moved.weights_se, plain.weights / plain.weights_se, atol=1e-3)


def test_missing_cells_of_a_last_node_leave_least_squares():
    data, do = TOY.simulate([({}, 25), ({2: 1.0}, 15)], random_seed=1)
    found = gd.fit_network(TOY.net, data.mask((data.index < 9)[:, None] & (data.columns == 3)), do)
    everyone, rest = (gd.fit_network(TOY.net, data[k:], do[k:]).to_dataframe() for k in (0, 9))
    last = everyone.index.str.contains("3")
    expected = np.where(last, rest["estimate"], everyone["estimate"])
    assert_allclose(found.to_dataframe()["estimate"], expected, atol=1e-5)
    own = ["intercept[1]", "sigma[1]"]
    assert_allclose(found.to_dataframe().loc[own], everyone.loc[own], atol=1e-5)


def test_a_weight_is_estimated_beside_a_hidden_cause_that_is_not():
    sem = gd.SEM(gd.Network([("a", "b"), ("h", "a"), ("h", "b")], hidden="h"), 1, [0.5, 1, 1], 1)
    design = [({}, 400), ({"a": 4.0}, 400)]
    with pytest.warns(gd.IdentifiabilityWarning, match="'h -> a', 'h -> b', 'sigma"):
        fit = gd.fit_network(sem.net, *sem.simulate(design, random_seed=1))
    assert abs(fit.weights["a -> b"] - 0.5) < 3 * fit.weights_se["a -> b"] < 0.1
    assert np.isfinite(fit.intercepts_se).all()
    assert fit.to_dataframe().loc["sigma[a]"].tolist()[1:] == [np.inf, 0, np.inf]
    with pytest.raises(gd.NotIdentifiedError, match=r"'a -> b'.*knock-out of 'a'"):
        gd.fit_network(sem.net, *sem.simulate(design[:1], random_seed=1))


def test_a_sigma_at_zero_is_named():
    data = TOY.simulate([({}, 50)], random_seed=1)[0]
    with pytest.warns(gd.ReliabilityWarning, match="sigma of 3 is estimated as 0"):
        gd.fit_network(TOY.net, data, measurement_sigma={1: 0, 2: 0, 3: 2.0})


def test_an_input_is_a_regressor():
    net = gd.Network([("dose", "a"), ("a", "b")], inputs="dose")
    data, _ = gd.SEM(net, 1, 2, 1).simulate([({"dose": np.linspace(0, 3, 40)}, 40)], random_seed=1)
    line, fit = stats.linregress(data["dose"], data["a"]), gd.fit_network(net, data)
    interval = stats.t.interval(0.9, 38, line.slope, line.stderr)
    assert_allclose(fit.to_dataframe(0.9).loc["dose -> a"][2:], interval)
    flat = {"scale": {"a": 2, "b": 4}, "weight_scale": 10}
    draws = gd.network_posterior(net, data, **flat, random_seed=1).posterior
    found = draws["w"].sel(edge="dose -> a")
    assert_allclose(found.quantile([0.05, 0.95]), interval, atol=0.15 * line.stderr)
    assert draws["m"]["node"].values.tolist() == ["a", "b"]
    with pytest.raises(gd.ModelError, match=r"no conjugate posterior.*gd\.GaussianNetwork"):
        gd.network_posterior(NET, DATA, DO)
    with pytest.raises(gd.ModelError, match=r"measurement noise.*gd\.GaussianNetwork"):
        gd.network_posterior(net, data, measurement_sigma=0.1)


@pytest.mark.slow
def test_estimates_agree_with_semopy():
    semopy = pytest.importorskip("semopy")
    net = gd.Network(
        [*(("h", node) for node in "abcd"), ("a", "e"), ("b", "e"), ("c", "d")], hidden="h"
    )
    data, _ = gd.SEM(net, 1, [1, 0.8, -0.7, 0.6, 0.5, -0.4, 0.3], 0.7).simulate([({}, 2000)], 1)
    peer = semopy.Model("h =~ a + b + c + d\ne ~ a + b\nd ~ c")
    peer.fit(data)
    table, fit = peer.inspect().set_index(["op", "rval", "lval"]), gd.fit_network(net, data)
    spread = table["Estimate"]["~~", "h", "h"] ** 0.5  # semopy fixes the first loading instead
    for (parent, child), weight, se in zip(net.edges, fit.weights, fit.weights_se, strict=True):
        row = table.loc["~", parent, child]
        assert weight == pytest.approx(row["Estimate"] * (spread if parent == "h" else 1), abs=2e-3)
        assert parent == "h" or se == pytest.approx(row["Std. Err"], rel=0.01)
    assert_allclose(fit.sigma**2, [table["Estimate"]["~~", k, k] for k in net.nodes], atol=2e-3)


def test_a_gap_elsewhere_leaves_the_error_of_a_sigma_as_in_closed_form():
    net = gd.Network([("a", "y"), ("b", "y")], nodes=["a", "b", "y", "z"])
    data = gd.SEM(net, 0, 0.5, 1).simulate([({}, 12)], random_seed=1)[0]
    data["y"] = np.tile([-1.0, 1.0], 6)  # light tails, so that the sandwich is the smaller error
    gappy = data.assign(z=data["z"].mask(data.index == 0))
    exact, found = (gd.fit_network(net, table).sigma_se["y"] for table in (data, gappy))
    assert found == pytest.approx(exact, rel=1e-4)
