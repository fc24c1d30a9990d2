"""The normaliser Ψ(θ) of the permutation likelihood, tabulated, and where that can be trusted.

Ψ is the log of a sum over all arrangements. A tiny table's are enumerated. Otherwise the inner
chain is run at *anchors*, which are values of θ around the estimate and on the path to it from 0,
and all their draws are pooled by multistate reweighting. `mininfo_evidence` integrates the result,
and `check_mininfo` measures what this or another stand-in for Ψ did to a posterior.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats
from scipy.special import logsumexp, ndtri

from pm_gaussdep._shared.errors import DataError, LimitError, ModelError, ReliabilityWarning, warn
from pm_gaussdep._shared.labels import find_labels, join_labels
from pm_gaussdep._shared.limits import Limit, check_count
from pm_gaussdep._shared.parallel import progress
from pm_gaussdep._shared.types import Draws, Floats, RandomSeed, TableLike, ValuesLike
from pm_gaussdep.mininfo import estimation
from pm_gaussdep.mininfo.arrangements import EncodedTable
from pm_gaussdep.mininfo.estimation import Estimate, WeightedDraws, long_run, potential_difference
from pm_gaussdep.mininfo.inference import widening
from pm_gaussdep.mininfo.newton import Expansion, inverse, maximise, whitener
from pm_gaussdep.mininfo.prediction import MinInfoModel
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
    except (LimitError, ModelError):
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

    anchors, means = np.array([(run.theta, run.mean) for run in runs]).swapaxes(0, 1)
    guess = np.zeros(len(runs))
    for k in range(1, len(runs)):  # from the earlier run that is nearest in divergence
        near = np.vecdot(anchors[:k] - anchors[k], means[:k] - means[k]).argmin()
        guess[k] = guess[near] + potential_difference(runs[near], runs[k])
    log_weights, variance = mbar(anchors, [run.sums for run in runs], guess)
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


#: What is tolerated beyond three Monte Carlo errors: in the mean, in sds, and in the log of the sd.
_BIAS, _SPREAD = 0.1, 0.07
#: A fresh run settles for this many autocorrelation times, and is then averaged over as many.
_TIMES = 4
_MAX_TIME, _FEWEST_DRAWS = 500, 20
_PSEUDO = "_pseudo_likelihood_approximation"


def check_mininfo(
    idata: Draws,
    statistics: Statistics,
    theta: str | xr.DataArray = "theta",
    *,
    data: TableLike | None = None,
    draws: int = 1000,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Say how far a posterior may be off because the normaliser was approximated.

    At some of the draws, fresh runs of the inner chain measure the slope of the log-likelihood.
    That is compared with the slope that the sampler had: from the inner run of
    ``gd.ExchangeStep``, from ``gd.PseudoMinInfo``, or else from the tabulated normaliser. It does
    not check that the sampler converged, which is what R-hat is for. A table with gaps is refused.

    Parameters
    ----------
    idata : DataTree
        The whole result of ``pm.sample``, whose other groups tell which sampler made it.
    statistics : Statistics
        The terms.
    theta : str or DataArray
        The name of θ in the posterior, or its draws for one table.
    data : table, optional
        The table that was observed. The default is the one that the draws record, or else the
        statistics' own.
    draws : int
        The most draws to check at.
    random_seed : int or Generator, optional
        Seed.
    progressbar : bool
        Show progress.

    Returns
    -------
    DataFrame
        For each term, ``bias`` is the posterior mean less the true one, in posterior standard
        deviations, and ``sd_ratio`` the standard deviation over the true one; each has a Monte
        Carlo error. They are first-order estimates, so large ones are only rough. ``reliable`` is
        false if either is clearly off, by more than 0.1 or 7%.

    Warns
    -----
    ReliabilityWarning
        If any term is not reliable.

    Examples
    --------
    >>> import arviz as az
    >>> import numpy as np
    >>> import pm_gaussdep as gd
    >>> statistics = gd.Statistics({"x": [1, 2, 3, 4, 5, 6], "y": [1, 3, 2, 4, 6, 5]}, "x:y")
    >>> theta = np.random.default_rng(0).normal(0.8, 0.4, (2, 100, 1))
    >>> idata = az.from_dict({"posterior": {"theta": theta}})  # stands for pm.sample()
    >>> gd.check_mininfo(idata, statistics, random_seed=1, progressbar=False)["reliable"].to_dict()
    {'x:y': True}
    """
    fitted = MinInfoModel.from_posterior(statistics, idata, theta, data=data)
    groups = idata.root.children if isinstance(idata, xr.DataTree) else {}
    if "posterior" not in groups:
        raise DataError(
            "The check needs the whole result of pm.sample, whose other groups tell which sampler "
            "made the draws. To check only some of them, give those as theta=."
        )
    table, rng = table_for(fitted.statistics), np.random.default_rng(random_seed)
    if table.gaps.any():
        raise DataError("The check needs a table without gaps, whose likelihood has one slope.")
    thetas = fitted.theta.to_numpy().reshape(-1, table.n_terms)
    if len(thetas) < _FEWEST_DRAWS:
        raise DataError(f"The check needs at least {_FEWEST_DRAWS} draws of θ, not {len(thetas)}.")
    chosen = rng.permutation(thetas)[: check_count("draws", draws, _FEWEST_DRAWS)]
    stretch, stats = widening(table), groups.get("sample_stats", xr.Dataset())
    matrix, at = stretch[:, :-1], chosen @ stretch[:, :-1].T + stretch[:, -1]

    with progress(len(chosen), "Checking", progressbar) as tick:
        chain, length = SwapChain(table, rng), estimation.probe_length(table)
        time = max(long_run(chain, own, length, 1.0).longest_time for own in at[:8])
        if time > _MAX_TIME:
            raise DataError("The inner chain hardly moves at these θ, so they cannot be checked.")
        sweeps, means, used, inner = math.ceil(_TIMES * time), [], [], 1
        if exchange := "inner_sweeps" in stats:
            inner = int(stats["inner_sweeps"].min())
            if sum(own.ndim > 1 for own in groups.get("observed_data", {}).values()) > 1:
                # The run that is recorded may be another table's.
                inner = math.ceil(inner / stats["inner_autocorrelation_time"].median() * time)
        for own in at:
            run = chain.run(own, max(sweeps, inner) + sweeps)
            means.append(run[-sweeps:].mean(axis=0))
            used.append(run[inner - 1].copy())
            tick()
    if (pseudo := _pseudo_slopes(groups, table, chosen)) is not None:
        slopes, remedy = pseudo, "Use gd.MinInfo in place of gd.PseudoMinInfo."
    elif exchange:
        slopes, remedy = used @ matrix, f"Use gd.ExchangeStep(sweeps={math.ceil(3 * time)})."
    else:
        check_tabulable(table, remedy := "Use pm.sample(step=gd.ExchangeStep()).")
        psi = tabulate(table, table.fingerprint).psi
        slopes = [psi.reweight(own).mean for own in at] @ matrix

    result = _effects(thetas, chosen, means @ matrix - slopes)
    result.index = pd.Index(table.labels, name=next(iter(statistics.coords)))
    if len(off := result[~result["reliable"]]):
        warn(
            f"The posterior of {join_labels(off.index)} is off: means by up to about "
            f"{off['bias'].abs().max():.2g} standard deviations, and standard deviations by up to "
            f"{(off['sd_ratio'] - 1).abs().max():.0%}. {remedy}",
            ReliabilityWarning,
        )
    return result


