"""Point estimates and tests for the minimum information dependence model."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats

from pm_gaussdep._shared.display import Displayed, Parts
from pm_gaussdep._shared.errors import ReliabilityWarning, warn
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.options import resolve_ci_prob
from pm_gaussdep._shared.results import summarize_draws
from pm_gaussdep._shared.types import LabelsLike, RandomSeed, TableLike
from pm_gaussdep.mininfo.core.estimation import METHODS, Fit
from pm_gaussdep.mininfo.fitted import MinInfoModel
from pm_gaussdep.mininfo.inputs.options import read_estimator, term_positions
from pm_gaussdep.mininfo.statistics import Statistics, rescale, table_for, with_table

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
    _fit: Fit
    _selected: bool = False
    _number_format = "{:.3g}"

    @cached_property
    def model(self) -> MinInfoModel:
        """The model at the estimate, for predictions. It takes no account of θ's errors."""
        return MinInfoModel(self.statistics, self.theta)

    @property
    def method(self) -> str:
        """``"cle"`` or ``"ple"``."""
        return self._fit.estimator.method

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
        return self._fit.loglik[0]

    @property
    def loglik_se(self) -> float:
        """The Monte Carlo error of ``loglik``."""
        return self._fit.loglik[1]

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
            values = rescale(
                self.statistics, np.vstack([0 * theta, noise]) + theta.to_numpy(), scale
            )
            table[:] = (
                summarize_draws(values[1:], theta.index, ci_prob).assign(mean=values[0]).to_numpy()
            )
        else:
            table[:] = rescale(self.statistics, table.to_numpy().T, scale).T
        return table.assign(z=z, p_value=2 * stats.norm.sf(np.abs(z)))

    def _parts(self) -> Parts:
        weight = self._fit.estimator.regularization
        title = f"{METHODS[self.method]}, {self._fit.table.n_rows} rows"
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
        tested = term_positions(self._fit.table, terms)
        statistic, caveat = self._fit.test(kind, tested)
        if caveat:
            warn(caveat, ReliabilityWarning)
        p_value = stats.chi2.sf(statistic, len(tested))
        return pd.Series({"statistic": statistic, "df": len(tested), "p_value": p_value}, name=kind)


def label_fit(
    statistics: Statistics, fit: Fit, dropped: Mapping[str, float] | None = None
) -> MinInfoFit:
    """Return a labelled fit, and give its warning. Only a selection has ``dropped``."""
    if fit.caveat:
        warn(fit.caveat, ReliabilityWarning)
    index = pd.Index(fit.table.labels, name="term")
    history = pd.DataFrame(list((dropped or {}).items()), columns=["term", "aic_change"]).set_index(
        "term"
    )
    theta = pd.Series(fit.theta, index, name="theta")
    cov = pd.DataFrame(fit.cov, index, index)
    return MinInfoFit(
        theta, cov, history, with_table(statistics, fit.table), fit, dropped is not None
    )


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
        second has sandwich errors and Wald tests only, and a limit of a billion for pairs of rows ×
        variables.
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
    return label_fit(statistics, read_estimator(table, method, *options).fit(table))
