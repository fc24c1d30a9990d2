"""Backward selection of terms by the AIC."""

from collections import Counter
from collections.abc import Collection, Hashable
from dataclasses import replace

from pm_gaussdep._shared.errors import ReliabilityWarning, warn
from pm_gaussdep._shared.options import check_choice
from pm_gaussdep._shared.parallel import run_tasks
from pm_gaussdep._shared.types import RandomSeed, TableLike
from pm_gaussdep.mininfo.core.arrangements import Table
from pm_gaussdep.mininfo.fit import MinInfoFit, label_fit
from pm_gaussdep.mininfo.inputs.options import read_estimator, term_positions
from pm_gaussdep.mininfo.statistics import Statistics, table_for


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
    fit, dropped = estimator.fit(table), {}
    while candidates := [name for name in _removable(fit.table) if name not in fixed]:
        tasks = [(test, term_positions(fit.table, name)) for name in candidates]
        results = run_tasks(
            replace(fit, estimator=replace(estimator, progressbar=False)).test,
            tasks,
            n_jobs=1 if test == "wald" else n_jobs,
            progressbar=progressbar and test != "wald",
            description="Testing terms",
        )
        for caveat in filter(None, dict.fromkeys(caveat for _, caveat in results)):
            warn(caveat, ReliabilityWarning)
        changes = [chi2 - 2 * len(own) for (chi2, _), (_, own) in zip(results, tasks, strict=True)]
        if min(changes) >= 0:
            break
        if fit.caveat:
            warn(fit.caveat, ReliabilityWarning)
        worst = candidates[changes.index(min(changes))]
        dropped[worst] = min(changes)
        kept = [k for k, term in enumerate(fit.table.terms) if term.family != worst]
        fit = estimator.fit(fit.table.with_terms(kept))
    return label_fit(statistics, fit, dropped)


def _removable(table: Table) -> list[str]:
    """Return the families of terms that no other product contains."""
    families = {term.family: term for term in table.terms}
    products = {name: Counter(t.names) for name, t in families.items() if t.function is None}
    inside = {name for name, own in products.items() if any(own < o for o in products.values())}
    return [name for name in families if name not in inside] if len(families) > 1 else []
