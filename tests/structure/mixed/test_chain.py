"""The mixed model's sampler, against integration over the prior and against calibration."""

import numpy as np
import pytest
from scipy.special import expit, softmax
from scipy.stats import chisquare, norm

from pm_gaussdep.network.graph import read_graph
from pm_gaussdep.network.readings import Readout
from pm_gaussdep.structure.mixed import chain as module
from pm_gaussdep.structure.mixed.chain import Cells, Chain, Gaps
from pm_gaussdep.structure.mixed.mixed_model import MixedModel
from pm_gaussdep.structure.mixed.regressions import LINK_VARIANCE, turn_edge, update_nodes
from pm_gaussdep.structure.prior import EDGES_PER_NODE, MAX_FEEDBACK, Prior, read_prior

OFF = ~np.eye(3, dtype=bool)
PRIOR = Prior(np.full((3, 3), -0.3), OFF, np.zeros((3, 3), bool), 2)
#: The cells are the controls, a knock-out of node 0, and a shift of node 1.
FREE, KIND = np.array([[1, 1, 1], [0, 1, 1], [1, 1, 1]], bool), np.array([-1, 0, 0])
DESIGN, LEVEL, DESIGN_VARIANCE = np.array([[1.0, 0], [1, 0], [1, 1]]), -1.5, 0.3


@pytest.fixture(autouse=True)
def strong_factors(monkeypatch):
    """Let the factor matter, so that a fault in its moves would show."""
    monkeypatch.setattr(module, "FACTOR_SPREAD", 0.05)


def prior_draws(count, rng):
    """Draw from the prior as the manual states it, by rejection."""
    weights = rng.normal(0, module.WEIGHT_VARIANCE**0.5, (count, 3, 3))
    weights *= OFF & (rng.logistic(size=weights.shape) < PRIOR.log_odds)
    share = rng.beta(module.LINK_SHAPE, module.LINK_SHAPE * 2 / EDGES_PER_NODE, (count, 1, 1))
    links = np.triu(rng.normal(0, LINK_VARIANCE**0.5, weights.shape), 1)
    links *= rng.random(weights.shape) < share
    sigma, correlations = np.abs(rng.standard_normal((count, 3))), links + links.mT + np.eye(3)
    feedback = np.diagonal(np.linalg.inv(np.eye(3) - weights), axis1=1, axis2=2)
    lawful = ((feedback > 1 / MAX_FEEDBACK) & (feedback < MAX_FEEDBACK)).all(axis=1)
    lawful &= (np.linalg.det(np.eye(3) - weights) > 0) & (np.linalg.det(correlations) > 0)
    lawful &= (np.abs(links) < 1).all(axis=(1, 2))
    spread = np.sqrt(module.FACTOR_SPREAD / rng.chisquare(1, (count, 1)))
    draws = {
        "weights": weights,
        "noise": correlations * sigma[:, None] * sigma[..., None],
        "loadings": spread * rng.standard_normal((count, 3)),
        "terms": rng.normal(0, DESIGN_VARIANCE**0.5, (count, 2, 3)) * [[1, 1, 1], [0, 1, 0]],
        "cell": rng.choice(module.CELL_VARIANCES, count, p=softmax(module.CELL_PRIOR[0])),
    }
    return {name: own[lawful] for name, own in draws.items()}


def equations(draws, cell):
    """Return a cell's I - W, and the mean and covariance of what its free equations leave."""
    free, loadings = FREE[cell], draws["loadings"]
    covariance = draws["noise"] + loadings[:, None] * loadings[..., None]
    mean = DESIGN[cell] @ draws["terms"]
    return np.eye(3) - draws["weights"] * free, mean[:, free], covariance[:, free][:, :, free]


def log_likelihood(draws, values, cells):
    total = 0
    for cell, free in enumerate(FREE):
        rows, (system, mean, covariance) = values[cells == cell], equations(draws, cell)
        gaps = (rows @ system)[..., free] - mean[:, None]
        between = np.eye(len(rows)) + (draws["cell"] * (KIND[cell] == 0))[:, None, None]
        squares = (np.linalg.solve(between, gaps) * np.linalg.solve(covariance, gaps.mT).mT).sum(
            (1, 2)
        )
        volume = len(rows) * np.linalg.slogdet(covariance)[1]
        volume += free.sum() * np.linalg.slogdet(between)[1]
        total += len(rows) * np.linalg.slogdet(system)[1] - (squares + volume) / 2
    return total


