"""Every number in Nuel, Rau and Jaffrézic."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pm_gaussdep as gd
from pm_gaussdep.network.network import graph_of
from pm_gaussdep.network.sufficient import families
from tests.network.reference import CONDITIONS, MIXED, OBSERVED, TOY

DESIGN = [(do, 40) for do in CONDITIONS]


def summaries(data, do=None):
    return list(families(graph_of(TOY.net).edge_table, *TOY.net.align(data, do)))


def estimates(design, repeats):
    batch = gd.SEM(TOY.net, np.tile(TOY.intercepts, (repeats, 1)), TOY.weights, TOY.sigma)
    tables, do = batch.simulate(design, random_seed=1)
    fits = [gd.fit_network(TOY.net, table, do) for table in tables.to_numpy()]
    return np.array([[*fit.weights, *fit.sigma] for fit in fits])


def test_moments_of_the_toy_example():
    assert_allclose(TOY.total_effects(), [[1, -0.8, 0.5], [0, 1, 0.5], [0, 0, 1]])
    assert_allclose(TOY.mean(), [0.5, 0.8, 1.55])
    assert_allclose(
        TOY.cov(), [[0.09, -0.072, 0.045], [-0.072, 1.2676, 0.569], [0.045, 0.569, 0.685]]
    )


def test_estimates_from_observations():
    fit = gd.fit_network(TOY.net, OBSERVED)
    assert_allclose(fit.weights, [-2.6238878, 1.2430964, 0.2914543], atol=1e-6)
    assert_allclose(fit.sigma, [0.3000455, 0.6898100, 0.1193022], atol=1e-6)
    assert_allclose(fit.intercepts, [0.5637325, 2.5153432, 0.6358156], atol=1e-6)
    assert 2 * np.log(fit.sigma).sum() + 3 * np.log(5) == pytest.approx(-2.574198, abs=1e-5)
    expected = 7.5 * (np.log(5) - np.log(2 * np.pi) - 1) + 2.5 * 2.574198
    assert fit.loglik == pytest.approx(expected, abs=1e-4)


def test_centred_observations_and_their_scatter():
    last = summaries(OBSERVED)[2]
    assert_allclose(
        OBSERVED.iloc[0] - last.means[0], [0.5388215, -1.30143445, 0.31849676], atol=1e-6
    )
    scatter = [
        [0.450136, -1.181107, 0.215324],
        [-1.181107, 5.478283, 0.128439],
        [0.215324, 0.128439, 0.376268],
    ]
    assert_allclose(last.factor.T @ last.factor, scatter, atol=1e-6)


def test_estimates_from_interventions():
    fit = gd.fit_network(TOY.net, MIXED, CONDITIONS)
    assert_allclose(fit.weights, [0.3305481, 1.1612114, 0.5500366], atol=1e-6)
    assert_allclose(fit.sigma, [0.15853727, 0.08815595, 0.08745639], atol=1e-6)
    assert_allclose(fit.intercepts, [0.3138760, 1.1419342, 0.7458125], atol=1e-6)


def test_centred_interventions_and_their_normal_equations():
    found = summaries(MIXED, CONDITIONS)
    first_rows = [[-0.81387599], [-0.4883575, -0.19898261], [-0.2106764, -0.34037011, -0.3470542]]
    for family, expected in zip(found, first_rows, strict=True):
        assert_allclose(MIXED.iloc[0, family.columns] - family.means[0], expected, atol=1e-6)
    second, third = (family.factor.T @ family.factor for family in found[1:])
    assert_allclose(second[0], [0.3934448, 0.1300524], atol=1e-6)
    expected = [[2.526338, -2.068933, 1.7956242], [-2.068933, 2.223253, -1.1795977]]
    assert_allclose(third[:2], expected, atol=1e-6)


def test_log_likelihood_of_the_intervention_rows():
    rows = pm.logp(gd.GaussianNetwork.dist(TOY, do=CONDITIONS), MIXED.to_numpy())
    assert rows.eval(mode="FAST_COMPILE").sum() == pytest.approx(-5.261128693, abs=1e-8)


def test_cramer_rao_bound_for_observations():
    bound = np.linalg.inv(TOY.fisher_information([({}, 200)]))
    assert 199 * bound[0, 0] == pytest.approx(13.444, abs=5e-4)
    expected = [[4.1904132, 0.2380165], [0.2380165, 0.2975207]]
    assert_allclose(199 * bound[1:3, 1:3], expected, atol=1e-7)
    assert_allclose(397 * np.diag(bound)[3:], [0.09, 1.21, 0.36])
    printed = [0.25992311, 0.14511152, 0.03866625, 0.01505657, 0.05520742, 0.03011314]
    assert_allclose(TOY.standard_errors([({}, 200)]), printed, atol=1e-8)


def test_information_of_the_mixed_design():
    found = TOY.fisher_information(DESIGN).to_numpy()
    printed = np.diag([27.93981, 325.4313, 541.3569, 2633.3333, 195.8678, 880.5556])
    printed[1, 2] = printed[2, 1] = -291.2836
    assert_allclose(found, printed, rtol=2.1e-5)
    corrected = [27.93939, 325.43056, -291.28333, 541.34611]
    assert_allclose(found[[0, 1, 1, 2], [0, 1, 2, 2]], corrected, atol=1e-5)


def test_simulated_estimates_from_observations_match_the_papers():
    found = estimates([({}, 200)], 1000)
    sd = np.array([0.26110572, 0.14847838, 0.03873625, 0.01476351, 0.05424152, 0.02952547])
    mean = [-0.8024838, 0.8996667, 0.5004233, 0.2989493, 1.0935090, 0.5941743]
    error = np.sqrt(1 / 1000 + 1 / 2000)  # ours and the paper's
    assert (np.abs(found.mean(axis=0) - mean) < 4 * error * sd).all()
    assert_allclose(found.std(axis=0), sd, rtol=4 * error / np.sqrt(2))


def test_simulated_estimates_from_the_mixed_design_match_the_papers():
    found = estimates(DESIGN, 1000)
    printed = [27.17689131, 311.458993, 519.5078012, 2708.375488, 194.9267470, 901.29551952]
    precision = np.linalg.inv(np.cov(found.T))
    error = np.sqrt(2 / 1000 + 2 / 2000)
    assert_allclose(np.diag(precision), printed, rtol=4 * error)
    assert precision[1, 2] == pytest.approx(-278.42506, abs=4 * error * np.sqrt(311 * 520))
    assert_allclose(found.std(axis=0), TOY.standard_errors(DESIGN), rtol=4 / np.sqrt(2000))
