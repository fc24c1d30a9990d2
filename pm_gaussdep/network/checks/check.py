"""`check_network`: what the data show that a fitted network leaves out."""

import numpy as np
import pandas as pd

from pm_gaussdep._shared.containers import read_observations
from pm_gaussdep._shared.errors import ModelError, ReliabilityWarning, warn
from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.types import Flags, Floats, GroupsLike, Ints, TableLike
from pm_gaussdep.network.checks.findings import REMEDIES, Wording, findings_table
from pm_gaussdep.network.checks.residuals import (
    Innovations,
    Misfit,
    Problem,
    Regression,
    find_patterns,
    find_sets,
    innovations,
)
from pm_gaussdep.network.checks.search import find_misfits
from pm_gaussdep.network.do import DoLike
from pm_gaussdep.network.experiment import read_for_graph
from pm_gaussdep.network.fit import NetworkFit
from pm_gaussdep.network.network import graph_of
from pm_gaussdep.network.parameters import Parameters
from pm_gaussdep.network.sem import SEM, batch_of, noise_of, rows_of

#: A finding is reported below this p-value, which is adjusted for every test of the call.
LEVEL = 0.02
#: The draws of a batch that compete with its mean to stand for it.
_DRAWS = 10

_REMEDIES = REMEDIES | {
    "shared factor": "Add it with hidden=, as a parent of each; if it was measured, use inputs=.",
    "dependence": "Add the edge ({other}, {node}) or its reverse, with feedback=True if that "
    "closes a loop; or add a common cause with hidden=.",
    "off target": "Give the reagent a column, list it in inputs= and add an edge from it to "
    "{node}; or give the condition its own intercepts with groups= and offset= in "
    "gd.GaussianNetwork.",
    "diffuse": "If a reagent or an input moves many nodes a little, give it edges to them all, "
    "with inputs=. Otherwise try hidden=, measurement_sigma= or feedback=True.",
    "parameters": "Fit the network to these rows with gd.fit_network, or widen the priors. If the "
    "model had offsets, pass its groups=.",
}
_BATCH = "Give each group its own intercepts with groups= and offset= in gd.GaussianNetwork."
_JOINED = (
    "Their edge does not explain it. Add a common cause with hidden=, noisy readings with "
    "measurement_sigma=, or the reverse edge with feedback=True."
)


def check_network(
    fit_or_sem: NetworkFit | SEM, data: TableLike, do: DoLike = None, groups: GroupsLike = None
) -> pd.DataFrame:
    """Find where data depart from a network, and say what to do about it.

    Parameters
    ----------
    fit_or_sem : NetworkFit or SEM
        The result of `fit_network`, a model of numbers, or a batch of draws from
        `SEM.from_posterior`.
    data : table
        One column for each node and input. Cells may be missing.
    do : optional
        The interventions, in any form that `GaussianNetwork` takes.
    groups : label, list of labels or vector, optional
        Each row's batch or condition. With a `SEM`, each group has free intercepts, as the
        offsets of `GaussianNetwork` give it. A `NetworkFit` has no offsets, so groups that differ
        are reported.

    Returns
    -------
    pandas.DataFrame
        One row for each finding, worst first, and none if the model fits. ``kind`` names the
        fault, ``node`` where it shows, and ``other`` the other node, the condition's target, the
        group or the row. ``size`` is described below. ``p_value`` is adjusted for all the tests,
        and is below 0.02. ``remedy`` says what was found and what to do.

    See Also
    --------
    plot_findings

    Notes
    -----
    | ``kind`` | What ``node`` shows | ``size`` |
    | --- | --- | --- |
    | dependence | A missing edge, loop or common cause with ``other`` | Partial correlation |
    | shared factor | One hidden cause links it to ``other`` and more nodes | The share explained |
    | off target | A condition or group moves it, beyond its parents | The move, in noise sds |
    | diffuse | Most of a misfit that is too weak to place | Chi-squared per degree of freedom |
    | curvature | It is not linear in ``other`` | Partial correlation |
    | unequal noise | Its noise differs in a condition or group | Ratio of sds |
    | heavy tails | Far values are too common | Excess kurtosis |
    | raw counts | It holds counts | Skewness |
    | autocorrelation | Successive rows are alike | Their correlation |
    | influential row | One row moves its estimates | The move, in standard errors |
    | parameters | The graph fits, but not with these numbers | Sd of the residuals, over sigma |

    The time follows rows × nodes², which is among the [limits](limits.md) on size.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> truth = gd.SEM(gd.Network([("a", "b"), ("b", "c"), ("a", "c")]), 0, 1, 1)
    >>> data, _ = truth.simulate([({}, 200)], random_seed=1)
    >>> fit = gd.fit_network(gd.Network([("a", "b"), ("b", "c")]), data)
    >>> gd.check_network(fit, data)[["kind", "node", "other"]]
             kind node other
    0  dependence    c     a
    """
    sem = fit_or_sem.sem if isinstance(fit_or_sem, NetworkFit) else fit_or_sem
    batch_of(sem, "The result of gd.fit_network will do too.")
    graph, size = graph_of(sem.net), len(sem.nodes)
    experiment = read_for_graph(graph, read_observations(data), do, groups)
    values, mask = experiment.values, experiment.mask
    remedy = "Check a sample of the rows, or a part of the network."
    Limit.CHECK_WORK.check(len(values) * size**2, remedy)
    graph.check_size(gappy := bool(np.isnan(values).any()))
    codes, labels = experiment.groups
    free_groups = groups is not None and sem is fit_or_sem
    parents = np.zeros((len(graph.variables), size), dtype=bool)
    parents[graph.parents, graph.children] = True
    chosen = mask & ((np.arange(values.shape[1]) < size) | (values != 0))
    shifts = np.zeros((len(values), size))
    if graph.hidden or graph.has_loops or noise_of(sem) is not None or gappy:
        responses, levels, coupling, _ = _score(sem, values, mask, codes if free_groups else None)
    else:
        responses, levels, coupling = _residuals(sem, values, mask), values, None
    problem = Problem(
        values=values,
        levels=levels,
        responses=responses,
        parents=parents[: len(graph.columns)],
        sets=find_sets(values, chosen, shifts, codes),
        groups=codes * free_groups,
        group_variance=np.inf if free_groups else 0.0,
        shifts=shifts,
        weights=np.ones(len(values)),
        coupling=coupling,
        standard=True,
    )
    _warn_if_untested(problem)
    misfits = find_misfits(problem, LEVEL)[0]
    wording = Wording(problem, chosen, graph.columns, experiment.table.index, labels)
    return findings_table(wording.describe(m, _remedies(m, wording)) for m in misfits)