def simulate(truth, cells, rng):
    values = np.empty((len(cells), 3))
    for cell, free in enumerate(FREE):
        [system], [mean], [covariance] = equations(truth, cell)
        noise = rng.multivariate_normal(0 * mean, covariance, 1 + (cells == cell).sum())
        sources = np.full((len(noise) - 1, 3), LEVEL)
        sources[:, free] = mean + noise[1:] + noise[0] * np.sqrt(truth["cell"] * (KIND[cell] == 0))
        values[cells == cell] = sources @ np.linalg.inv(system)
    return values


def features(weights, noise, loadings, cell):
    """Return, for each draw, what the tests compare."""
    shared = np.tanh((loadings**2).sum(axis=-1))
    parts = weights[:, OFF], np.tanh(noise[:, *np.triu_indices(3)]), shared, np.log(cell)
    return np.column_stack(parts)


def run(values, cells, rng, tune, draws, thin, gaps=None):
    chain = Chain(
        Cells(values, cells, FREE, KIND, DESIGN, np.array([1]), None, True, gaps), PRIOR, None, rng
    )
    state, kept = chain.state, []
    state.variance[:, 3:5] = DESIGN_VARIANCE
    chain.warm_up(tune)
    for _ in range(draws):
        for _ in range(thin):
            chain.sweep()
        own = state.coefficients.copy()
        kept.append((own[:, :3].T, state.noise.copy(), own[:, -1], chain.cell_variance[0]))
    return features(*map(np.array, zip(*kept, strict=True)))


def of_prior(draws):
    return features(*(draws[name] for name in ("weights", "noise", "loadings", "cell")))


@pytest.mark.parametrize("sweeps", [400, pytest.param(4_000, marks=pytest.mark.slow)])
def test_chains_agree_with_integration_over_the_prior(sweeps):
    rng, cells = np.random.default_rng(0), np.repeat(range(3), [2, 2, 1])
    values = rng.normal(0, 0.8, (5, 3)) @ (np.eye(3) + 0.7 * np.eye(3, k=1))
    values[cells == 1, 0] = LEVEL
    draws = prior_draws(500 * sweeps, rng)
    weights, exact = softmax(log_likelihood(draws, values, cells))[:, None], of_prior(draws)
    assert 1 / (weights**2).sum() > 100  # with few effective draws, any answer would pass
    found = np.array([run(values, cells, rng, 50, sweeps, 1) for _ in range(12)])
    for feature in (lambda x: x != 0, lambda x: x, np.square):
        expected, means = (weights * feature(exact)).sum(axis=0), feature(found).mean(axis=1)
        variance = (weights**2 * (feature(exact) - expected) ** 2).sum(axis=0)
        error = np.sqrt(variance + means.var(axis=0, ddof=1) / len(means))
        assert (np.abs(means.mean(axis=0) - expected) <= 4.5 * error + 1e-9).all()


def test_the_cross_products_follow_the_table():
    rng, cells = np.random.default_rng(1), np.repeat(range(3), 30)
    chain = Chain(
        Cells(
            rng.normal(size=(90, 3)),
            cells,
            FREE,
            0 * KIND - 1,
            DESIGN,
            np.array([1]),
            None,
            True,
            None,
        ),
        PRIOR,
        None,
        rng,
    )
    chain.warm_up(5)
    state = chain.state
    chain._impute_noise()
    update_nodes(chain.density, state, np.arange(3), rng)
    np.testing.assert_allclose(state.gram, state.table @ state.table.T, atol=1e-8)
    np.testing.assert_allclose(state.precision @ state.noise, np.eye(3), atol=1e-8)
    system = np.eye(3) - state.coefficients[:, :3].T
    np.testing.assert_allclose(state.effects @ system, np.eye(3), atol=1e-8)


def test_turning_covered_edges_keeps_the_likelihood_and_the_prior():
    rng, rows = np.random.default_rng(3), np.zeros(5, int)
    cells = Cells(
        rng.normal(size=(5, 3)), rows, FREE[:1], KIND[:1], DESIGN[:1, :1], rows[:0], *[None] * 3
    )
    odds = np.triu(np.ones((3, 3))) - 0.8
    chain = Chain(cells, PRIOR._replace(log_odds=odds), None, rng)
    state, own, found = chain.state, chain.state.coefficients, []
    state.variance[:] = 0.5
    for _ in range(10_000):
        edges = OFF & (rng.logistic(size=(3, 3)) < odds)
        if np.linalg.matrix_power(edges, 3).any():
            continue
        own[:] = rng.normal(0, 0.5**0.5, own.shape) * np.c_[edges.T, np.ones((3, 2))]
        state.noise[:], pair = np.diag(rng.chisquare(1, 3)), []
        for turned in (False, True):
            for ends in rng.permutation(np.argwhere(edges)) if turned else ():
                turn_edge(chain.density, state, *ends, rng)
            effects = np.linalg.inv(np.eye(3) - own[:, :3])
            moments = effects @ np.c_[own[:, 3:], state.noise @ effects.T]
            pair.append([*moments.flat, *(own != 0).flat, *abs(own).flat, *state.noise.flat])
        found.append(np.subtract(*pair))
    moments, changes = np.hsplit(np.array(found), [15])
    np.testing.assert_allclose(moments, 0, atol=1e-9)
    assert changes.any(axis=1).mean() > 0.2
    assert (abs(changes.sum(axis=0)) <= 4 * np.sqrt((changes**2).sum(axis=0))).all()