def _pseudo_slopes(
    groups: Mapping[str, xr.DataTree], table: EncodedTable, thetas: Floats
) -> Floats | None:
    """Return the gradient of Ψ that the first ``gd.PseudoMinInfo`` of these terms implies."""
    for name, cov in groups.get("constant_data", xr.Dataset()).data_vars.items():
        order = {dim: find_labels(list(cov.get_index(dim)), table.labels) for dim in cov.dims}
        if str(name).endswith(_PSEUDO) and np.min([*order.values()]) >= 0:
            estimate = groups["observed_data"][str(name).removesuffix(_PSEUDO)]
            centre = term_values(estimate, table.labels, "The estimate")
            return np.linalg.solve(cov.isel(order), (thetas - centre).T).T
    return None


def _effects(thetas: Floats, chosen: Floats, errors: Floats) -> pd.DataFrame:
    """Return what errors in the gradient of Ψ do to a posterior, to first order.

    With Σ its covariance, their mean moves it by Σ E[e], and their slope adds to its precision.
    """
    cov = np.atleast_2d(np.cov(thetas.T))
    sd = np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), np.inf))
    shifts = errors @ cov / sd
    stretches = (shifts - shifts.mean(axis=0)) * (chosen - chosen.mean(axis=0)) / sd
    ratio, root = np.maximum(1 + stretches.mean(axis=0), 0.01), math.sqrt(len(chosen))
    bias, bias_se = (own / np.maximum(ratio, 1) for own in (shifts.mean(0), shifts.std(0) / root))
    ratio_se = stretches.std(axis=0) / root / 2
    off = np.abs(bias) > _BIAS + 3 * bias_se
    off |= np.abs(ratio - 1) / 2 > _SPREAD + 3 * ratio_se
    columns = {"bias": bias, "bias_se": bias_se, "sd_ratio": np.sqrt(ratio)}
    return pd.DataFrame(columns | {"sd_ratio_se": ratio_se / np.sqrt(ratio), "reliable": ~off})
