import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pm_gaussdep as gd
from tests.decomposition import reference as ref

SCALARS = {"sources": (0, 1), "target": 2}
AS_PAPER = {"copula": False, "curves": False}


def paper_p(data, **roles):
    table = gd.lattice_test(data, **AS_PAPER, **roles)
    return pd.Series(stats.chi2.sf(table["deviance"], table["df"]), table.index)


def exactly(cov, rows):
    """A table whose sample covariance is ``cov``."""
    noise = ref.sample(np.eye(len(cov)), rows, 0)
    return np.linalg.qr(noise - noise.mean())[0] @ np.linalg.cholesky(cov).T


@pytest.mark.parametrize("sizes", [(1, 1, 1), (3, 2, 2), (1, 4, 2)])
def test_lattice_matches_iterative_fitting(sizes):
    cov = ref.random_cov(sum(sizes), 2)
    a, b, y = ref.split(sizes)
    lattice, models = gd.dependency_lattice(cov, **ref.roles(sizes)), ref.lattice_models(cov, sizes)
    np.testing.assert_allclose(lattice.covariances, models, atol=1e-9)
    m = [ref.information(model, a + b, y) for model in models]
    np.testing.assert_allclose(lattice.models["information"], m, atol=1e-9)
    edges = lattice.to_dataframe()
    np.testing.assert_allclose(
        edges.loc[list("bdik"), "value"], [m[2], m[4], m[6] - m[3], m[7] - m[5]]
    )
    np.testing.assert_allclose(
        edges.loc[list("cfhj"), "value"], [m[3], m[5], m[6] - m[2], m[7] - m[4]]
    )
    least = edges[edges["minimum"]].set_index("adds")["value"]
    np.testing.assert_allclose(least[["X0Y", "X1Y"]], ref.idep(cov, sizes)[1:3])


def test_which_edge_is_least():
    for pqr, least in [
        ((-0.2, 0.7, -0.7), "hi"),
        ((0.8484, 0.6383, 0.7168), "jk"),
        ((0.4, 0, 0.5), "bcdfhi"),
    ]:
        lattice = gd.dependency_lattice(ref.equicorrelated(*pqr), **SCALARS)
        assert "".join(lattice.edges.query("minimum").index) == least
    assert "X0X1, X0Y" in repr(lattice)
    with pytest.raises(gd.ModelError, match="one covariance"):
        gd.dependency_lattice(ref.random_cov(3, 0, (2,)), **SCALARS)


def test_p_values_of_examples_4_and_5():
    p = paper_p(exactly(ref.equicorrelated(-0.1125, 0.6492, -0.6915), 50), **SCALARS)
    assert (p[:6] < 1e-11).all()
    assert p["M7"] == pytest.approx(1.3e-6, rel=0.04)  # printed as 3e-5
    p = paper_p(exactly(ref.equicorrelated(0.8484, 0.6383, 0.7168), 84), **SCALARS)
    assert (p[["M1", "M3", "M4", "M7"]] < 1e-14).all()
    assert p["M2"] == pytest.approx(5.3e-14, rel=0.01, abs=0)  # printed as below 1e-14
    assert p["M5"] == pytest.approx(3e-5, abs=0.5e-5)
    assert p["M6"] == pytest.approx(0.45, abs=0.005)


@pytest.mark.filterwarnings("ignore:One row decides")
def test_p_values_of_example_6(published):
    women = ref.read_women(published("bones.csv"))
    options = {"target": ref.CALCIUM}  # sorted by age, which is no memory
    p = paper_p(women, sources=(ref.BODY, ref.DIAMETERS), **options)[:7]
    assert p.min() == pytest.approx(2e-14, abs=0.5e-14)  # printed as all below 1e-20
    assert p.max() == pytest.approx(1.7e-4, abs=0.05e-4)
    options["sources"] = ref.BODY, ref.STRENGTHS
    p = paper_p(women, **options)
    assert p["M5"] == pytest.approx(0.98, abs=0.005)
    assert p.drop(["M5", "M8"]).max() < 3.5e-5
    assert gd.lattice_test(women, **options)["probability"].idxmax() == "M5"


