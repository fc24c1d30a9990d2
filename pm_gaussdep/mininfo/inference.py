"""Point estimates of θ, with standard errors and tests."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats

from pm_gaussdep._shared.display import Displayed, Parts
from pm_gaussdep._shared.errors import ModelError, NotIdentifiedError, ReliabilityWarning, warn
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.limits import Limit, check_choice, check_count
from pm_gaussdep._shared.parallel import progress
from pm_gaussdep._shared.results import resolve_ci_prob, summarize_draws
from pm_gaussdep._shared.types import Floats, LabelsLike, RandomSeed, TableLike
from pm_gaussdep.mininfo.arrangements import EncodedTable
from pm_gaussdep.mininfo.estimation import (
    Contrasts,
    check_existence,
    log_likelihood_ratio,
    long_run,
    pseudo_estimate,
    solve,
)
from pm_gaussdep.mininfo.newton import inverse
from pm_gaussdep.mininfo.prediction import MinInfoModel
from pm_gaussdep.mininfo.statistics import Statistics, rescale, table_for, with_table
from pm_gaussdep.mininfo.swaps import SwapChain
from pm_gaussdep.mininfo.terms import term_positions

METHODS = {"cle": "Conditional maximum likelihood", "ple": "Maximum pseudo-likelihood"}
#: The fewest effective draws a term, for a covariance matrix that can be inverted.
_DRAWS_TO_FIT, _DRAWS_TO_TEST = 30, 50


@dataclass(frozen=True)
class Estimator:
    """The options of ``gd.fit_mininfo``. Each use has a generator of its own, from ``seed``."""

    method: str
    regularization: float
    draws: int
    pairs: int | None
    seed: int
    progressbar: bool

    def fit(self, statistics: Statistics) -> "MinInfoFit":
        """Return the labelled estimate for the statistics' own table."""
        theta, cov = self.estimate(table_for(statistics))
        index = pd.Index(statistics.terms, name="term")
        labelled = pd.Series(theta, index, name="theta"), pd.DataFrame(cov, index, index)
        dropped = pd.DataFrame({"aic_change": []}, index[:0])
        return MinInfoFit(*labelled, dropped, statistics, self)

    def estimate(self, table: EncodedTable) -> tuple[Floats, Floats]:
        """Return the estimate for a table, where it must exist, and its covariance."""
        with progress(None, METHODS[self.method], self.progressbar) as tick:
            if self.method == "ple":
                return pseudo_estimate(Contrasts(table, self.pairs, tick))
            draws = max(self.draws, _DRAWS_TO_FIT * table.n_terms)
            chain = SwapChain(table, np.random.default_rng([self.seed, 0]), tick=tick)
            estimate = solve(chain, self.regularization, draws)
        if not estimate.converged:
            raise NotIdentifiedError(
                "Monte Carlo scoring did not converge: the data are nearly separated, or the "
                "dependence so strong that nearly every swap is refused. Use a larger "
                "regularization, fewer terms, or method='ple'."
            )
        if (found := estimate.probe.effective_draws) < draws / 10:
            warn(
                f"The inner chain mixes slowly, and gave {found:.0f} effective draws where {draws} "
                "were asked for. The estimate and its standard errors are noisy: ask for more "
                "draws, or use regularization.",
                ReliabilityWarning,
            )
        return estimate.theta, inverse(estimate.information) / (1 + self.regularization)


def _squared_distance(vector: Floats, cov: Floats, which: list[int]) -> float:
    return float(vector[which] @ inverse(cov[np.ix_(which, which)]) @ vector[which])