@pytest.mark.slow
def test_a_chain_that_starts_in_the_posterior_stays_there():
    """The truth is a draw from its own data's posterior, so exact moves change no mean."""
    rng, cells, changes = np.random.default_rng(2), np.repeat(range(3), [12, 9, 3]), []
    draws = prior_draws(2_000, rng)
    for k in range(800):
        truth = {name: own[[k]] for name, own in draws.items()}
        values = simulate(truth, cells, rng)
        data = Cells(values, cells, FREE, KIND, DESIGN, np.array([1]), None, True, None)
        chain = Chain(data, PRIOR, None, rng)
        state, own = chain.state, chain.state.coefficients
        own[:] = np.vstack([truth["weights"][0], truth["terms"][0], truth["loadings"]]).T
        state.noise[:], state.variance[:, 3:5] = truth["noise"][0], DESIGN_VARIANCE
        chain.cell_variance[0] = truth["cell"][0]
        chain._weigh_means()
        chain.finish()
        for _ in range(20):
            chain.sweep()
        after = features(
            own[None, :, :3].mT, state.noise[None], own[None, :, -1], chain.cell_variance[:1]
        )
        before = of_prior(truth)
        changes.append(
            np.sign([after - before, abs(after) - abs(before), 1.0 * (after != 0) - (before != 0)])
        )
    assert (abs(np.sum(changes, axis=0)) <= 4 * np.sqrt(np.square(changes).sum(axis=0))).all()


@pytest.mark.slow
@pytest.mark.parametrize("readings", ["plain", "gaps"])
def test_simulation_based_calibration(readings):
    """With enough rows to be rotated; and with a count, a limit and missing cells."""
    rng, cells, ranks = np.random.default_rng(2), np.repeat(range(3), [12, 9, 3]), []
    draws = prior_draws(1_000, rng)
    readout = Readout(
        np.array([-np.inf, -0.5, -np.inf]), np.full(3, np.inf), np.eye(3)[2], np.full(24, 5.0)
    )
    for k in range(200):
        truth = {name: own[[k]] for name, own in draws.items()}
        values, gaps = simulate(truth, cells, rng), None
        if readings == "gaps":
            read, mask = readout.read(values, ~FREE[cells], rng), ~FREE[cells]
            read[:3, 0] = read[5, 2] = np.nan
            hidden = readout.indirect(read, mask) | np.isnan(read)
            gaps = Gaps(hidden, read, readout, np.zeros(3), np.ones(3))
            values = np.nan_to_num(readout.rough_levels(read, mask))
        found, actual = run(values, cells, rng, MixedModel.effort[0], 9, 25, gaps), of_prior(truth)
        ranks.append((found < actual).sum(axis=0) + rng.integers((found == actual).sum(axis=0) + 1))
    p_values = [chisquare(np.bincount(own, minlength=10)).pvalue for own in np.transpose(ranks)]
    assert min(p_values) > 0.01 / len(p_values)


def test_drivers_are_drawn_from_their_posterior():
    """One link of two series with one lag, whose weights are 0.2 one way and absent the other."""
    rng, rows = np.random.default_rng(0), np.zeros(9, int)
    prior = read_prior(read_graph(nodes=[*"abcd"]), None, None, None, 1.0, None, 2, True)
    design = np.ones((1, 2), bool), KIND[:1], DESIGN[:1, :1], rows[:0]
    chain = Chain(Cells(rng.normal(size=(9, 4)), rows, *design, *[None] * 3), prior, None, rng, 1)
    chain.state.noise[:], chain.state.coefficients[1, 2], found = [[1, 0.5], [0.5, 1]], 0.2, []
    for _ in range(1_000):
        chain.finish()
        found.append(chain.driven[1, 2])
    driver = module.DRIVER_SHARE * norm.pdf(0.2, 0, module.DRIVEN_VARIANCE**0.5) / 4
    plain = norm.pdf(0.2, 0, module.WEIGHT_VARIANCE**0.5) * expit(-1) * expit(1)
    expected = driver / (driver + (1 - module.DRIVER_SHARE) * plain)
    assert np.mean(found) == pytest.approx(expected, abs=4 * 0.5 / len(found) ** 0.5)
