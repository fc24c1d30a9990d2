import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import pm_gaussdep as gd
from tests.decomposition import reference as ref

DATA = ref.sample(ref.random_cov(6, 0), 120, 0, list("abcdyz"))


def scan(data=DATA, **options):
    options = {"target": "y", "ci_prob": 0.9, "random_seed": 0, "progressbar": False} | options
    return gd.pid_scan(data, **options)


@pytest.mark.parametrize("options", [{}, {"covariates": "z", "measure": "mmi"}])
def test_a_lone_pair_matches_its_own_posterior(options):
    data = DATA[:20]  # each row is then a pool, in the scan as in the posterior
    [row] = scan(data, draws=20_000, sources=["b", "c"], **options).to_dict("records")
    roles = {"sources": ("b", "c"), "target": "y", "draws": 20_000, "random_seed": 1}
    atoms = gd.pid_posterior(data, **roles, **options).posterior["pid"][0]
    ends = np.array([row[f"{atom}_upper"] for atom in ref.ATOMS])
    assert ((atoms < ends - 1e-6).mean("draw") < 0.96).all()
    assert ((atoms <= ends + 1e-6).mean("draw") > 0.94).all()


def test_the_best_of_many_null_pairs_seldom_excludes_zero():
    tables = [scan(ref.sample(np.eye(31), 200, k), target=30) for k in range(15)]
    found = sum(table.loc[table["joint"].idxmax(), "joint_lower"] > 0 for table in tables)
    assert found <= stats.binom.ppf(0.999, 15, 0.1)


def test_categories_are_sources_and_a_silent_neuron_has_no_information():
    data = DATA.assign(silent=0, word=np.where(DATA["y"] + DATA["z"] > 0, "up", "down"))
    table = scan(data[["silent", "word", "a", "y"]]).set_index(["source_0", "source_1"])
    silent = table.loc["silent"].filter(regex="^(redundant|unique_0|synergy)(_upper)?$")
    np.testing.assert_allclose(silent, 0, atol=1e-6)
    alone = gd.information_posterior(data, "word", "y", random_seed=0).posterior["information"]
    assert table.loc[("silent", "word"), "joint"] == pytest.approx(alone.median().item(), abs=0.03)


def test_a_scan_finds_a_neuron_that_is_tuned_to_an_angle():
    rng = np.random.default_rng(0)
    angle, data = rng.uniform(-np.pi, np.pi, 400), pd.DataFrame(rng.poisson(20, (400, 4)))
    table = scan(data.assign(tuned=rng.poisson(20 + 15 * np.cos(angle)), y=angle))
    assert (table.query("source_1 == 'tuned'")["unique_1_lower"] > 0.7).all()
    assert (table.query("source_1 != 'tuned'")["joint_lower"] == 0).all()


def test_sparse_counts_give_no_more_discoveries_than_they_should():
    rng = np.random.default_rng(0)
    p = [scan(rng.poisson(0.05, (300, 13)), target=12, draws=2)["joint_q"].min() for _ in range(20)]
    assert np.sum(np.array(p) < 0.05) <= stats.binom.ppf(0.999, 20, 0.05)


def test_many_targets_and_measures():
    table = scan(target=["y", "a"], sources=list("abcd"), measure=["idep", "mmi"], copula=False)
    assert table["target"].value_counts().to_dict() == {"y": 12, "a": 6}
    for row in table.itertuples():
        roles = {"sources": (row.source_0, row.source_1), "target": row.target}
        expected = gd.pid(DATA.cov(), measure=row.measure, sample_size=120, **roles)
        # The jackknife's bias is noisy, by a fraction of the 0.012 bit that is exact.
        np.testing.assert_allclose([getattr(row, atom) for atom in ref.ATOMS], expected, atol=0.02)


@pytest.mark.usefixtures("terminal", "long_work")
def test_more_sources_than_rows_and_a_planted_pair(capsys):
    data = ref.sample(np.eye(61), 55, 0)
    data[60] = data[3] + data[40] + 0.1 * data[60]
    table = scan(data, target=60, draws=10)
    assert len(table) == 1770
    assert table.loc[table["synergy_q"] < 0.05, ["source_0", "source_1"]].to_numpy().tolist() == [
        [3, 40]
    ]
    assert not capsys.readouterr().err
    with joblib.parallel_config(backend="threading"):
        parallel = scan(data, target=60, draws=10, n_jobs=2, progressbar=True)
    pd.testing.assert_frame_equal(parallel, table, check_exact=True)
    assert "Pairs" in capsys.readouterr().err


def test_autocorrelation_is_corrected():
    data = pd.DataFrame(signal.lfilter([1], [1, -0.85], ref.sample(np.eye(16), 1500, 0), axis=0))
    data["trial"] = np.repeat([0, 1, 2], 500)
    options = {"target": [0, 1], "groups": "trial", "draws": 10}
    assert (scan(data, autocorrelation="ignore", **options)["joint_q"] < 0.05).mean() > 0.2
    assert (scan(data, **options)["joint_q"] > 0.05).all()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA.assign(e=DATA["b"]), {}, "'e' is a duplicate.*'b'"),
        (DATA.assign(y=DATA["b"] + DATA["d"]), {}, "'y' is a duplicate.*'b', 'd'"),
        (DATA[["a", "y"]], {}, "at least two sources"),
        (DATA, {"adjustment": "bonf"}, "adjustment must be"),
        (np.zeros((9, 2002)), {"target": 0}, "Too many rows"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises(gd.GaussdepError, match=message):
        scan(data, **options)


def test_a_column_of_names_is_no_source_but_a_misread_number_is_refused():
    pd.testing.assert_frame_equal(scan(DATA.assign(state="rest"), draws=20), scan(draws=20))
    with pytest.raises(gd.DataError, match="'a'"):
        scan(DATA.assign(a=["oops", *DATA["a"].astype(str)[1:]]))


def test_a_long_scan_has_the_intervals_of_a_short_one_and_estimates_come_alone():
    data = np.random.default_rng(0).normal(size=(80, 25)).cumsum(axis=1)
    options = {"target": 24, "random_seed": 0, "ci_prob": 0.9, "progressbar": False}
    long, short = gd.pid_scan(data, **options), gd.pid_scan(data, sources=[0, 1, 2], **options)
    ends = [scan.filter(regex="upper")[:2] for scan in (long, short)]
    np.testing.assert_allclose(*ends, atol=1e-5)
    alone = gd.pid_scan(data, draws=0, **options)
    assert alone.shape[1] == 8
    np.testing.assert_allclose(alone, long[alone.columns])


def test_a_target_that_leaves_no_pair_has_no_row():
    table = scan(DATA.assign(z=(DATA["z"] > 0) * 1), target=["z", "y"], sources=["a", "z"], draws=0)
    assert table["target"].tolist() == ["y"]