def _warn_if_untested(problem: Problem) -> None:
    """Keep an empty table from passing for a fit where no node has the rows for any test."""
    none = np.empty((len(problem.levels), 0))
    for node, parents in enumerate(problem.parents.T):
        if Regression(problem, node, none).freedom > 2 + parents.sum():
            return
    warn(
        "Too few rows are free and measured to test any node, so finding nothing does not show "
        "that the network fits. Check more rows, or fewer groups.",
        ReliabilityWarning,
    )


def _remedies(misfit: Misfit, wording: Wording) -> dict[str, str]:
    """Return the remedies, with the one for this finding fitted to its place in the graph."""
    kind, node, other = misfit[:3]
    parents = wording.problem.parents
    if kind == "off target" and wording.in_group(misfit):
        return {kind: _BATCH}
    if kind == "dependence" and other >= parents.shape[1]:
        return {kind: "Add the edge ({other}, {node})."}
    if kind == "dependence" and (parents[other, node] or parents[node, other]):
        return {kind: _JOINED}
    return _REMEDIES


def _draws(sem: SEM) -> list[Floats]:
    """Return the intercepts, weights, sigmas and measurement sigmas, one row for each model."""
    rows, noise = rows_of(sem)
    return [*rows, 0 * rows.sigma if noise is None else noise]


def _residuals(sem: SEM, values: Floats, mask: Flags) -> Floats:
    """Return the standardised residuals of a network whose nodes are independent regressions."""
    graph, size = graph_of(sem.net), len(sem.nodes)
    intercepts, weights, sigma, _ = (part.mean(axis=0) for part in _draws(sem))
    matrix = np.zeros((values.shape[1], size))
    matrix[graph.parents, graph.children] = weights
    residuals = (values[:, :size] - intercepts - values @ matrix) / sigma
    return np.where(mask[:, :size], np.nan, residuals)


def _score(sem: SEM, values: Floats, mask: Flags, groups: Ints | None) -> Innovations:
    """Return the innovations of the model that fits best, among a batch's mean and a few draws.

    The mean alone would not do: a hidden cause's sign is arbitrary, so its weights average to 0.
    """
    graph, pattern, draws = graph_of(sem.net), find_patterns(values, mask), _draws(sem)
    kinds = max(pattern.max(), 0 if groups is None else groups.max()) + 1
    what = "patterns of set and missing cells (or groups) × nodes²"
    remedy = "Check a sample of the rows, or the complete ones."
    Limit.ARRAY.check(int(kinds) * len(graph.nodes) ** 2, remedy, what)
    models = [[part.mean(axis=0) for part in draws]]
    if (count := len(draws[0])) > 1:
        picks = np.unique(np.linspace(0, count - 1, _DRAWS).astype(int))
        models += [[part[pick] for part in draws] for pick in picks]
    data = values, mask, pattern
    scored = (innovations(graph, Parameters(*m[:3]), m[3], data, groups) for m in models)
    best = max(filter(None, scored), key=lambda found: found.log_likelihood, default=None)
    if best is None:
        raise ModelError(
            "These weights give a loop no equilibrium under some condition of the data, so no "
            "rows can come from them. Weaken the loop, or fit it with gd.fit_network."
        )
    return best
