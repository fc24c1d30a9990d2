"""Choosing terms: backward selection by the AIC, and the marginal likelihood of a set of terms."""

import math
from collections import Counter
from collections.abc import Collection, Hashable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import logsumexp

from pm_gaussdep._shared.errors import Held, ModelError, ReliabilityWarning, held_warnings, warn
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.limits import Limit, check_choice, check_count
from pm_gaussdep._shared.parallel import progress, run_tasks
from pm_gaussdep._shared.types import Floats, RandomSeed, TableLike, ValuesLike
from pm_gaussdep.mininfo.arrangements import EncodedTable
from pm_gaussdep.mininfo.estimation import log_likelihood_ratio
from pm_gaussdep.mininfo.inference import MinInfoFit, read_estimator
from pm_gaussdep.mininfo.newton import Expansion, inverse, maximise
from pm_gaussdep.mininfo.normaliser import tabulate
from pm_gaussdep.mininfo.statistics import Statistics, table_for, with_table
from pm_gaussdep.mininfo.swaps import SwapChain
from pm_gaussdep.mininfo.terms import term_positions, term_vector


def select_mininfo(
    statistics: Statistics,
    data: TableLike | None = None,
    method: str = "cle",
    *,
    test: str = "wald",
    keep: Collection[Hashable] = (),
    regularization: bool | float = False,
    draws: int = 2000,
    partners: int | None = None,
    n_jobs: int | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> MinInfoFit:
    """Remove terms one at a time, for as long as that lowers the AIC.

    The levels of a category go together, and a product stays while a longer one contains it.
    The last term stays even if independence is better, as a positive ``aic`` then shows. Standard
    errors and tests take no account of the selection, so the p-values of the terms that are left
    are too small.

    Parameters
    ----------
    statistics, data, method, regularization, draws, partners, random_seed, progressbar
        As for ``gd.fit_mininfo``.
    test : {"wald", "score", "likelihood_ratio"}
        The statistic that stands for the loss in twice the log-likelihood. ``"wald"`` needs one
        fit a step; the others need one for each candidate.
    keep : list, optional
        Terms that must stay.
    n_jobs : int, optional
        Workers for the candidates' fits, as in joblib. The result does not depend on it.

    Returns
    -------
    MinInfoFit
        The fit of the terms that are left; ``dropped`` lists the others. Its ``statistics`` hold
        those terms, for a PyMC model.

    Examples
    --------
    >>> import numpy as np
    >>> import pm_gaussdep as gd
    >>> x, noise, z = np.random.default_rng(0).normal(size=(3, 100))
    >>> statistics = gd.Statistics({"x": x, "y": x + noise, "z": z}, "pairs")
    >>> gd.select_mininfo(statistics, method="ple", progressbar=False).theta.index.tolist()
    ['x:y']
    """
    check_choice("test", test, ("wald", "score", "likelihood_ratio"))
    table = table_for(statistics, data)
    options = regularization, draws, partners, random_seed, progressbar
    estimator = read_estimator(table, method, *options)
    fixed = {table.terms[k].family for k in term_positions(table, keep)} if len(keep) else set()
    fit, dropped = estimator.fit(with_table(statistics, table)), {}
    while candidates := [name for name in _removable(table) if name not in fixed]:
        quiet = replace(fit, _estimator=replace(estimator, progressbar=False))
        results = run_tasks(
            _aic_change,
            [(quiet, test, name) for name in candidates],
            n_jobs=1 if test == "wald" else n_jobs,
            progressbar=progressbar and test != "wald",
            description="Testing terms",
        )
        for warning in dict.fromkeys(own for _, held in results for own in held):
            warn(*warning)
        changes = [change for change, _ in results]
        if min(changes) >= 0:
            break
        worst = candidates[changes.index(min(changes))]
        dropped[worst] = min(changes)
        table = table.with_terms([k for k, term in enumerate(table.terms) if term.family != worst])
        fit = estimator.fit(with_table(statistics, table))
    history = pd.Series(dropped, dtype=float, name="aic_change").rename_axis("term")
    return replace(fit, dropped=history.to_frame(), _selected=True)


def _aic_change(fit: MinInfoFit, test: str, family: str) -> tuple[float, Held]:
    """Return the change in AIC without some terms, and the warnings that a worker would lose."""
    held: Held = []
    with held_warnings(held):
        result = fit._test(test, family)
    return result["statistic"] - 2 * result["df"], held


def _removable(table: EncodedTable) -> list[str]:
    """Return the families of terms that no other product contains."""
    families = {term.family: term for term in table.terms}
    products = {name: Counter(t.names) for name, t in families.items() if t.function is None}
    inside = {name for name, own in products.items() if any(own < o for o in products.values())}
    return [name for name in families if name not in inside] if len(families) > 1 else []


#: The degrees of freedom of the importance distribution, whose tails must be the heavier.
_DEGREES = 6
#: A prior this many times wider or narrower than a term's scale gives a warning.
_OFF_SCALE = 10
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

    Warns
    -----
    ReliabilityWarning
        If a prior is 10 times wider or narrower than ``statistics.scale``, or the posterior lies
        where the tabulation of Ψ cannot be trusted, as is usual with 15 terms or more.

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
    remedy = "Compare the terms by the AIC of gd.fit_mininfo."
    Limit.TABULATED_CELLS.check(table.n_rows * table.n_variables, remedy)
    Limit.TABULATED_TERMS.check(table.n_terms, remedy)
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
        psi = [tabulation.psi.reweight(theta).value for theta in thetas]
        offset = error = 0.0
        if not tabulation.exact:
            # Ψ is tabulated well near the data, but its level, set at 0, only roughly.
            chain = SwapChain(table, rng, table.shuffled(rng), tick)
            gain, error = log_likelihood_ratio(chain, 0 * mode, tabulation.centre, draws)
            offset = gain + tabulation.psi.reweight(tabulation.centre).value

    log_weights = log_prior(thetas) - psi - proposal.logpdf(standard)
    total = float(logsumexp(log_weights))
    weights = np.exp(log_weights - total)
    if weights @ list(map(tabulation.trusts, thetas)) < 1 - _UNTRUSTED:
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
