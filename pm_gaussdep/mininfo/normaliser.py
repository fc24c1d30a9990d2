"""The normaliser Ψ(θ) of the permutation likelihood, tabulated, and where that can be trusted.

Ψ is the log of a sum over all arrangements. A tiny table's are enumerated. Otherwise the inner
chain is run at *anchors*, which are values of θ around the estimate and on the path to it from 0,
and all their draws are pooled by multistate reweighting. `mininfo_evidence` integrates the result.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import logsumexp, ndtri

from pm_gaussdep._shared.errors import GaussdepError, ModelError
from pm_gaussdep._shared.limits import Limit, check_count
from pm_gaussdep._shared.parallel import progress
from pm_gaussdep._shared.types import Floats, RandomSeed, TableLike, ValuesLike
from pm_gaussdep.mininfo import estimation
from pm_gaussdep.mininfo.arrangements import EncodedTable
from pm_gaussdep.mininfo.estimation import Estimate, WeightedDraws, long_run, potential_difference
from pm_gaussdep.mininfo.newton import Expansion, inverse, maximise, whitener
from pm_gaussdep.mininfo.statistics import Statistics, table_for
from pm_gaussdep.mininfo.swaps import Probe, SwapChain
from pm_gaussdep.mininfo.terms import term_values

#: An anchor is cut off if Ψ there, relative to 0 or to the centre, is less sure than this.
_MAX_LEVEL_ERROR = 0.5
#: The most anchors on the path from independence, and the draws at each.
_RUNGS, _RUNG_DRAWS = 120, 400
#: Where stored draws are worth fewer independent ones than this, they are not trusted.
_MIN_EFFECTIVE_DRAWS = 15
#: A table gets a quarter of the draws and rungs if a sweep costs this many compiled swaps.
_SLOW_SWEEP = 20_000
#: A swap in NumPy costs this many compiled ones.
_NUMPY_COST = 40
#: Anchors lie wider than the posterior by this over √terms, and still overlap.
_WIDENING = 1.2
#: Their number, and the draws at each, for up to so many terms.
_CLOUDS = {1: (32, 500), 3: (64, 400), 6: (128, 300), 8: (256, 160), 15: (256, 360)}


@dataclass(frozen=True)
class Tabulation:
    """Ψ for one table, relative to its observed sums and to Ψ(0).

    The likelihood is high at ``centre``. Beyond ``low`` and
    ``high`` nothing is trusted: all weight may rest on many copies of the most extreme table that
    was seen, and the effective number of draws would not show it.
    """

    psi: WeightedDraws
    centre: Floats
    low: Floats
    high: Floats

    @property
    def exact(self) -> bool:
        """Whether every arrangement was enumerated."""
        return bool(np.isinf(self.high).all())

    def trusts(self, theta: Floats) -> bool:
        """Return whether Ψ can be relied on at θ."""
        if not ((self.low <= theta) & (theta <= self.high)).all():
            return False
        return not theta.any() or self.psi.reweight(theta).effective_draws >= _MIN_EFFECTIVE_DRAWS


def check_tabulable(table: EncodedTable, remedy: str) -> None:
    """Refuse a table that has gaps, or is past the limits on a tabulation."""
    if table.gaps.any():
        raise ModelError(f"The normaliser of a table with gaps cannot be tabulated. {remedy}")
    Limit.TABULATED_CELLS.check(table.n_rows * table.n_variables, remedy)
    Limit.TABULATED_TERMS.check(table.n_terms, remedy)


def tabulate(table: EncodedTable, random_seed: RandomSeed) -> Tabulation:
    """Run the inner chain around the conditional estimate and along the path to it from 0."""
    zero, cells = np.zeros(table.n_terms), table.n_rows * table.n_variables
    try:
        check_tabulable(table, "")
    except GaussdepError:
        # Ψ = 0 is finite and never trusted, which is enough beside an exchange step.
        return Tabulation(WeightedDraws(zero[:, None], np.zeros(1), np.ones(1)), zero, zero, zero)
    if (exact := enumerate_draws(table)) is not None:
        return Tabulation(exact, zero, zero - np.inf, zero + np.inf)
    divisor = 4 if cells * (_NUMPY_COST if table.lookup is None else 1) > _SLOW_SWEEP else 1
    chain = SwapChain(table, rng := np.random.default_rng(random_seed))
    estimate = estimation.find_centre(chain, draws=500)
    shuffled, each = SwapChain(table, rng, table.shuffled(rng)), _RUNG_DRAWS // divisor
    path = estimation.sample_path(shuffled, zero, estimate.theta, each, _RUNGS // divisor)
    return _pool(chain, estimate, [_thin(probe, each) for probe in path], divisor)


def _pool(chain: SwapChain, estimate: Estimate, path: Sequence[Probe], divisor: int) -> Tabulation:
    """Run at a cloud of anchors about the estimate, and pool those draws with the path's."""
    n_terms, home, white = len(estimate.theta), chain.rows.copy(), whitener(estimate.information)
    count, each = next(size for most, size in _CLOUDS.items() if n_terms <= most)
    uniform = stats.qmc.Sobol(n_terms, rng=chain.rng).random(count)[:, : white.shape[1]]
    normal = ndtri(uniform.clip(1e-6, 1 - 1e-6))
    cloud = estimate.theta + (1 + _WIDENING / np.sqrt(n_terms)) * normal @ white.T
    runs, each = list(path), each // divisor
    for theta in cloud:
        chain.rows = home.copy()
        runs.append(_thin(long_run(chain, theta, each, estimate.probe.typical_time), each))

    anchors = np.array([run.theta for run in runs])
    guess = np.cumsum([0, *map(potential_difference, path, path[1:])])
    around = [guess[-1] + potential_difference(path[-1], run) for run in runs[len(path) :]]
    log_weights, variance = mbar(anchors, [run.sums for run in runs], np.append(guess, around))
    joined = variance[[0, len(path) - 1]].min(axis=0) < _MAX_LEVEL_ERROR**2
    sums = np.concatenate([run.sums for run in runs])
    redundancy = np.concatenate(list(map(_redundancy, runs, joined)))
    draws = WeightedDraws(sums.T.copy(), log_weights - logsumexp(log_weights), redundancy)
    margin = np.ptp(cloud, axis=0) / 2
    box = np.array([anchors.min(axis=0) - margin, anchors.max(axis=0) + margin]) * joined.any()
    return Tabulation(draws, estimate.theta, *box)


