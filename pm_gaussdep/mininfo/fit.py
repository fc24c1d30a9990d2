"""Point estimates, tests and model selection for the minimum information dependence model."""

import math
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from pm_gaussdep._shared.errors import ModelError, NotIdentifiedError, ReliabilityWarning, warn
from pm_gaussdep._shared.labels import as_labels, join_labels, suggest
from pm_gaussdep._shared.options import check_choice, check_count, resolve_ci_prob
from pm_gaussdep._shared.parallel import progress
from pm_gaussdep._shared.types import RandomSeed
from pm_gaussdep.mininfo.core.arrangements import Floats, Table
from pm_gaussdep.mininfo.core.chain import Chain
from pm_gaussdep.mininfo.core.newton import inverse
from pm_gaussdep.mininfo.core.pseudo import Swaps, check_existence, pseudo_estimate
from pm_gaussdep.mininfo.core.scoring import ladder, log_likelihood_ratio, long_run, solve
from pm_gaussdep.mininfo.statistics import Statistics, table_for

_METHODS = {"cle": "Conditional maximum likelihood", "ple": "Maximum pseudo-likelihood"}
_RUNGS = 30


@dataclass(frozen=True)
class _Settings:
    method: str
    regularization: float
    draws: int
    pairs: int | None
    seed: int
    progressbar: bool

    def rng(self, *purpose: int) -> np.random.Generator:
        """Return a generator, so that no result depends on which were asked for before it."""
        return np.random.default_rng([self.seed, *purpose])


