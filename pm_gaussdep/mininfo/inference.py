"""Point estimates of θ, with standard errors and tests, and backward selection of the terms."""

import math
from collections import Counter
from collections.abc import Collection, Hashable
from contextlib import suppress
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats

from pm_gaussdep._shared.display import Displayed, Parts
from pm_gaussdep._shared.errors import ModelError, NotIdentifiedError
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.limits import Limit, check_choice, check_count
from pm_gaussdep._shared.parallel import progress, run_tasks
from pm_gaussdep._shared.results import resolve_ci_prob, summarize_draws
from pm_gaussdep._shared.types import Floats, LabelsLike, RandomSeed, TableLike
from pm_gaussdep.mininfo import estimation
from pm_gaussdep.mininfo.arrangements import EncodedTable
from pm_gaussdep.mininfo.estimation import MANY, Errors, long_run, lost_to_ranks, widen
from pm_gaussdep.mininfo.gaps import GapChain, solve_with_gaps
from pm_gaussdep.mininfo.newton import inverse, whitener
from pm_gaussdep.mininfo.prediction import MinInfoModel
from pm_gaussdep.mininfo.statistics import Statistics, rescale, table_for, with_table
from pm_gaussdep.mininfo.swaps import SwapChain
from pm_gaussdep.mininfo.terms import term_positions

METHODS = {"cle": "Conditional maximum likelihood", "ple": "Maximum pseudo-likelihood"}
#: The fewest effective draws a term, for a covariance matrix that can be inverted.
_DRAWS_TO_TEST = 50


class Estimator:
    """The options of ``gd.fit_mininfo``, checked against a table, which must have an estimate.

    Each use has a generator of its own, from ``seed``.
    """

    def __init__(
        self,
        table: EncodedTable,
        method: str,
        regularization: bool | float = False,
        draws: int = 2000,
        partners: int | None = None,
        random_seed: RandomSeed = None,
        progressbar: bool = True,
    ) -> None:
        self.method, self.progressbar = check_choice("method", method, METHODS), progressbar
        self.weight = 1 / table.n_rows if regularization is True else float(regularization or 0)
        if not 0 <= self.weight < math.inf:
            raise ModelError(f"regularization must be True or at least 0, not {regularization!r}.")
        if method == "ple" and (self.weight or table.gaps.any()):
            raise ModelError(
                "The pseudo-likelihood cannot fit missing cells, and takes no regularization. Use "
                "method='cle' or gd.MinInfo, or give gd.Statistics missing='drop'."
            )
        each = None if partners is None else check_count("partners", partners, 2, Limit.ROWS)
        self.pairs = None if each is None else each * table.n_rows // 2
        self.draws = check_count("draws", draws, 50)
        self.seed = int(np.random.default_rng(random_seed).integers(2**63))
        Limit.ARRAY.check(self.draws * table.n_terms, "Use fewer draws.", "draws × terms")
        if method == "cle" and not self.weight:
            estimation.check_existence(table, self.pairs)

    def estimate(self, table: EncodedTable) -> Errors:
        """Return the estimate for a table, where it must exist, and its covariance."""
        if not table.terms:
            return Errors(np.zeros(0), np.zeros(0), np.eye(0), np.eye(0), np.ones(0), MANY)
        with progress(None, METHODS[self.method], self.progressbar):
            if self.method == "ple":
                swaps = estimation.Contrasts(table, self.pairs)
                influence = swaps.influence(theta := estimation.pseudo_estimate(swaps))
                cov = influence.T @ influence * table.n_rows / max(table.n_rows - table.n_terms, 1)
                return widen(table, table, (theta, cov, 0 * cov), influence)
            chain = GapChain(table, np.random.default_rng([self.seed, 0]))
            solve = solve_with_gaps if table.gaps.any() else estimation.conditional_estimate
            if (found := solve(chain, self.weight, self.draws)) is None:
                raise NotIdentifiedError(
                    "Monte Carlo scoring did not converge: the data are nearly separated, the "
                    "dependence so strong that nearly every swap is refused, or too much is "
                    "missing. Use a larger regularization, or fewer terms."
                )
            theta, whole = found[0], chain.completed()
            errors = widen(table, whole, found, estimation.row_influence(whole, theta))
            lost = lost_to_ranks(whole, theta, chain.rng)
            noise = np.cov(lost.T, ddof=0)
            return errors._replace(theta=theta + lost.mean(axis=0), cov=errors.cov + noise)