def _redundancy(run: Probe, joined: bool) -> Floats:
    """Count the draws of an anchor that is cut off, or that did not mix, for nearly nothing."""
    return np.full(len(run.sums), run.typical_time if joined and run.effective_draws >= 10 else 1e3)


def _thin(probe: Probe, count: int) -> Probe:
    """Return evenly spaced draws of a run, with its times in units of their spacing."""
    sums = probe.sums[np.linspace(0, len(probe.sums) - 1, count).astype(int)]
    spacing = len(probe.sums) / count
    times = (max(time / spacing, 1.0) for time in (probe.longest_time, probe.typical_time))
    return Probe(probe.theta, sums, *times)


#: Tables with at most this many arrangements, up to the order of the rows, are enumerated.
MAX_ENUMERATED = 50_000
_CHUNK = 2**18
#: A faint pull to its first guess holds an anchor that shares no draws with the others.
_PULL = 1e-3


def enumerate_draws(table: EncodedTable) -> WeightedDraws | None:
    """Return every arrangement of a table, or ``None`` if it has groups or there are too many."""
    n, d = table.n_rows, table.n_variables
    if table.groups.any() or (d - 1) * math.lgamma(n + 1) > math.log(MAX_ENUMERATED):
        return None
    orders = np.array(list(itertools.permutations(range(n))))
    # The order of the rows changes no sum, so the first variable stays where it is.
    choice = np.indices((1, *[len(orders)] * (d - 1))).reshape(d, -1)
    values = table.evaluate(orders[choice].reshape(d, -1))
    sums = values.reshape(table.n_terms, -1, n).sum(axis=2) - table.observed[:, None]
    even = np.zeros(sums.shape[1])
    return WeightedDraws(sums, even - np.log(len(even)), even)


