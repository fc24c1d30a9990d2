"""Estimates of θ with their covariance, and the statistics that test some of its entries."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pm_gaussdep._shared.errors import ModelError, NotIdentifiedError
from pm_gaussdep._shared.parallel import progress
from pm_gaussdep._shared.types import Floats
from pm_gaussdep.mininfo.core.arrangements import Table
from pm_gaussdep.mininfo.core.chain import SwapChain
from pm_gaussdep.mininfo.core.newton import inverse
from pm_gaussdep.mininfo.core.pseudo import Contrasts, pseudo_estimate
from pm_gaussdep.mininfo.core.scoring import log_likelihood_ratio, long_run, solve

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

    def fit(self, table: Table) -> "Fit":
        """Return the estimate for a table, where it must exist."""
        with progress(None, METHODS[self.method], self.progressbar) as tick:
            if self.method == "ple":
                return Fit(table, self, *pseudo_estimate(Contrasts(table, self.pairs, tick)))
            draws = max(self.draws, _DRAWS_TO_FIT * table.n_terms)
            chain = SwapChain(table, np.random.default_rng([self.seed, 0]), tick=tick)
            estimate = solve(chain, self.regularization, draws)
        if not estimate.converged:
            raise NotIdentifiedError(
                "Monte Carlo scoring did not converge: the data are nearly separated, or the "
                "dependence so strong that nearly every swap is refused. Use a larger "
                "regularization, fewer terms, or method='ple'."
            )
        found = estimate.probe.effective_draws
        caveat = (
            f"The inner chain mixes slowly, and gave {found:.0f} effective draws where {draws} "
            "were asked for. The estimate and its standard errors are noisy: ask for more draws, "
            "or use regularization."
        )
        cov = inverse(estimate.information) / (1 + self.regularization)
        return Fit(table, self, estimate.theta, cov, caveat if found < draws / 10 else "")


@dataclass(frozen=True, eq=False)
class Fit:
    """An estimate. Any ``caveat`` is a warning, for the caller to give in the user's process."""

    table: Table
    estimator: Estimator
    theta: Floats
    cov: Floats
    caveat: str = ""

    @cached_property
    def loglik(self) -> tuple[float, float]:
        """The log-likelihood at the estimate less that of independence, and its error."""
        return self._gain_over(np.zeros(len(self.theta)))

    def test(self, kind: str, tested: list[int]) -> tuple[float, str]:
        """Return the χ² statistic for some θ being 0, and the caveat of the fit without them."""
        if kind == "wald":
            return _squared_distance(self.theta, self.cov, tested), ""
        if self.estimator.method != "cle":
            raise ModelError(
                "Score and likelihood-ratio tests need method='cle'. The pseudo-likelihood is not "
                "a likelihood; use wald_test, which rests on its sandwich covariance."
            )
        null, caveat = np.zeros(len(self.theta)), ""
        if kept := [k for k in range(len(null)) if k not in tested]:
            smaller = self.estimator.fit(self.table.with_terms(kept))
            null[kept], caveat = smaller.theta, smaller.caveat
        if kind == "likelihood_ratio":
            return max(2 * (self._gain_over(null) if kept else self.loglik)[0], 0.0), caveat
        chain = SwapChain(self.table, np.random.default_rng([self.estimator.seed, 1, *tested]))
        time = long_run(chain, null, 100, 3.0).longest_time
        run = long_run(chain, null, max(self.estimator.draws, _DRAWS_TO_TEST * len(null)), time)
        statistic = _squared_distance(run.mean, run.information, list(range(len(null))))
        if kept:  # the score of the other terms is not quite 0, by Monte Carlo error
            statistic -= _squared_distance(run.mean, run.information, kept)
        return max(statistic, 0.0), caveat

    def _gain_over(self, start: Floats) -> tuple[float, float]:
        rng = np.random.default_rng([self.estimator.seed, 2])
        with progress(None, "Path sampling", self.estimator.progressbar) as tick:
            chain = SwapChain(self.table, rng, tick=tick)
            return log_likelihood_ratio(chain, start, self.theta, self.estimator.draws)


def _squared_distance(vector: Floats, cov: Floats, which: list[int]) -> float:
    return float(vector[which] @ inverse(cov[np.ix_(which, which)]) @ vector[which])