def _squared_distance(vector: Floats, cov: Floats, which: list[int]) -> float:
    return float(vector[which] @ inverse(cov[np.ix_(which, which)]) @ vector[which])


def widening(table: EncodedTable) -> Floats:
    """Return [M, b] such that the likelihood at Mθ + b has the estimate and covariance of a fit.

    This is the adjustment of Chandler and Bate (2007), to the variance of the fit's Student t. It
    changes nothing for raw products of independent rows, or if the table has no estimate to
    stretch the likelihood about.
    """
    ranked = any(len(scores.levels) > 2 for scores in table.scores.values())
    plain = not (ranked or table.groups.any() or table.gaps.any())
    same = np.eye(table.n_terms, table.n_terms + 1)
    if plain and estimation.find_units(table).kind == "rows":
        return same
    for weight in (False, True):
        with suppress(NotIdentifiedError):
            estimator = Estimator(table, "cle", weight, 500, 200, table.fingerprint, False)
            errors = estimator.estimate(table)
            white = whitener(errors.plain)
            ratios, axes = np.linalg.eigh(white.T @ errors.cov @ white / (1 - 2 / errors.freedom))
            change = errors.plain @ white @ (axes * (ratios**-0.5 - 1)) @ (white @ axes).T
            shift = errors.peak - errors.theta - change @ errors.theta
            return same + np.column_stack([change, shift])
    return same


#: Draws of an estimate, to carry its error to a partial correlation.
_DRAWS = 4000
_NO_LIKELIHOOD = (
    "A likelihood needs a table without gaps, and its tests need method='cle'. Use wald_test, "
    "which rests on the covariance alone."
)
_SELECTED = (
    "Tests come from the fit of all candidates, and allow for their number. Intervals take no\n"
    "account of the selection."
)