def mbar(anchors: Floats, draws: Sequence[Floats], guess: Floats) -> tuple[Floats, Floats]:
    """Return log weights that pool the draws of all anchors (MBAR; Shirts and Chodera 2008).

    ``guess`` holds rough values of Ψ at the anchors, which are refined together. Also returned is
    the variance of the difference in Ψ between every two anchors: large if no chain of shared
    draws joins them, and infinite if the values could not be refined.
    """
    sums = np.concatenate(draws)
    counts = np.array([len(own) for own in draws])
    log_weights = np.empty(len(sums))
    size = max(_CHUNK // len(anchors), 1)

    def expand(potentials: Floats) -> Expansion:
        shares, overlap = np.zeros(len(anchors)), np.zeros((len(anchors), len(anchors)))
        for start in range(0, len(sums), size):
            weights = sums[start : start + size] @ anchors.T
            weights += np.log(counts) - potentials
            top = weights.max(axis=1, keepdims=True)
            weights -= top
            np.exp(np.maximum(weights, -60.0, out=weights), out=weights)
            total = weights.sum(axis=1, keepdims=True)
            weights /= total
            log_weights[start : start + size] = -(top + np.log(total))[:, 0]
            shares += weights.sum(axis=0)
            overlap += weights.T @ weights
        pull = _PULL * (potentials - guess)
        value = log_weights.sum() - counts @ potentials - pull @ (potentials - guess) / 2
        return value, shares - counts - pull, np.diag(shares + _PULL) - overlap

    _, (_, _, curvature), converged = maximise(expand, guess, tolerance=1e-2, iterations=30)
    if not converged:
        return log_weights, np.full(curvature.shape, np.inf)
    cov = np.linalg.inv(curvature)
    return log_weights, np.add.outer(np.diag(cov), np.diag(cov)) - 2 * cov


#: The degrees of freedom of the importance distribution, whose tails must be the heavier.
_DEGREES = 6
#: The share of a posterior that may lie where the tabulation is not trusted.
_UNTRUSTED = 0.08


def mininfo_evidence(
    statistics: Statistics,
    data: TableLike | None = None,
    *,
    sigma: ValuesLike,
    mu: ValuesLike = 0.0,
    draws: int = 2000,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> pd.Series:
    """Return the marginal likelihood of a set of terms, under independent normal priors on θ.

    The tabulated likelihood is integrated by importance sampling, without MCMC over θ. For any
    other prior, use ``pm.sample_smc`` on a model with ``gd.MinInfo``. The
    [limits](limits.md) on a tabulation apply.

    Parameters
    ----------
    statistics : Statistics
        The terms.
    data : table, optional
        The default is the table that the statistics were built from.
    sigma, mu : float or array_like
        The priors' standard deviations and means: one number, or one for each term. The answer
        depends on ``sigma`` however much data there is, so it has no default. Start from
        ``statistics.scale``, which makes the answer the same in any units.
    draws : int
        Importance draws, and effective draws at each point of the path from independence.
    random_seed : int or Generator, optional
        Seed.
    progressbar : bool
        Show progress.

    Returns
    -------
    Series
        In nats. ``log_bayes_factor`` is against independence: compare sets of terms on the same
        rows by its differences. ``se`` is its Monte Carlo error. ``log_marginal_likelihood`` is
        lower by d log n!, and so is comparable only between models with the same d variables.

    Raises
    ------
    ModelError
        If the table has gaps, its rows form a series, or the posterior lies where the tabulation
        cannot be trusted.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> statistics = gd.Statistics({"x": [1, 2, 3, 4, 5, 6], "y": [1, 3, 2, 4, 6, 5]}, "x:y")
    >>> sigma = 2 * statistics.scale
    >>> evidence = gd.mininfo_evidence(statistics, sigma=sigma, random_seed=1, progressbar=False)
    >>> print(evidence["log_bayes_factor"].round())
    2.0
    """
    table = table_for(statistics, data)
    remedy = "Compare the terms by the tests of gd.fit_mininfo, or on held-out rows."
    check_tabulable(table, remedy)
    if estimation.find_units(table, estimation.row_influence(table)).kind == "runs":
        raise ModelError(f"The rows form a series, which a Bayes factor would overrate. {remedy}")
    mean, scale = (
        term_values([own] * table.n_terms if np.isscalar(own) else own, table.labels, name)
        for name, own in {"mu": mu, "sigma": sigma}.items()
    )
    if (scale <= 0).any():
        raise ModelError(f"sigma is a standard deviation and must be positive, not {sigma!r}.")
    draws, rng = check_count("draws", draws, 100), np.random.default_rng(random_seed)

    def log_prior(theta: Floats) -> Floats:
        return stats.norm.logpdf(theta, mean, scale).sum(axis=-1)

    def expand(theta: Floats) -> Expansion:
        value, gradient, information = tabulation.psi.expand(theta)
        pull = (mean - theta) / scale**2
        return value + float(log_prior(theta)), gradient + pull, information + np.diag(scale**-2.0)

    with progress(None, "Marginal likelihood", progressbar) as tick:
        tabulation = tabulate(table, rng)
        mode, (_, _, curvature), _ = maximise(expand, centre := tabulation.centre, 1e-6)
        root = np.linalg.cholesky(inverse(curvature))
        proposal = stats.multivariate_t(np.zeros(len(mode)), df=_DEGREES)
        standard = proposal.rvs(draws, random_state=rng).reshape(draws, -1)
        thetas = mode + standard @ root.T
        psi = [tabulation.psi.reweight(theta).value for theta in thetas]
        offset = error = 0.0
        if not tabulation.exact:
            # Ψ is tabulated well near the data, but its level, set at 0, only roughly.
            chain = SwapChain(table, rng, table.shuffled(rng), tick)
            gain, error = estimation.log_likelihood_ratio(chain, 0 * mode, centre, draws)
            offset = gain + tabulation.psi.reweight(centre).value

    log_weights = log_prior(thetas) - psi - proposal.logpdf(standard)
    total = float(logsumexp(log_weights))
    weights = np.exp(log_weights - total)
    if weights @ list(map(tabulation.trusts, thetas)) < 1 - _UNTRUSTED:
        raise ModelError(
            "The posterior lies where the tabulated normaliser is not reliable, as with many terms "
            f"or a prior far from the data. {remedy}"
        )
    factor = total - math.log(draws) + np.log(np.diag(root)).sum() + offset
    se = math.sqrt(error**2 + weights @ weights - 1 / draws)
    marginal = factor - table.log_arrangements
    return pd.Series({"log_bayes_factor": factor, "se": se, "log_marginal_likelihood": marginal})
