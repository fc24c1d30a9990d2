"""The response model's sampler, against integration over the prior and against calibration."""

import numpy as np
import pytest
from scipy.stats import chisquare

from pm_gaussdep.structure.responses import gibbs
from pm_gaussdep.structure.responses.equations import block, build_state, mean_responses
from pm_gaussdep.structure.responses.gibbs import Chain, run_chain
from tests.structure.responses.reference import (
    log_likelihood,
    prior_draws,
    small_model,
    with_responses,
)

LOOP = [[1.5, 1.2, -0.5], [0.9, 1.4, 0.3], [0.2, -0.8, -1.2]]
CASES = {
    "every node targeted": small_model(LOOP, [0, 1, 2], precision=2),
    "one node targeted": small_model([[1.5, 1.8, -1.6]], [0], precision=6),
    "hubs, strays and misfit": small_model(LOOP[:2], [0, 0], extras=True, precision=3),
    "one parent at most": small_model(LOOP[:2], [0, 1], most=1, precision=3),
}


def by_source(run):
    """Return a run's coefficients as (draw, node × source)."""
    parts = [part.toarray().reshape(len(run.fits), -1, 3) for part in (run.weights, run.pushes)]
    return np.concatenate(parts, axis=1).mT.reshape(len(run.fits), -1)


@pytest.mark.parametrize("name", CASES)
def test_chains_agree_with_integration_over_the_prior(name):
    model, rng = CASES[name], np.random.default_rng(1)
    count = len(model.design)
    values, means = prior_draws(model, 200_000, rng)
    weights = np.exp(log_likelihood(model, means))[:, None]
    weights /= weights.sum()
    values = values[..., : 3 + count].reshape(len(values), -1)
    runs = [
        run_chain(model, np.zeros(count), count, 15, 250, 3, seed)
        for seed in np.random.SeedSequence(2).spawn(12)
    ]
    draws = np.array([by_source(run) for run in runs])
    for found, exact in [
        ((draws != 0).mean(axis=1), values != 0),
        (draws.mean(axis=1), values),
        ((draws**2).mean(axis=1), values**2),
    ]:
        expected = (weights * exact).sum(axis=0)
        variance = (weights**2 * (exact - expected) ** 2).sum(axis=0) + found.var(0, ddof=1) / 12
        assert (np.abs(found.mean(axis=0) - expected) <= 4.5 * np.sqrt(variance) + 1e-9).all()


def test_reversals_alone_keep_the_prior():
    """Started from exact draws, a valid move leaves them exact, however often it is made."""
    model, rng = (
        small_model([[0, 0, 0]], [0], extras=True, precision=1e-9),
        np.random.default_rng(3),
    )
    model.variance[:, :3] *= [[1, 2, 0.5], [1, 1, 3], [0.5, 1, 1]]
    model.odds[:3] = 0.2, 0.3, 1.0
    before = prior_draws(model, 8_000, rng)[0]
    after = before.copy()
    for coefficients in after:
        with block(model, build_state(model, coefficients), np.arange(3), 24) as state:
            for _ in range(6):
                gibbs.reverse_edge(model, state, 1.0, rng)
    assert ((after != 0) != (before != 0)).any(axis=(1, 2)).mean() > 0.05
    for feature in (np.sign, np.abs, lambda values: 1.0 * (values != 0)):
        change = feature(after) - feature(before)
        assert (
            np.abs(change.mean(axis=0)) <= 4 * change.std(axis=0) / len(change) ** 0.5 + 1e-9
        ).all()


def test_rank_one_changes_track_the_products():
    model = CASES["hubs, strays and misfit"]
    chain = Chain(model, np.random.default_rng(4))
    chain.advance(450)
    fresh = build_state(model, chain.state.coefficients)
    for kept, exact in zip(chain.state[:4], fresh[:4], strict=True):
        np.testing.assert_allclose(kept, exact, atol=1e-8)
    assert fresh.fit[0] == pytest.approx(log_likelihood(model, mean_responses(fresh).T))


@pytest.mark.parametrize("repeats", [100, pytest.param(3_000, marks=pytest.mark.slow)])
def test_simulation_based_calibration(repeats):
    """With sharp data and strong loops, where integration over the prior would fail.

    About one run in forty stays in a minor mode here, so runs are pooled, as they are in a fit.
    """
    rng = np.random.default_rng(5)
    model = small_model(LOOP[:2], [0, 1], extras=True, precision=60)
    ranks = []
    for truth, means in list(zip(*prior_draws(model, 2 * repeats, rng), strict=True))[:repeats]:
        own = with_responses(model, means, rng)
        seeds = np.random.SeedSequence(rng.integers(2**32)).spawn(3)
        runs = [run_chain(own, np.zeros(2), 2, 50, 3, 15, seed) for seed in seeds]
        draws = np.vstack([np.column_stack([by_source(run), run.fits]) for run in runs])
        draws = draws[:, [1, 2, 3, 5, 7, 9, 10, 11, 13, -1]]
        actual = np.append(
            truth[:, :5].ravel()[[1, 2, 3, 5, 7, 9, 10, 11, 13]], log_likelihood(own, means)
        )
        ranks.append((draws < actual).sum(axis=0) + rng.integers((draws == actual).sum(axis=0) + 1))
    p_values = [chisquare(np.bincount(own, minlength=10)).pvalue for own in np.transpose(ranks)]
    assert min(p_values) > 0.001


def test_a_block_keeps_what_lies_ahead_of_its_nodes_up_to_date():
    model, nodes = CASES["hubs, strays and misfit"], np.array([2, 0])
    (chain := Chain(model, rng := np.random.default_rng(6))).advance(30)
    with block(model, chain.state, nodes, 100) as state:
        gibbs.update_nodes(model, state, np.tile(nodes, 10), 1.0, rng)
    assert state.delayed[0] > 10
    with block(model, build_state(model, state.coefficients), nodes, 0) as fresh:
        for name in ("table", "ahead", "diagonals"):
            np.testing.assert_allclose(getattr(state, name), getattr(fresh, name), atol=1e-9)