class MinInfoFit(Displayed):
    """An estimate of θ, from ``gd.fit_mininfo`` or ``gd.select_mininfo``.

    Attributes
    ----------
    theta : Series
        The estimate for each term.
    se : Series
        Its standard error.
    cov : DataFrame
        Its covariance: the inverse information, or the sandwich for the pseudo-likelihood. It also
        allows for gaps, for the noise of normal scores, and for groups or runs of dependent rows.
    dropped : DataFrame
        The terms that selection removed, in order, each with the change in AIC.
    method : str
        ``"cle"`` or ``"ple"``.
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

    _number_format = "{:.3g}"

    def __init__(self, statistics: Statistics, estimator: Estimator) -> None:
        self.statistics, self._table, self._estimator = statistics, table_for(statistics), estimator
        self._errors, self.method = estimator.estimate(self._table), estimator.method
        index = pd.Index(statistics.terms, name="term")
        self.theta = pd.Series(self._errors.theta, index, name="theta")
        self.se = pd.Series(np.sqrt(np.diag(self._errors.cov)), index, name="se")
        self.cov = pd.DataFrame(self._errors.cov, index, index)
        self.dropped = pd.DataFrame({"aic_change": []}, index[:0])
        #: After selection, the fit of all the candidates.
        self._searched: MinInfoFit | None = None

    @cached_property
    def model(self) -> MinInfoModel:
        """The model at the estimate, for predictions. Only `impute` allows for θ's errors."""
        model = MinInfoModel(self.statistics, self.theta.to_numpy())
        model._root = np.linalg.cholesky(self._errors.cov)
        return model

    @property
    def loglik(self) -> float:
        """The conditional log-likelihood at the estimate, less that of independence, in nats.

        It is found by path sampling when first asked for. Being relative to independence, it is
        comparable between fits to the same rows, even if their terms use different columns. A table
        with gaps has none.
        """
        return self._loglik[0]

    @property
    def loglik_se(self) -> float:
        """The Monte Carlo error of ``loglik``."""
        return self._loglik[1]

    @property
    def aic(self) -> float:
        """Akaike's criterion, which is 0 for independence. Lower is better.

        With dependent rows, each term counts as many times as they multiplied its variance.
        """
        return 2 * float(self._errors.inflation.sum()) - 2 * self.loglik

    def to_dataframe(self, ci_prob: float | None = None, *, scale: str = "raw") -> pd.DataFrame:
        """Return each term's estimate, standard error, interval and Wald test.

        ``scale`` is ``"raw"``, ``"common"`` or ``"partial_correlation"``, as for
        `MinInfoModel.summary`. It changes no test. After selection, ``z`` and ``p_value`` come from
        the fit of all candidates, and ``p_value`` is multiplied by their number.
        """
        theta, se, tested = self.theta, self.se, self._searched or self
        half = stats.t.ppf((1 + resolve_ci_prob(ci_prob)) / 2, self._errors.freedom) * se
        table = theta.to_frame().assign(se=se, ci_lower=theta - half, ci_upper=theta + half)
        if scale == "partial_correlation" and len(theta):
            standard = stats.multivariate_t(0 * theta, df=self._errors.freedom, seed=0).rvs(_DRAWS)
            noise = standard.reshape(_DRAWS, -1) @ np.linalg.cholesky(self.cov).T
            draws = rescale(self.statistics, theta.to_numpy() + noise, scale)
            [middle] = rescale(self.statistics, theta.to_numpy()[None], scale)
            table[:] = summarize_draws(draws, theta.index, ci_prob).assign(mean=middle).to_numpy()
        else:
            table[:] = rescale(self.statistics, table.to_numpy().T, scale).T
        z = (tested.theta / tested.se)[theta.index]
        tries = len(tested.theta) if self._searched else 1
        p_value = 2 * tries * stats.t.sf(np.abs(z), tested._errors.freedom)
        return table.assign(z=z, p_value=np.minimum(p_value, 1))

    def _parts(self) -> Parts:
        weight, table = self._estimator.weight, self._table
        title = f"{METHODS[self.method]}, {table.n_rows} rows"
        title += f", regularised with weight {weight:.3g}" if weight else ""
        if self._errors.freedom < MANY:
            kind = "groups" if self._errors.freedom == table.groups.max() else "runs of neighbours"
            title += f", with errors from {self._errors.freedom + 1} {kind}"
        shown = self.to_dataframe(0.5).drop(columns=["ci_lower", "ci_upper"])
        lines: Parts = [title, shown if len(shown) else "No term is left."]
        if len(self.dropped):
            lines.append(f"Dropped: {join_labels(self.dropped.index, 20)}")
        return [*lines, _SELECTED] if self._searched else lines

    def wald_test(self, terms: LabelsLike = None) -> pd.Series:
        """Test that the θ of ``terms`` are 0; the default, all terms, tests independence.

        A term is given by its label, or as it was given to ``gd.Statistics``, which takes in every
        level of a category. The result holds ``statistic``, ``df`` and ``p_value``. After
        selection, the test is made in the fit of all candidates, and the p-value of chosen terms is
        multiplied by the number of ways to choose as many.
        """
        return self._test("wald", terms)

    def score_test(self, terms: LabelsLike = None) -> pd.Series:
        """Test the same by the score, at the conditional estimate without ``terms``."""
        return self._test("score", terms)

    def likelihood_ratio_test(self, terms: LabelsLike = None) -> pd.Series:
        """Test the same by twice the log-likelihood that ``terms`` add."""
        return self._test("likelihood_ratio", terms)

    def _test(self, kind: str, terms: LabelsLike) -> pd.Series:
        """Compare a statistic for some θ being 0 with its χ² or F distribution."""
        fit = self._searched or self
        if not (tested := term_positions(fit._table.terms, terms)):
            raise ModelError("There are no terms to test.")
        if kind == "wald":
            statistic = _squared_distance(fit._errors.theta, fit._errors.cov, tested)
        else:  # with the first-order correction of Rao and Scott
            statistic = max(fit._against_null(kind, tested), 0.0)
            statistic /= fit._errors.inflation[tested].mean()
        p_value = stats.f.sf(statistic / len(tested), len(tested), fit._errors.freedom)
        if self._searched:
            families = [term.family for term in fit._table.terms]
            ways = math.comb(len(set(families)), len({families[k] for k in tested}))
            p_value = min(p_value * ways, 1.0)
        return pd.Series({"statistic": statistic, "df": len(tested), "p_value": p_value}, name=kind)

    def _against_null(self, kind: str, tested: list[int]) -> float:
        """Fit the terms that are not tested, and return the score or likelihood-ratio statistic."""
        table, null, estimator = self._table, np.zeros(len(self.theta)), self._estimator
        if self.method != "cle" or table.gaps.any():
            raise ModelError(_NO_LIKELIHOOD)
        if kept := [k for k in range(len(null)) if k not in tested]:
            null[kept] = estimator.estimate(table.with_terms([table.terms[k] for k in kept])).peak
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
        if self._table.gaps.any():
            raise ModelError(_NO_LIKELIHOOD)
        return self._gain_over(np.zeros(len(self.theta))) if len(self.theta) else (0.0, 0.0)

    def _gain_over(self, start: Floats) -> tuple[float, float]:
        """Return the log-likelihood at the estimate less that at ``start``, and its error."""
        estimator, end = self._estimator, self._errors.peak
        chain = SwapChain(self._table, np.random.default_rng([estimator.seed, 2]))
        with progress(None, "Path sampling", estimator.progressbar):
            return estimation.log_likelihood_ratio(chain, start, end, estimator.draws)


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

    Missing cells are fitted, as missing at random. If the statistics have ten or more ``groups``,
    or neighbouring rows resemble each other as in a series, the errors and tests allow for that.

    Parameters
    ----------
    statistics : Statistics
        The terms.
    data : table, optional
        The default is the table that the statistics were built from.
    method : {"cle", "ple"}
        Conditional maximum likelihood, by Monte Carlo scoring; or maximum pseudo-likelihood, which
        needs no simulation but is less precise, and whose cost grows as the rows squared. The
        second has sandwich errors and Wald tests only, and refuses gaps.
    regularization : bool or float
        For ``"cle"``, the weight of a conjugate prior centred on independence, relative to the
        data's weight of 1. ``True`` is 1/n. With any weight above 0 an estimate exists. Even 1/n
        can shrink θ severalfold when the dependence is as strong as a correlation of 0.99.
    draws : int
        Effective draws of the inner chain. The Monte Carlo error of ``"cle"`` is about
        1/√draws standard errors, or a few times that with gaps. The errors include it.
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
    >>> fit = gd.fit_mininfo(gd.Statistics(data, "x:y"), data, "ple", progressbar=False)
    >>> print(fit.theta["x:y"].round(1))
    1.0
    """
    table = table_for(statistics, data)
    estimator = Estimator(table, method, regularization, draws, partners, random_seed, progressbar)
    return MinInfoFit(with_table(statistics, table), estimator)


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
    The result may have no term at all. Its p-values allow for the search, and its standard errors
    and intervals do not.

    Parameters
    ----------
    statistics, data, method, regularization, draws, partners, random_seed, progressbar
        As for ``gd.fit_mininfo``.
    test : {"wald", "score", "likelihood_ratio"}
        The statistic that stands for the loss in twice the log-likelihood. ``"wald"`` needs
        only a few fits in all; the others need one for each candidate at each step.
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
    table, dropped = table_for(statistics, data), dict[str, float]()
    fixed = {table.terms[k].family for k in term_positions(table.terms, keep)}
    estimator = Estimator(table, method, regularization, draws, partners, random_seed, progressbar)
    fit = full = MinInfoFit(with_table(statistics, table), estimator)
    while gone := _eliminate(fit, test, fixed, 1 if test == "wald" else n_jobs):
        dropped |= gone
        table = table.with_terms([term for term in table.terms if term.family not in gone])
        fit = MinInfoFit(with_table(statistics, table), estimator)
    history = pd.Series(dropped, dtype=float).rename_axis("term")
    fit.dropped, fit._searched = history.to_frame("aic_change"), full
    return fit


def _eliminate(fit: MinInfoFit, test: str, fixed: set[str], n_jobs: int | None) -> dict[str, float]:
    """Return the families that can go, in turn, each with the change in AIC.

    All are tested within this one fit (Lawless and Singhal 1978).
    """
    gone: dict[str, float] = {}
    while True:
        left = {term.family: term for term in fit._table.terms if term.family not in gone}
        products = {name: Counter(t.names) for name, t in left.items() if t.function is None}
        inside = {name for name, own in products.items() if any(own < k for k in products.values())}
        candidates = [name for name in left if name not in inside | fixed]
        tasks = [(test, [*gone, name]) for name in candidates]
        results = run_tasks(fit._test, tasks, n_jobs=n_jobs, progressbar=False)
        changes = [own["statistic"] - 2 * own["df"] - sum(gone.values()) for own in results]
        if min(changes, default=0) >= 0:
            return gone
        gone[candidates[np.argmin(changes)]] = min(changes)
