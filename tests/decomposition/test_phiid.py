"""Integrated information and O-information, against their definitions and against a peer."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

import pm_gaussdep as gd

PAIRS = {"sources": (0, 1), "targets": (2, 3)}
QUIET = {"random_seed": 0, "progressbar": False, "ci_prob": 0.9}


def random_cov(size, seed, *batch):
    roots = np.random.default_rng(seed).normal(size=(*batch, size, size + 2))
    return roots @ roots.mT


def entropy(cov, at):
    return np.linalg.slogdet(cov[np.ix_(at, at)])[1] / 2 / np.log(2)


def by_definition(cov, a, b, c, d):
    """Solve the 16 equations of the product lattice."""
    below = np.array([[1, 0, 0, 0], [1, 1, 0, 0], [1, 0, 1, 0], [1, 1, 1, 1]])
    nodes = [[[x, y], [x], [y], [x + y]] for x, y in ((a, b), (c, d))]
    sums = [
        min(entropy(cov, s) + entropy(cov, t) - entropy(cov, s + t) for s, t in product(*node))
        for node in product(*nodes)
    ]
    return np.linalg.solve(np.kron(below, below), sums).reshape(4, 4)


def series(rows=300, count=3, seed=0):
    noise = np.random.default_rng(seed).normal(size=(rows, count))
    values = lfilter([1], [1, -0.6], noise + 0.5 * noise[:, :1], axis=0)
    return pd.DataFrame(values).add_prefix("r")


@given(st.integers(0, 1000), st.tuples(*[st.integers(1, 3)] * 4))
def test_atoms_solve_the_lattice_and_add_up_to_a_pid(seed, sizes):
    cov = random_cov(sum(sizes), seed)
    order = np.random.default_rng(seed).permutation(len(cov))
    a, b, c, d = (part.tolist() for part in np.split(order, np.cumsum(sizes[:3])))
    atoms = gd.phiid(cov, sources=(a, b), targets=(c, d))
    np.testing.assert_allclose(atoms, by_definition(cov, a, b, c, d), atol=1e-8)
    whole = gd.pid(cov, sources=(a, b), target=c + d, measure="mmi")
    np.testing.assert_allclose(atoms.sum("target_atom"), whole, atol=1e-8)


def test_o_information_follows_its_definition_for_blocks_and_batches():
    covs, blocks = random_cov(6, 0, 2, 30), [[0, 5], [1], [2], [4]]
    every = [0, 5, 1, 2, 4]
    terms = [entropy(covs[1, 3], b) - entropy(covs[1, 3], np.setdiff1d(every, b)) for b in blocks]
    found = gd.o_information(xr.DataArray(covs, dims=("chain", "draw", "v", "v_aux")), blocks)
    assert found.dims == ("chain", "draw")
    assert found[1, 3] == pytest.approx(2 * entropy(covs[1, 3], every) + sum(terms))
    with pytest.raises(gd.ModelError, match="at least 3"):
        gd.o_information(covs, [0, 1])


def test_o_information_of_a_sample_is_unbiased_and_xor_is_one_bit_of_synergy():
    rows = np.random.default_rng(0).normal(size=(4000, 11, 5))
    found = gd.o_information(rows.mT @ rows, sample_size=12)
    assert abs(found.mean()) < 4 * found.std() / np.sqrt(len(found))
    xor = xr.DataArray((np.indices((2, 2, 2)).sum(axis=0) % 2) / 4, dims=list("abc"))
    assert gd.o_information(gd.JointTable(xor)) == pytest.approx(-1)


@pytest.mark.parametrize("size", [4, 7])
def test_tensors_give_the_same_numbers(size):
    import pytensor
    import pytensor.tensor as pt

    cov, symbol = random_cov(size, 1, 2), pt.tensor("cov", shape=(2, size, size))
    roles = {"sources": (0, 1), "targets": (2, range(3, size))}
    outputs = [gd.phiid(symbol, **roles), gd.o_information(symbol)]
    atoms, balance = pytensor.function([symbol], outputs, mode="FAST_COMPILE")(cov)
    np.testing.assert_allclose(atoms, gd.phiid(cov, **roles), atol=1e-10)
    np.testing.assert_allclose(balance, gd.o_information(cov), atol=1e-10)


@pytest.mark.slow
def test_values_agree_with_syntropyx():
    peer = pytest.importorskip("syntropy.gaussian")
    cov, nodes = random_cov(4, 2), [((0,), (1,)), ((0,),), ((1,),), ((0, 1),)]
    theirs = peer.integrated_information_decomposition((0, 1), (2, 3), cov, cov, "mmi")
    expected = [[theirs[source, target] for target in nodes] for source in nodes]
    np.testing.assert_allclose(gd.phiid(cov, units="nats", **PAIRS), expected, atol=1e-9)
    assert gd.o_information(cov, units="nats") == pytest.approx(peer.o_information(cov))


def test_a_scan_holds_each_pair_in_both_orders_and_keeps_lags_inside_trials():
    data = series(count=23).assign(run=np.repeat([1, 2, 3], 100))
    scan = gd.phiid_scan(data, lag=2, groups="run", draws=20, copula=False, **QUIET)
    for a, b in [("r0", "r1"), ("r22", "r3"), ("r20", "r21")]:
        cov = gd.lag_table(data, {a: 2, b: 2}, groups="run").cov()
        expected = gd.phiid(cov, sources=(f"{a}[t-2]", f"{b}[t-2]"), targets=(a, b))
        pair = scan.sel(series=a, series_aux=b)
        # The scan removes a bias of 1/2n for each of up to four correlations.
        np.testing.assert_allclose(pair["phiid"], expected, atol=0.03)
        np.testing.assert_allclose(
            [pair["redundancy"], pair["synergy"]], np.diag(pair["phiid"])[::3]
        )
    assert np.isnan(np.diag(scan["synergy"])).all()
    assert scan["synergy_lower"].count() == 23 * 22


def test_a_scan_is_the_same_from_a_transposed_array_and_for_any_workers():
    from joblib import parallel_config

    data = series()
    array = xr.DataArray(data.to_numpy().T, {"region": data.columns}, ("region", "time"))
    with parallel_config(backend="threading"):
        found = gd.phiid_scan(array, sample_dim="time", n_jobs=2, **QUIET)
    xr.testing.assert_allclose(found, gd.phiid_scan(data, **QUIET))
    with pytest.raises(gd.ModelError, match="sample_dim='time'"):
        gd.phiid_scan(array)


def test_intervals_cover_on_independent_autoregressions():
    values = lfilter([1], [1, -0.7], np.random.default_rng(0).normal(size=(500, 60)), axis=0)
    scan = gd.phiid_scan(values[100:], draws=200, **QUIET)
    truth = -np.log2(1 - 0.7**2)
    covered = (scan["synergy_lower"] <= truth) & (truth <= scan["synergy_upper"])
    assert covered.sum() / (60 * 59) > 0.8  # 60 series give a standard error of about 0.04
    assert (scan["redundancy_lower"] == 0).sum() / (60 * 59) > 0.87
    # The yardstick for width is how much the estimate varies. The two memories tie, which adds.
    width = (scan["synergy_upper"] - scan["synergy_lower"]).median()
    assert width < 1.8 * 3.29 * scan["synergy"].std()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (series(8), {"lag": 10}, "No track has the 11 rows"),
        (series(12), {"lag": 10}, "Too few rows: there are 2"),
        (series(), {"lag": 3, "groups": ["a"] * 298 + ["b"] * 2}, "group 'b' has 2 rows"),
        (series().assign(time=range(300)), {}, "'time' only rise or fall"),
        (series().assign(flat=1.0), {}, "Constant.*'flat'"),
        (series(), {"lag": 0}, "lag must be"),
    ],
)
def test_bad_series_are_named(data, options, message):
    with pytest.raises(gd.GaussdepError, match=message):
        gd.phiid_scan(data, **options, **QUIET)
