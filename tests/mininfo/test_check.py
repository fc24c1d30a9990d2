"""gd.check_mininfo measures errors that are known exactly."""

import arviz as az
import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

import pm_gaussdep as gd
from pm_gaussdep.mininfo.normaliser import tabulate
from pm_gaussdep.mininfo.statistics import table_for
from tests.mininfo.exact import moments, two_by_two, two_by_two_loglik, two_by_two_posterior

CELLS = (60, 40, 35, 65)
STATISTICS = gd.Statistics(two_by_two(*CELLS), "pairs")
QUIET = {"random_seed": 1, "progressbar": False}
GRID = np.linspace(-6, 5, 2201)


def posterior(logp, **groups):
    draws = np.random.default_rng(0).choice(GRID, (2, 1000, 1), p=softmax(logp))
    dims = {"theta": ["term"], "t": ["term"], "t_pseudo_likelihood_approximation": ["term", "aux"]}
    return az.from_dict(
        {"posterior": {"theta": draws}, **groups},
        dims=dims,
        coords=STATISTICS.coords | {"aux": list(STATISTICS.terms)},
    )


def tabulated(mu, sigma):
    psi = tabulate(table := table_for(STATISTICS), table.fingerprint)
    return stats.norm.logpdf(GRID, mu, sigma) - [psi.weigh([at])[1] for at in GRID]


def test_a_good_tabulation_passes():
    found = gd.check_mininfo(posterior(tabulated(0, 5)), STATISTICS, **QUIET).loc["x:y"]
    assert found["reliable"]
    assert found["bias"] == pytest.approx(0, abs=0.06)
    assert found["sd_ratio"] == pytest.approx(1, abs=0.04)


def test_the_bias_under_a_far_prior_is_measured():
    logp = tabulated(-4, 0.1)
    with pytest.warns(gd.ReliabilityWarning, match=r"'x:y' is off.*gd.ExchangeStep\(\)"):
        found = gd.check_mininfo(posterior(logp), STATISTICS, **QUIET).loc["x:y"]
    mean, sd = moments(GRID, logp)
    true_mean, _ = two_by_two_posterior(CELLS, -4, 0.1)
    assert found["bias"] == pytest.approx((mean - true_mean) / sd, rel=0.1)


@pytest.mark.parametrize("sweeps", [1, 100])
def test_exchange_draws_are_judged_by_their_inner_run(sweeps, recwarn):
    rare = (5, 10, 10, 175)
    logp, statistics = two_by_two_loglik(rare, GRID), gd.Statistics(two_by_two(*rare), "pairs")
    sample_stats = {"inner_sweeps": sweeps, "inner_autocorrelation_time": 2.0}
    idata = posterior(
        logp, sample_stats={k: np.full((2, 1000), v) for k, v in sample_stats.items()}
    )
    assert gd.check_mininfo(idata, statistics, **QUIET)["reliable"].item() == (sweeps > 1)
    assert ["sweeps=" in str(warning.message) for warning in recwarn] == [True] * (sweeps == 1)


def test_a_pseudo_approximation_that_is_too_narrow_is_measured():
    mean, sd = two_by_two_posterior(CELLS, 0, 100)
    constants = {"t_pseudo_likelihood_approximation": np.array([[(0.7 * sd) ** 2]])}
    logp = stats.norm.logpdf(GRID, mean, 0.7 * sd)
    idata = posterior(logp, constant_data=constants, observed_data={"t": np.array([mean])})
    with pytest.warns(gd.ReliabilityWarning, match="in place of gd.PseudoMinInfo"):
        found = gd.check_mininfo(idata, STATISTICS, **QUIET)
    assert found["sd_ratio"].item() == pytest.approx(0.7, abs=0.04)


def test_too_few_draws_are_refused():
    with pytest.raises(gd.DataError, match="at least 20 draws"):
        gd.check_mininfo(posterior(-(GRID**2)).isel(draw=slice(5)), STATISTICS)


def test_draws_without_their_other_groups_are_refused():
    idata = posterior(-(GRID**2))
    for draws in (idata.posterior.to_dataset(), idata.posterior.isel(chain=[0])):
        with pytest.raises(gd.DataError, match="whole result"):
            gd.check_mininfo(draws, STATISTICS)