@dataclass(frozen=True, repr=False, eq=False)
class MinInfoFit:
    """An estimate of θ, from ``gd.fit_mininfo`` or ``gd.select_mininfo``.

    Attributes
    ----------
    theta : Series
        The estimate for each term.
    cov : DataFrame
        Its covariance: the inverse information, or the sandwich for the pseudo-likelihood.
    dropped : DataFrame
        The terms that selection removed, in order, each with the change in AIC.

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
    _table: Table
    _settings: _Settings
    dropped: pd.DataFrame = field(default_factory=lambda: _history([]))

    @property
    def method(self) -> str:
        """``"cle"`` or ``"ple"``."""
        return self._settings.method

    @property
    def se(self) -> pd.Series:
        """The standard error for each term."""
        return pd.Series(np.sqrt(np.diag(self.cov)), index=self.theta.index, name="se")

    @cached_property
    def _loglik(self) -> tuple[float, float]:
        return self._climb(np.zeros(self._table.n_terms))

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

    def to_dataframe(self, ci_prob: float | None = None) -> pd.DataFrame:
        """Return each term's estimate, standard error, interval and Wald test."""
        half = stats.norm.ppf((1 + resolve_ci_prob(ci_prob)) / 2) * self.se
        table = self._summary()
        table.insert(2, "ci_lower", self.theta - half)
        table.insert(3, "ci_upper", self.theta + half)
        return table

    def _summary(self) -> pd.DataFrame:
        z = self.theta / self.se
        p_value = 2 * stats.norm.sf(np.abs(z))
        return pd.DataFrame({"theta": self.theta, "se": self.se, "z": z, "p_value": p_value})

    def __repr__(self) -> str:
        weight = self._settings.regularization
        title = f"{_METHODS[self.method]}, {self._table.n_rows} rows"
        title += f", regularised with weight {weight:.3g}" if weight else ""
        lines = [title, self._summary().to_string(float_format="{:.3g}".format)]
        if len(self.dropped):
            lines.append(f"Dropped: {join_labels(self.dropped.index, 20)}")
        return "\n".join(lines)

    def wald_test(self, terms: Any = None) -> pd.Series:
        """Test that the θ of ``terms`` are 0; the default, all terms, tests independence.

        A term is given by its label, or as it was given to ``gd.Statistics``, which takes in every
        level of a category. The result holds ``statistic``, ``df`` and ``p_value``.
        """
        tested = self._positions(terms)
        theta = self.theta.to_numpy()[tested]
        statistic = theta @ inverse(self.cov.to_numpy()[np.ix_(tested, tested)]) @ theta
        return _chi_squared("wald", statistic, len(tested))

    def score_test(self, terms: Any = None) -> pd.Series:
        """Test the same by the score, at the conditional estimate without ``terms``."""
        tested, settings = self._positions(terms), self._settings
        null = self._without(tested)
        chain = Chain(self._table, settings.rng(1, *tested))
        time = long_run(chain, null, 100, 3.0).longest_time
        probe = long_run(chain, null, max(settings.draws, 50 * len(null)), time)
        score, information = probe.mean, probe.information
        kept = np.setdiff1d(np.arange(len(null)), tested)
        statistic = score @ inverse(information) @ score
        if len(kept):  # the score of the other terms is not quite 0, by Monte Carlo error
            statistic -= score[kept] @ inverse(information[np.ix_(kept, kept)]) @ score[kept]
        return _chi_squared("score", statistic, len(tested))

    def likelihood_ratio_test(self, terms: Any = None) -> pd.Series:
        """Test the same by twice the log-likelihood that ``terms`` add."""
        tested = self._positions(terms)
        null = self._without(tested)
        gain = self._climb(null)[0] if null.any() else self.loglik
        return _chi_squared("likelihood_ratio", 2 * gain, len(tested))

    def _positions(self, terms: Any) -> list[int]:
        known = self._table.terms
        if terms is None:
            return list(range(len(known)))
        found: set[int] = set()
        for name in as_labels(terms, [term.request.names for term in known]):
            matches = {
                k for k, t in enumerate(known) if name in (t.label, t.family, t.request.names)
            }
            if not matches:
                raise ModelError(
                    f"There is no term {name!r}.{suggest(name, self._table.labels)} "
                    f"The terms are {join_labels(self._table.labels, 20)}."
                )
            found |= matches
        if not found:
            raise ModelError("There are no terms to test.")
        return sorted(found)

    def _without(self, tested: list[int]) -> Floats:
        """Return the conditional estimate when the θ of some terms are held at 0."""
        if self.method != "cle":
            raise ModelError(
                "Score and likelihood-ratio tests need method='cle'. The pseudo-likelihood is not "
                "a likelihood; use wald_test, which rests on its sandwich covariance."
            )
        theta = np.zeros(self._table.n_terms)
        if kept := [k for k in range(len(theta)) if k not in tested]:
            theta[kept] = _fit(self._table.with_terms(kept), self._settings).theta
        return theta

    def _climb(self, start: Floats) -> tuple[float, float]:
        """Return the log-likelihood at the estimate less that at ``start``, and its error."""
        settings = self._settings
        chain = Chain(self._table, settings.rng(2))
        with progress(None, "Path sampling", settings.progressbar) as tick:
            probes = ladder(chain, start, self.theta.to_numpy(), settings.draws, _RUNGS, tick)
        return log_likelihood_ratio(probes)


def _chi_squared(name: str, statistic: Any, df: int) -> pd.Series:
    statistic = max(float(statistic), 0.0)
    values = {"statistic": statistic, "df": df, "p_value": stats.chi2.sf(statistic, df)}
    return pd.Series(values, name=name)


def _history(steps: list[tuple[str, float]]) -> pd.DataFrame:
    return pd.DataFrame(steps, columns=["term", "aic_change"]).set_index("term")


