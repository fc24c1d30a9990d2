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

from pm_gaussdep._shared.errors import LimitError, ModelError
from pm_gaussdep._shared.limits import Limit, check_count
from pm_gaussdep._shared.parallel import progress
from pm_gaussdep._shared.types import Floats, RandomSeed, TableLike, ValuesLike
from pm_gaussdep.mininfo import estimation
from pm_gaussdep.mininfo.arrangements import EncodedTable
from pm_gaussdep.mininfo.estimation import WeightedDraws, long_run, potential_difference
from pm_gaussdep.mininfo.newton import Expansion, inverse, maximise, whitener
from pm_gaussdep.mininfo.sinkhorn import softmax_rows
from pm_gaussdep.mininfo.statistics import Statistics, table_for
from pm_gaussdep.mininfo.swaps import Probe, SwapChain
from pm_gaussdep.mininfo.terms import term_values

#: Tables with at most this many arrangements, up to the order of the rows, are enumerated.
MAX_ENUMERATED = 50_000
#: The most anchors on the path from independence, and the draws at each.
_RUNGS, _RUNG_DRAWS = 120, 400
#: Where stored draws are worth fewer independent ones than this, they are not trusted.
_MIN_EFFECTIVE_DRAWS = 15
#: A table gets a quarter of the draws and rungs if a sweep costs this many compiled swaps. A swap
#: in NumPy costs this many of those.
_SLOW_SWEEP, _NUMPY_COST = 20_000, 40
#: Anchors lie wider than the posterior by this over √terms, and still overlap.
_WIDENING = 1.2
#: Their number, and the draws at each, for up to so many terms.
_CLOUDS = {1: (32, 500), 3: (64, 400), 6: (128, 300), 8: (256, 160), 15: (256, 360)}
#: Over this many standard errors, the difference in Ψ between two anchors is good to half a nat.
_REACH = 7
_PASSES = 4


@dataclass(frozen=True)
class Tabulation(WeightedDraws):
    """Ψ for one table, relative to its observed sums and to Ψ(0).

    A draw's ``redundancy`` is 1 if it is independent, more if it resembles its neighbours, and 0 if
    it is a term of the exact sum. The likelihood is high at ``centre``. Outside the ``box``, which
    is two corners, nothing is trusted: all weight may rest on many copies of the most extreme table
    that was seen, and the effective number of draws would not show it.
    """

    redundancy: Floats
    centre: Floats
    box: tuple[Floats, Floats]

    @property
    def exact(self) -> bool:
        """Whether every arrangement was enumerated."""
        return not self.redundancy.any()

    def trusts(self, theta: Floats) -> bool:
        """Return whether Ψ can be relied on at θ."""
        precise = self.weigh(theta)[0] ** 2 @ self.redundancy <= 1 / _MIN_EFFECTIVE_DRAWS
        return not theta.any() or bool(precise and np.array_equal(theta.clip(*self.box), theta))


def check_tabulable(table: EncodedTable, remedy: str) -> None:
    """Refuse a table that has gaps, or is past the limits on a tabulation."""
    if table.gaps.any():
        raise ModelError(f"The normaliser of a table with gaps cannot be tabulated. {remedy}")
    Limit.TABULATED_CELLS.check(table.n_rows * table.n_variables, remedy)
    Limit.TABULATED_TERMS.check(table.n_terms, remedy)


