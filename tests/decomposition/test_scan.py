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


@pytest.mark.parametrize("options", [{}, {"copula": True, "covariates": "z", "measure": "mmi"}])
def test_a_row_matches_its_own_posterior(options):
    table = scan(draws=20_000, sources=list("abc"), **options).set_index(["source_0", "source_1"])
    assert table.index.tolist() == [("a", "b"), ("a", "c"), ("b", "c")]
    idata = gd.pid_posterior(
        DATA, sources=("b", "c"), target="y", draws=20_000, random_seed=1, **options
    )
    atoms = idata.posterior["pid"][0]
    for suffix, level in (("_lower", 0.05), ("_upper", 0.95)):
        ends = table.loc[("b", "c"), [atom + suffix for atom in ref.ATOMS]].to_numpy(float)
        assert ((atoms < ends).mean("draw") < level + 0.01).all()
        assert ((atoms <= ends).mean("draw") > level - 0.01).all()


def test_many_targets_and_measures():
    table = scan(target=["y", "a"], sources=list("abcd"), measure=["idep", "mmi"])
    assert table["target"].value_counts().to_dict() == {"y": 12, "a": 6}
    for row in table.itertuples():
        roles = {"sources": (row.source_0, row.source_1), "target": row.target}
        expected = gd.pid(DATA.cov(), measure=row.measure, sample_size=120, **roles)
        np.testing.assert_allclose([getattr(row, atom) for atom in ref.ATOMS], expected, atol=1e-12)
    fit = 1 - np.linalg.det(DATA[list("aby")].corr()) / np.linalg.det(DATA[list("ab")].corr())
    assert table["joint_p"][0] == pytest.approx(
        stats.f.sf(fit / (1 - fit) * 117 / 2, 2, 117), rel=1e-9, abs=0
    )


@pytest.mark.usefixtures("terminal", "long_work")
def test_more_sources_than_rows_and_a_planted_pair(capsys):
    data = ref.sample(np.eye(61), 55, 0)
    data[60] = data[3] + data[40] + 0.1 * data[60]
    table = scan(data, target=60, draws=10, adjustment="holm")
    assert len(table) == 1770
    assert table.loc[table["synergy_q"] < 0.05, ["source_0", "source_1"]].to_numpy().tolist() == [
        [3, 40]
    ]
    assert not capsys.readouterr().err
    with joblib.parallel_config(backend="threading"):
        parallel = scan(data, target=60, draws=10, adjustment="holm", n_jobs=2, progressbar=True)
    pd.testing.assert_frame_equal(parallel, table, check_exact=True)
    assert "Pairs" in capsys.readouterr().err


def test_autocorrelation_is_corrected_for_each_triplet():
    data = pd.DataFrame(signal.lfilter([1], [1, -0.85], ref.sample(np.eye(16), 1500, 0), axis=0))
    data["trial"] = np.repeat([0, 1, 2], 500)
    options = {"target": [0, 1], "groups": "trial", "draws": 10}
    with pytest.warns(gd.ReliabilityWarning, match="autocorrelated"):
        assert (scan(data, **options)["joint_q"] < 0.05).mean() > 0.2
    assert (scan(data, autocorrelation="correct", **options)["joint_q"] > 0.05).all()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA.assign(e=DATA["b"]), {}, "'e' is a duplicate.*'b'"),
        (DATA.assign(y=DATA["b"] + DATA["d"]), {}, "'y' is a duplicate.*'b', 'd'"),
        (DATA.assign(c=1.0), {}, "Constant.*'c'"),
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
    ends = [scan.filter(regex="lower|upper")[:2] for scan in (long, short)]
    np.testing.assert_allclose(*ends, atol=1e-11)
    alone = gd.pid_scan(data, draws=0, **options)
    assert alone.shape[1] == 8
    np.testing.assert_allclose(alone, long[alone.columns])


@pytest.mark.filterwarnings("ignore:Only a few whole")
def test_a_target_that_leaves_no_pair_has_no_row():
    table = scan(DATA.assign(z=(DATA["z"] > 0) * 1), target=["z", "y"], sources=["a", "z"], draws=0)
    assert table["target"].tolist() == ["y"]