def fit_mininfo(
    statistics: Statistics,
    data: Any = None,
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
        Conditional maximum likelihood, by Monte Carlo scoring; or maximum pseudo-likelihood,
        which needs no simulation but is less precise, and whose cost grows as the rows squared.
    regularization : bool or float
        For ``"cle"``, the weight of a conjugate prior centred on independence, relative to the
        data's weight of 1. ``True`` is 1/n. With any weight above 0 an estimate exists.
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
    check_choice("method", method, _METHODS)
    weight = 1 / table.n_rows if regularization is True else float(regularization or 0)
    if not 0 <= weight < math.inf:
        raise ModelError(f"regularization must be True or at least 0, not {regularization!r}.")
    if weight and method == "ple":
        raise ModelError("regularization needs method='cle': its prior is not conjugate to 'ple'.")
    pairs = None if partners is None else check_count("partners", partners, 2) * table.n_rows // 2
    seed = int(np.random.default_rng(random_seed).integers(2**63))
    settings = _Settings(method, weight, check_count("draws", draws, 50), pairs, seed, progressbar)
    if not weight:
        check_existence(table, pairs)
    return _fit(table, settings)


def _fit(table: Table, settings: _Settings) -> MinInfoFit:
    with progress(None, _METHODS[settings.method], settings.progressbar) as tick:
        if settings.method == "ple":
            theta, cov = pseudo_estimate(Swaps(table, settings.pairs, tick))
        else:
            draws = max(settings.draws, 30 * table.n_terms)
            estimate = solve(Chain(table, settings.rng(0)), settings.regularization, draws, tick)
            if not estimate.converged:
                raise NotIdentifiedError(
                    "Monte Carlo scoring did not converge: the data are nearly separated, or the "
                    "dependence so strong that nearly every swap is refused. Use a larger "
                    "regularization, fewer terms, or method='ple'."
                )
            if estimate.probe.effective_draws < draws / 10:
                warn(
                    f"The inner chain mixes slowly, and gave {estimate.probe.effective_draws:.0f} "
                    f"effective draws where {draws} were asked for. The estimate and its standard "
                    "errors are noisy: ask for more draws, or use regularization.",
                    ReliabilityWarning,
                )
            theta = estimate.theta
            cov = inverse(estimate.information) / (1 + settings.regularization)
    index = pd.Index(table.labels, name="term")
    estimates = pd.Series(theta, index=index, name="theta")
    return MinInfoFit(estimates, pd.DataFrame(cov, index=index, columns=index), table, settings)


def select_mininfo(
    statistics: Statistics,
    data: Any = None,
    method: str = "cle",
    *,
    test: str = "wald",
    keep: Any = (),
    **options: Any,
) -> MinInfoFit:
    """Remove terms one at a time, for as long as that lowers the AIC.

    The levels of a category go together, and a product stays while a longer one contains it.
    The last term stays even if independence is better, as a positive ``aic`` then shows. Standard
    errors take no account of the selection.

    Parameters
    ----------
    statistics, data, method
        As for ``gd.fit_mininfo``.
    test : {"wald", "score", "likelihood_ratio"}
        The statistic that stands for the loss in twice the log-likelihood. ``"wald"`` needs one
        fit a step; the others need one for each candidate.
    keep : list, optional
        Terms that must stay.
    **options
        Passed to ``gd.fit_mininfo``, such as ``random_seed`` and ``progressbar``.

    Returns
    -------
    MinInfoFit
        The fit of the terms that are left; ``dropped`` lists the others.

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
    fit = fit_mininfo(statistics, data, method, **options)
    fixed = {fit._table.terms[k].family for k in fit._positions(keep)} if len(keep) else set()
    steps = []
    while candidates := [name for name in _removable(fit._table) if name not in fixed]:
        results = pd.DataFrame({name: getattr(fit, f"{test}_test")(name) for name in candidates})
        change = results.loc["statistic"] - 2 * results.loc["df"]
        if change.min() >= 0:
            break
        worst = str(change.idxmin())
        steps.append((worst, float(change.min())))
        kept = [k for k, term in enumerate(fit._table.terms) if term.family != worst]
        fit = _fit(fit._table.with_terms(kept), fit._settings)
    return replace(fit, dropped=_history(steps))


def _removable(table: Table) -> list[str]:
    """Return the families of terms that no other product contains."""
    requests = {term.family: term.request for term in table.terms}
    products = {name: Counter(r.names) for name, r in requests.items() if r.function is None}
    inside = {name for name, own in products.items() if any(own < o for o in products.values())}
    return [name for name in requests if name not in inside] if len(requests) > 1 else []