def tabulate(table: EncodedTable, random_seed: RandomSeed) -> Tabulation:
    """Run the inner chain around the conditional estimate and along the path to it from 0."""
    zero = np.zeros(table.n_terms)
    try:
        check_tabulable(table, "")
    except (LimitError, ModelError):
        # Ψ = 0 is finite and never trusted, which is enough beside an exchange step.
        return Tabulation(zero[:, None], 0.0, np.ones(1), zero, (zero, zero))
    n, d = table.n_rows, table.n_variables
    if not table.groups.any() and (d - 1) * math.lgamma(n + 1) <= math.log(MAX_ENUMERATED):
        return _enumerate(table)
    divisor = 4 if n * d * (_NUMPY_COST if table.lookup is None else 1) > _SLOW_SWEEP else 1
    chain = SwapChain(table, rng := np.random.default_rng(random_seed))
    centre, home = estimation.find_centre(chain), chain.rows.copy()
    shuffled, each = SwapChain(table, rng, table.shuffled(rng)), _RUNG_DRAWS // divisor
    path = estimation.sample_path(shuffled, zero, centre.theta, each, _RUNGS // divisor)
    runs = [_thin(probe, each) for probe in path]

    count, each = next(size for most, size in _CLOUDS.items() if len(zero) <= most)
    white, each = whitener((centre.information + path[-1].information) / 2), each // divisor
    uniform = stats.qmc.Sobol(len(zero), rng=rng).random(count)[:, : white.shape[1]]
    cloud = (1 + _WIDENING / np.sqrt(len(zero))) * ndtri(uniform.clip(1e-6, 1 - 1e-6)) @ white.T
    for theta in centre.theta + cloud:
        chain.rows = home.copy()
        runs.append(_thin(long_run(chain, theta, each, centre.typical_time), each))

    anchors, margin = np.array([run.theta for run in runs]), np.ptp(cloud, axis=0) / 2
    box = anchors.min(axis=0) - margin, anchors.max(axis=0) + margin
    sums = np.concatenate([run.sums for run in runs]).T.copy()
    return Tabulation(sums, *_pool(runs, len(path) - 1), centre.theta, box)


def _enumerate(table: EncodedTable) -> Tabulation:
    """Return the exact sum. The order of the rows changes nothing, so one variable stays put."""
    n, d, zero = table.n_rows, table.n_variables, np.zeros(table.n_terms)
    orders = np.array(list(itertools.permutations(range(n))))
    choice = np.indices((1, *[len(orders)] * (d - 1))).reshape(d, -1)
    values = table.evaluate(orders[choice].reshape(d, -1))
    sums = values.reshape(table.n_terms, -1, n).sum(axis=2) - table.observed[:, None]
    exact = np.zeros(sums.shape[1])
    return Tabulation(sums, -math.log(len(exact)), exact, zero, (zero - np.inf, zero + np.inf))


def _thin(probe: Probe, count: int) -> Probe:
    """Return evenly spaced draws of a run, with its times in units of their spacing."""
    sums = probe.sums[np.linspace(0, len(probe.sums) - 1, count).astype(int)]
    spacing = len(probe.sums) / count
    times = (max(time / spacing, 1.0) for time in (probe.longest_time, probe.typical_time))
    return Probe(probe.theta, sums, *times)


def _pool(runs: Sequence[Probe], centre: int) -> tuple[Floats, Floats]:
    """Return the log weights and the redundancy of all draws (MBAR; Shirts and Chodera 2008).

    The runs are a path from 0 to the ``centre``, and then a cloud. The level of Ψ at each anchor is
    integrated from the nearest earlier one. A few passes of the self-consistent equations then
    reconcile the anchors that share draws. An anchor counts for nearly nothing if it did not
    mix, or if no chain of short steps joins it to 0 or to the centre.
    """
    anchors, means = np.array([(run.theta, run.mean) for run in runs]).swapaxes(0, 1)
    levels, joined = np.zeros(len(runs)), np.ones(len(runs), dtype=bool)
    for k in range(1, len(runs)):
        divergences = np.vecdot(anchors[:k] - anchors[k], means[:k] - means[k])
        near = divergences.argmin()
        levels[k] = levels[near] + potential_difference(runs[near], runs[k])
        joined[k] = k == centre or (joined[near] and divergences[near] < _REACH**2)
    counts = np.array([len(run.sums) for run in runs])
    for _ in range(_PASSES):
        owners = (softmax_rows(run.sums @ anchors.T + (np.log(counts) - levels)) for run in runs)
        shares, totals = zip(*((own.sum(axis=0), total) for own, total in owners), strict=True)
        levels += np.log(sum(shares) / counts + 1e-300)
    log_weights, sound = -np.concatenate(totals), [run.effective_draws >= 10 for run in runs]
    redundancy = np.where(joined & sound, [run.typical_time for run in runs], 1e3)
    return log_weights - logsumexp(log_weights), redundancy.repeat(counts)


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
    if estimation.find_units(table).kind == "runs":
        raise ModelError(f"The rows form a series, which a Bayes factor would overrate. {remedy}")
    mean, scale = (
        term_values([own] * table.n_terms if np.isscalar(own) else own, table.labels, name)
        for name, own in {"mu": mu, "sigma": sigma}.items()
    )
    if (scale <= 0).any():
        raise ModelError(f"sigma is a standard deviation and must be positive, not {sigma!r}.")
    draws, rng = check_count("draws", draws, 100), np.random.default_rng(random_seed)

    def expand(theta: Floats) -> Expansion:
        value, gradient, information = tabulation.expand(theta)
        pull = (mean - theta) / scale**2
        value -= float(pull @ (mean - theta)) / 2
        return value, gradient + pull, information + np.diag(scale**-2.0)

    with progress(None, "Marginal likelihood", progressbar):
        tabulation = tabulate(table, rng)
        mode, (_, _, curvature), _ = maximise(expand, centre := tabulation.centre, 1e-6)
        root = np.linalg.cholesky(inverse(curvature))
        proposal = stats.multivariate_t(np.zeros(len(mode)), df=_DEGREES)
        standard = proposal.rvs(draws, random_state=rng).reshape(draws, -1)
        thetas = mode + standard @ root.T
        psi = [tabulation.weigh(theta)[1] for theta in thetas]
        offset = error = 0.0
        if not tabulation.exact:
            # Ψ is tabulated well near the data, but its level, set at 0, only roughly.
            chain = SwapChain(table, rng, table.shuffled(rng))
            gain, error = estimation.log_likelihood_ratio(chain, 0 * mode, centre, draws)
            offset = gain + float(tabulation.weigh(centre)[1])

    log_weights = stats.norm.logpdf(thetas, mean, scale).sum(1) - psi - proposal.logpdf(standard)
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