def read_estimator(
    table: EncodedTable,
    method: str,
    regularization: bool | float = False,
    draws: int = 2000,
    partners: int | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> Estimator:
    """Check the options of ``gd.fit_mininfo``, and that the table has an estimate under them."""
    check_choice("method", method, METHODS)
    weight = 1 / table.n_rows if regularization is True else float(regularization or 0)
    if not 0 <= weight < math.inf:
        raise ModelError(f"regularization must be True or at least 0, not {regularization!r}.")
    if weight and method == "ple":
        raise ModelError("regularization needs method='cle': its prior is not conjugate to 'ple'.")
    each = None if partners is None else check_count("partners", partners, 2, Limit.ROWS)
    pairs = None if each is None else each * table.n_rows // 2
    draws, rng = check_count("draws", draws, 50), np.random.default_rng(random_seed)
    Limit.ARRAY.check(draws * table.n_terms, "Use fewer draws.", "draws × terms")
    if not weight:
        check_existence(table, pairs)
    return Estimator(method, weight, draws, pairs, int(rng.integers(2**63)), progressbar)


#: Normal draws of an estimate, to carry its error to a partial correlation.
_DRAWS = 4000
_SELECTED = (
    "These rows also chose the terms, so the p-values are too small and the intervals too narrow.\n"
    "To test a term, fit these terms to other rows."
)


@dataclass(frozen=True, repr=False, eq=False)
class MinInfoFit(Displayed):
    """An estimate of θ, from ``gd.fit_mininfo`` or ``gd.select_mininfo``.

    Attributes
    ----------
    theta : Series
        The estimate for each term.
    cov : DataFrame
        Its covariance: the inverse information, or the sandwich for the pseudo-likelihood.
    dropped : DataFrame
        The terms that selection removed, in order, each with the change in AIC.
    statistics : Statistics
        The terms that were fitted or kept, for the fitted table. They can go into a PyMC model.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> data = {"x": [0.2, 0.5, 0.9, 0.4, 0.7], "y": [3, 0, 1, 2, 2]}
    >>> fit = gd.fit_mininfo(gd.Statistics(data, [("x", "y")]), data, "ple", progressbar=False)
    >>> list(fit.to_dataframe(ci_prob=0.95))
    ['theta', 'se', 'ci_lower', 'ci_upper', 'z', 'p_value']
    >>> list(fit.wald_test().index)
    ['statistic', 'df', 'p_value']
    """

    theta: pd.Series
    cov: pd.DataFrame
    dropped: pd.DataFrame
    statistics: Statistics
    _estimator: Estimator
    _selected: bool = False
    _number_format = "{:.3g}"

    @cached_property
    def model(self) -> MinInfoModel:
        """The model at the estimate, for predictions. It takes no account of θ's errors."""
        return MinInfoModel(self.statistics, self.theta)

    @property
    def method(self) -> str:
        """``"cle"`` or ``"ple"``."""
        return self._estimator.method

    @property
    def se(self) -> pd.Series:
        """The standard error for each term."""
        return pd.Series(np.sqrt(np.diag(self.cov)), index=self.theta.index, name="se")

    @property
    def loglik(self) -> float:
        """The conditional log-likelihood at the estimate, less that of independence, in nats.

        It is found by path sampling when first asked for. Being relative to independence, it is
        comparable between fits to the same rows, even if their terms use different columns.
        """
        return self._loglik[0]

    @property
    def loglik_se(self) -> float:
        """The Monte Carlo error of ``loglik``."""
        return self._loglik[1]

    @property
    def aic(self) -> float:
        """Akaike's criterion, which is 0 for independence. Lower is better."""
        return 2 * len(self.theta) - 2 * self.loglik

    def to_dataframe(self, ci_prob: float | None = None, *, scale: str = "raw") -> pd.DataFrame:
        """Return each term's estimate, standard error, interval and Wald test.

        ``scale`` is ``"raw"``, ``"common"`` or ``"partial_correlation"``, as for
        `MinInfoModel.summary`. It changes no test.
        """
        theta, se = self.theta, self.se
        half, z = stats.norm.ppf((1 + resolve_ci_prob(ci_prob)) / 2) * se, theta / se
        table = pd.DataFrame(
            {"theta": theta, "se": se, "ci_lower": theta - half, "ci_upper": theta + half}
        )
        if scale == "partial_correlation":
            root = np.linalg.cholesky(self.cov)
            noise = np.random.default_rng(0).normal(size=(_DRAWS, len(theta))) @ root.T
            draws = rescale(self.statistics, theta.to_numpy() + noise, scale)
            [middle] = rescale(self.statistics, theta.to_numpy()[None], scale)
            table[:] = summarize_draws(draws, theta.index, ci_prob).assign(mean=middle).to_numpy()
        else:
            table[:] = rescale(self.statistics, table.to_numpy().T, scale).T
        return table.assign(z=z, p_value=2 * stats.norm.sf(np.abs(z)))

    def _parts(self) -> Parts:
        weight = self._estimator.regularization
        title = f"{METHODS[self.method]}, {table_for(self.statistics).n_rows} rows"
        title += f", regularised with weight {weight:.3g}" if weight else ""
        table = self.to_dataframe(0.5).drop(columns=["ci_lower", "ci_upper"])
        lines: Parts = [title, table]
        if len(self.dropped):
            lines.append(f"Dropped: {join_labels(self.dropped.index, 20)}")
        return [*lines, _SELECTED] if self._selected else lines

    def wald_test(self, terms: LabelsLike = None) -> pd.Series:
        """Test that the θ of ``terms`` are 0; the default, all terms, tests independence.

        A term is given by its label, or as it was given to ``gd.Statistics``, which takes in every
        level of a category. The result holds ``statistic``, ``df`` and ``p_value``.
        """
        return self._test("wald", terms)

    def score_test(self, terms: LabelsLike = None) -> pd.Series:
        """Test the same by the score, at the conditional estimate without ``terms``."""
        return self._test("score", terms)

    def likelihood_ratio_test(self, terms: LabelsLike = None) -> pd.Series:
        """Test the same by twice the log-likelihood that ``terms`` add."""
        return self._test("likelihood_ratio", terms)

    def _test(self, kind: str, terms: LabelsLike) -> pd.Series:
        """Compare a statistic for some θ being 0 with its χ² distribution."""
        table = table_for(self.statistics)
        tested = term_positions(table, terms)
        if kind == "wald":
            statistic = _squared_distance(self.theta.to_numpy(), self.cov.to_numpy(), tested)
        else:
            statistic = max(self._against_null(kind, table, tested), 0.0)
        p_value = stats.chi2.sf(statistic, len(tested))
        return pd.Series({"statistic": statistic, "df": len(tested), "p_value": p_value}, name=kind)

    def _against_null(self, kind: str, table: EncodedTable, tested: list[int]) -> float:
        """Fit the terms that are not tested, and return the score or likelihood-ratio statistic."""
        if self.method != "cle":
            raise ModelError(
                "Score and likelihood-ratio tests need method='cle'. The pseudo-likelihood is not "
                "a likelihood; use wald_test, which rests on its sandwich covariance."
            )
        null, estimator = np.zeros(table.n_terms), self._estimator
        if kept := [k for k in range(len(null)) if k not in tested]:
            null[kept] = estimator.estimate(table.with_terms(kept))[0]
        if kind == "likelihood_ratio":
            return 2 * (self._gain_over(null) if kept else self._loglik)[0]
        chain = SwapChain(table, np.random.default_rng([estimator.seed, 1, *tested]))
        time = long_run(chain, null, 100, 3.0).longest_time
        run = long_run(chain, null, max(estimator.draws, _DRAWS_TO_TEST * len(null)), time)
        statistic = _squared_distance(run.mean, run.information, list(range(len(null))))
        # The score of the other terms is not quite 0, by Monte Carlo error.
        return statistic - (_squared_distance(run.mean, run.information, kept) if kept else 0.0)

    @cached_property
    def _loglik(self) -> tuple[float, float]:
        return self._gain_over(np.zeros(len(self.theta)))

    def _gain_over(self, start: Floats) -> tuple[float, float]:
        """Return the log-likelihood at the estimate less that at ``start``, and its error."""
        rng = np.random.default_rng([self._estimator.seed, 2])
        with progress(None, "Path sampling", self._estimator.progressbar) as tick:
            chain = SwapChain(table_for(self.statistics), rng, tick=tick)
            return log_likelihood_ratio(chain, start, self.theta.to_numpy(), self._estimator.draws)


def fit_mininfo(
    statistics: Statistics,
    data: TableLike | None = None,
    method: str = "cle",
    *,
    regularization: bool | float = False,
    draws: int = 2000,
    partners: int | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> MinInfoFit:
    """Estimate θ, with no model for any margin.

    Parameters
    ----------
    statistics : Statistics
        The terms.
    data : table, optional
        The default is the table that the statistics were built from.
    method : {"cle", "ple"}
        Conditional maximum likelihood, by Monte Carlo scoring; or maximum pseudo-likelihood, which
        needs no simulation but is less precise, and whose cost grows as the rows squared. The
        second has sandwich errors and Wald tests only.
    regularization : bool or float
        For ``"cle"``, the weight of a conjugate prior centred on independence, relative to the
        data's weight of 1. ``True`` is 1/n. With any weight above 0 an estimate exists. Even 1/n
        can shrink θ severalfold when the dependence is as strong as a correlation of 0.99.
    draws : int
        Effective draws of the inner chain. The Monte Carlo error of ``"cle"`` is about
        1/√draws standard errors.
    partners : int, optional
        For ``"ple"`` and for the check that an estimate exists, compare each row with about this
        many others, and not with all.
    random_seed : int or Generator, optional
        Seed for the inner chain.
    progressbar : bool
        Show progress.

    Returns
    -------
    MinInfoFit

    Raises
    ------
    NotIdentifiedError
        If the data are separated, so that no finite estimate can be shown to exist.

    Examples
    --------
    >>> import numpy as np
    >>> import pm_gaussdep as gd
    >>> x, noise = np.random.default_rng(0).normal(size=(2, 1000))
    >>> data = {"x": x, "y": x + noise}  # θ is minus the off-diagonal precision: 1
    >>> fit = gd.fit_mininfo(gd.Statistics(data, "pairs"), data, "ple", progressbar=False)
    >>> print(fit.theta["x:y"].round(1))
    1.0
    """
    table = table_for(statistics, data)
    options = regularization, draws, partners, random_seed, progressbar
    return read_estimator(table, method, *options).fit(with_table(statistics, table))