def test_deviances_are_likelihood_ratios():
    sizes = (3, 2, 2)
    data = ref.sample(ref.random_cov(7, 1), 40, 0)
    models = ref.lattice_models(data.cov(ddof=0).to_numpy(), sizes)
    fit = np.array([stats.multivariate_normal(data.mean(), m).logpdf(data).sum() for m in models])
    table = gd.lattice_test(data, copula=False, **ref.roles(sizes))
    np.testing.assert_allclose(table["deviance"], 2 * (fit[7] - fit), atol=1e-7)
    assert table["df"].tolist() == [16, 10, 10, 12, 4, 6, 6, 0]
    assert table["probability"].sum() == pytest.approx(1)
    nested = gd.lattice_test(data, within="M7", copula=False, **ref.roles(sizes))
    assert nested["df"].to_dict() == {"M1": 10, "M3": 4, "M4": 6, "M7": 0}
    np.testing.assert_allclose(nested["deviance"], 2 * (fit[6] - fit[[0, 2, 3, 6]]), atol=1e-7)


def test_probabilities_match_marginal_likelihoods_by_bayes_theorem():
    sizes, dof, rows = (2, 1, 2), 29, np.sqrt(5)
    data = ref.sample(np.eye(5) + 0.3, dof + 1, 0)
    scatter = dof * data.cov().to_numpy()

    def evidence(at):
        # Likelihood times prior over posterior, at any covariance; the prior takes a few rows.
        s, k = scatter[np.ix_(at, at)], len(at)
        likelihood = -np.trace(s) * (1 - rows / dof) / 2
        prior = stats.invwishart(rows + k - 1, s * rows / dof).logpdf(np.eye(k))
        return likelihood + prior - stats.invwishart(dof + k - 1, s).logpdf(np.eye(k))

    a, b, y = ref.split(sizes)
    found = gd.lattice_test(data, copula=False, **ref.roles(sizes))["probability"]
    whole = evidence(a + b + y)
    assert np.log(found["M2"] / found["M8"]) == pytest.approx(evidence(a + b) + evidence(y) - whole)
    assert np.log(found["M7"] / found["M8"]) == pytest.approx(
        evidence(a + y) + evidence(b + y) - evidence(y) - whole
    )
    weighted = gd.lattice_test(
        data, copula=False, model_prior={"M7": 3, "M8": 1}, **ref.roles(sizes)
    )["probability"]
    assert weighted["M7"] / weighted["M8"] == pytest.approx(3 * found["M7"] / found["M8"])
    with pytest.raises(gd.ModelError, match="model_prior"):
        gd.lattice_test(data, model_prior=[1, 2], **ref.roles(sizes))


@pytest.mark.parametrize("number", range(8))
def test_the_true_model_and_its_zeros_are_found(number):
    sizes = (2, 2, 2)
    cov = ref.lattice_models(ref.random_cov(6, 4), sizes)[number]
    data, options = ref.sample(cov, 20_000, 1), ref.roles(sizes)
    assert gd.lattice_test(data, **options)["probability"].iloc[number] > 0.95
    zero = gd.zero_probability(data, measure=ref.MEASURES, draws=500, random_seed=0, **options)
    truth = gd.pid(cov, measure=ref.MEASURES, **options) < 1e-10
    np.testing.assert_array_equal(zero.T > 0.5, truth)


def test_synergy_can_be_zero_in_the_saturated_model():
    data = ref.sample(ref.equicorrelated(0.7, 0.5, 0.5), 1000, 0)
    assert gd.lattice_test(data, **SCALARS).loc["M8", "probability"] > 0.99
    zero = gd.zero_probability(data, random_seed=0, **SCALARS)
    assert isinstance(zero, pd.Series)
    np.testing.assert_allclose(zero, [0, 0, 0, 1], atol=0.01)


@pytest.mark.slow
def test_bartlett_p_values_hold_with_large_blocks():
    options = ref.roles((5, 5, 5))
    found = [
        gd.lattice_test(ref.sample(np.eye(15), 30, k), **options).loc["M5"] for k in range(100)
    ]
    found = pd.DataFrame(found)
    assert stats.kstest(found["p_value"], "uniform").pvalue > 0.01
    assert stats.kstest(stats.chi2.sf(found["deviance"], 25), "uniform").pvalue < 1e-6
