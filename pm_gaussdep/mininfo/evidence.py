"""The marginal likelihood of a set of terms."""

import math

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import logsumexp

from pm_gaussdep._shared.errors import ModelError, ReliabilityWarning, warn
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.options import check_count
from pm_gaussdep._shared.parallel import progress
from pm_gaussdep._shared.types import Floats, RandomSeed, TableLike, ValuesLike
from pm_gaussdep.mininfo.core.chain import SwapChain
from pm_gaussdep.mininfo.core.newton import Expansion, inverse, maximise
from pm_gaussdep.mininfo.core.scoring import log_likelihood_ratio
from pm_gaussdep.mininfo.core.tabulation import TOLERATED, tabulate
from pm_gaussdep.mininfo.inputs.options import term_vector
from pm_gaussdep.mininfo.statistics import Statistics, table_for, with_table

#: The degrees of freedom of the importance distribution, whose tails must be the heavier.
_DEGREES = 6
#: A prior this many times wider or narrower than a term's scale gives a warning.
_OFF_SCALE = 10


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
    other prior, use ``pm.sample_smc`` on a model with ``gd.MinInfo``. The limits are 20 terms, and
    100,000 for rows × variables.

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

    Warns
    -----
    ReliabilityWarning
        If a prior is 10 times wider or narrower than ``statistics.scale``, or the posterior lies
        where the tabulation of Ψ cannot be trusted.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> statistics = gd.Statistics({"x": [1, 2, 3, 4, 5, 6], "y": [1, 3, 2, 4, 6, 5]}, "pairs")
    >>> sigma = 2 * statistics.scale
    >>> evidence = gd.mininfo_evidence(statistics, sigma=sigma, random_seed=1, progressbar=False)
    >>> print(evidence["log_bayes_factor"].round())
    2.0
    """
    table = table_for(statistics, data)
    mean = term_vector(mu, table.labels, "mu", repeat=True)
    scale = term_vector(sigma, table.labels, "sigma", repeat=True)
    if (scale <= 0).any():
        raise ModelError(f"sigma is a standard deviation and must be positive, not {sigma!r}.")
    _warn_if_off_scale(with_table(statistics, table).scale, mean, scale)
    draws, rng = check_count("draws", draws, 100), np.random.default_rng(random_seed)

    def log_prior(theta: Floats) -> Floats:
        return stats.norm.logpdf(theta, mean, scale).sum(axis=-1)

    def expand(theta: Floats) -> Expansion:
        value, gradient, information = tabulation.psi.expand(theta)
        pull = (mean - theta) / scale**2
        return value + float(log_prior(theta)), gradient + pull, information + np.diag(scale**-2.0)

    with progress(None, "Marginal likelihood", progressbar) as tick:
        tabulation = tabulate(table, rng)
        mode, (_, _, curvature), _ = maximise(expand, tabulation.centre, 1e-6)
        root = np.linalg.cholesky(inverse(curvature))
        proposal = stats.multivariate_t(np.zeros(len(mode)), df=_DEGREES)
        standard = proposal.rvs(draws, random_state=rng).reshape(draws, -1)
        thetas = mode + standard @ root.T
        psi = tabulation.evaluate(thetas)[0]
        offset = error = 0.0
        if not tabulation.exact:
            # Ψ is tabulated well near the data, but its level, set at 0, only roughly.
            chain = SwapChain(table, rng, table.shuffled(rng), tick)
            gain, error = log_likelihood_ratio(chain, 0 * mode, tabulation.centre, draws)
            offset = gain + tabulation.psi.reweight(tabulation.centre).value

    log_weights = log_prior(thetas) - psi - proposal.logpdf(standard)
    total = float(logsumexp(log_weights))
    weights = np.exp(log_weights - total)
    if weights @ list(map(tabulation.trusts, thetas)) < 1 - 2 * TOLERATED:
        warn(
            "The marginal likelihood may be too high: the posterior lies where the tabulated "
            "normaliser is not reliable, as with many terms or a prior far from the data. Compare "
            "these terms by the AIC of gd.fit_mininfo instead.",
            ReliabilityWarning,
        )
    factor = total - math.log(draws) + np.log(np.diag(root)).sum() + offset
    se = math.sqrt(error**2 + weights @ weights - 1 / draws)
    marginal = factor - table.log_arrangements
    return pd.Series({"log_bayes_factor": factor, "se": se, "log_marginal_likelihood": marginal})


def _warn_if_off_scale(scale: pd.Series, mean: Floats, sigma: Floats) -> None:
    """Name priors that are far too wide, or that allow next to no dependence."""
    ratio = sigma / scale
    off = ratio[(ratio > _OFF_SCALE) | (np.hypot(mean, sigma) < scale / _OFF_SCALE)]
    if len(off):
        warn(
            f"The prior is far off the scale of {join_labels(off.index)}: sigma is "
            f"{off.iloc[0]:.3g} times the θ of a moderate dependence for {off.index[0]!r}. θ is in "
            "the columns' units, and such a prior decides the Bayes factor. Use "
            "sigma=statistics.scale, or a small multiple of it.",
            ReliabilityWarning,
        )
