import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import pm_gaussdep as gd
from pm_gaussdep.decomposition.core.pvalues import adjust, atom_p_values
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


@pytest.mark.parametrize("measure", ["idep", "mmi"])
@pytest.mark.parametrize(
    "pqr",
    [
        (0, 0, 0),
        (0.8, 0, 0),
        (0.5, 0.6, 0),
        (0.7, 0.6, 0.42),
        (0.36, 0.6, 0.6),
        (0.55, 0.5, 0.5),
        (-0.3, 0.5, 0.5),
        (0.87, 0.6, 0.6),
        (0.7242, 0.6, 0.3),
    ],
)
def test_p_values_of_zero_atoms_are_not_too_small(pqr, measure):
    cov, repeats = ref.equicorrelated(*pqr), 20_000
    samples = stats.wishart(59, cov).rvs(repeats, random_state=0)
    scale = np.sqrt(np.diagonal(samples, axis1=1, axis2=2))
    corr = samples / scale[:, None] / scale[..., None]
    p = atom_p_values(corr[:, 0, 1], corr[:, 0, 2], corr[:, 1, 2], np.full(repeats, 59), measure)
    atoms = gd.pid(cov, sources=(0, 1), target=2, measure=measure).to_numpy()
    zero = np.append(atoms, atoms.sum()) < 1e-10
    for level in (0.05, 0.001):
        assert ((p[:, zero] <= level).sum(axis=0) <= stats.binom.ppf(0.9999, repeats, level)).all()


@pytest.mark.parametrize("measure", ["idep", "mmi"])
def test_p_values_find_exactly_the_positive_atoms_in_a_huge_sample(measure):
    covs = ref.random_cov(3, 0, (300,))
    scale = np.sqrt(np.diagonal(covs, axis1=1, axis2=2))
    corr = covs / scale[:, None] / scale[..., None]
    p = atom_p_values(corr[:, 0, 1], corr[:, 0, 2], corr[:, 1, 2], np.full(300, 1e14), measure)
    positive = gd.pid(covs, sources=(0, 1), target=2, measure=measure) > 0
    np.testing.assert_array_equal(p[:, :4] < 0.01, positive)


def test_adjustments():
    p = np.array([[0.04, 0.01], [0.03, 0.5]])
    np.testing.assert_allclose(adjust(p, "holm"), [[0.09, 0.04], [0.09, 0.5]])
    np.testing.assert_allclose(adjust(p, "fdr"), [[0.16 / 3, 0.04], [0.16 / 3, 0.5]])
    assert adjust(p, "fdr_by")[0, 1] == pytest.approx(0.04 * (1 + 1 / 2 + 1 / 3 + 1 / 4))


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
        (DATA.assign(y=DATA["b"] + DATA["d"]), {}, "target 'y'.*'b', 'd'"),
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
