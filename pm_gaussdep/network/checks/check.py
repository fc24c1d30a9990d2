"""`check_network`: what the data show that a fitted network leaves out."""

import numpy as np
import pandas as pd
import xarray as xr

from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.labels import storable_labels
from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.types import GroupsLike, TableLike
from pm_gaussdep.network.checks import residuals
from pm_gaussdep.network.checks.findings import REMEDIES, Wording, findings_table
from pm_gaussdep.network.checks.search import find_misfits
from pm_gaussdep.network.do import DoLike
from pm_gaussdep.network.experiment import Sample, read_for_fit
from pm_gaussdep.network.fit import NetworkFit
from pm_gaussdep.network.parameters import Models
from pm_gaussdep.network.readings import Readings, refuse_undeclared
from pm_gaussdep.network.sem import SEM, batch_of, group_dims, parameters_of, sem_of

#: A finding is reported below this p-value, which is adjusted for every test of the call.
LEVEL = 0.02
#: The draws of a batch that compete with its mean to stand for it.
_DRAWS = 10

_ALLOWED = "gd.fit_network and gd.network_posterior widen their errors for it; pm.sample does not."
_REMEDIES = REMEDIES | {
    "shared factor": "Add it with hidden=, as a parent of each; if it was measured, use inputs=.",
    "dependence": "Add the edge ({other}, {node}) or its reverse, with feedback=True if that "
    "closes a loop; or add a common cause with links=.",
    "off target": "Give the reagent a column, list it in inputs= and add an edge from it to "
    "{node}; or give the condition its own intercepts with groups=.",
    "diffuse": "If a reagent or an input moves many nodes a little, give it edges to them all, "
    "with inputs=. Otherwise try hidden=, measurement_sigma= or feedback=True.",
    "unequal noise": "Take logs if noise grows with the level, or let sigma vary by group in "
    f"gd.SEM.prior. {_ALLOWED}",
    "heavy tails": f"Take logs if the values are positive. {_ALLOWED}",
    "autocorrelation": "If the rows are a series, give the node its own past as a parent, with "
    f"lags=. If they come in batches, name those with groups=. {_ALLOWED}",
    "parameters": "Fit the network to these rows with gd.fit_network, or widen the priors. If the "
    "model had groups, pass them too.",
}
_BATCH = "Give each group its own intercepts, with groups= in the fit or in gd.SEM.prior."
_JOINED = (
    "Their edge does not explain it. Add a common cause with links=, noisy readings with "
    "measurement_sigma=, or the reverse edge with feedback=True."
)


def check_network(
    fit_or_sem: NetworkFit | SEM,
    data: TableLike,
    do: DoLike = None,
    groups: GroupsLike = None,
    *,
    readings: Readings | None = None,
    tracks: GroupsLike = None,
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
        Each row's batch or condition. Each group has free intercepts, unless a `NetworkFit` was
        made without groups: then those that differ are reported. If other parameters vary by
        group, each group is checked under its own, and the table gains a column ``group``.
    tracks : label, list of labels or vector, optional
        For a network with lags, each row's unbroken [series](time.md) within its group.
    readings : Readings, optional
        Counts and detection limits; by default those of a `NetworkFit`. Their levels are drawn
        once from the model, given the data, and then checked. Small counts thus reveal little.
        As in the fits, a column that looks like either is refused until this says what it is.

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
    sem, free_groups = fit_or_sem, groups is not None
    if isinstance(sem, NetworkFit):
        readings, free_groups = readings or sem._readings, sem.offset is not None
        sem = _by_group(sem)
    batch_of(sem, "The result of gd.fit_network will do too.")
    sample = read_for_fit(sem._graph, data, do, groups, readings, tracks)
    if not sample.declared:
        refuse_undeclared(sample.values, sample.mask, sem.nodes)
    remedy = "Check a sample of the rows, or a part of the network."
    Limit.CHECK_WORK.check(len(sample.values) * len(sem.nodes) ** 2, remedy)
    shapes = sem.weights, sem.sigma, sem.correlations
    if (dims := group_dims(sem, sem.intercepts, *shapes)) and groups is None:
        raise ModelError(f"The parameters vary by {dims[0]!r}. Pass each row's with groups=.")
    if not dims or (sample.is_direct and not group_dims(sem, *shapes)):
        return _check(sem, sample, free_groups, LEVEL)
    (codes, labels), tables = sample.groups, []
    for code, label in enumerate(labels):
        own, count = sem.sel(**{dims[0]: label}), len(labels)
        found = _check(own, sample.take(codes == code), False, LEVEL / count)
        tables.append(found.assign(p_value=found["p_value"] * count, group=[label] * len(found)))
    return pd.concat(tables).sort_values("p_value", kind="stable", ignore_index=True)


def _by_group(fit: NetworkFit) -> SEM:
    """Return a fit's model, or one for each of its groups."""
    if (offset := fit.offset) is None:
        return fit.sem
    coords = {"group": storable_labels(offset.index)}
    intercepts = xr.DataArray(offset.to_numpy() + fit.sem.intercepts, coords, ("group", "node"))
    return sem_of(fit.sem.net, parameters_of(fit.sem)._replace(intercepts=intercepts))


def _check(sem: SEM, sample: Sample, free_groups: bool, level: float) -> pd.DataFrame:
    graph, size, models = sem._graph, len(sem.nodes), _models(sem)
    values, mask, (codes, labels) = sample[:3]
    graph.check_size(gappy := bool(np.isnan(values).any()))
    if not sample.is_direct:  # the levels must be judged by the very model that drew them
        values = residuals.draw_levels(graph, (models := models[-1:])[0], sample)
    weights = np.zeros((len(graph.variables), size))
    weights[graph.parents, graph.children] = models[0].weights
    if graph.is_recursive and not gappy:  # independent regressions
        left = (values[:, :size] - models[0].intercepts - values @ weights) / models[0].sigma
        responses, levels, coupling = np.where(mask[:, :size], np.nan, left), values, None
    else:
        groups = codes if free_groups else None
        scored = (residuals.innovations(graph, own, values, mask, groups) for own in models)
        if not (best := max(filter(None, scored), key=lambda found: found[0], default=None)):
            raise ModelError(
                "These weights give a loop no equilibrium under some condition of the data, so no "
                "rows can come from them. Weaken the loop, or fit it with gd.fit_network."
            )
        responses, levels, coupling = best[1:]
    parents, shifts = np.zeros(weights.shape, dtype=bool), np.zeros((len(values), size))
    parents[graph.parents, graph.children] = True
    chosen = mask & ((np.arange(values.shape[1]) < size) | (values != 0))
    problem = residuals.Problem(
        values=values,
        levels=levels,
        responses=responses,
        parents=parents[: len(graph.columns)],
        sets=residuals.find_sets(values, chosen, shifts, codes),
        groups=codes * free_groups,
        group_variance=np.inf if free_groups else 0.0,
        shifts=shifts,
        coupling=coupling,
        standard=True,
    )
    bare = (residuals.Regression(problem, node, values[:, :0]) for node in range(size))
    if all(fit.freedom <= 2 + own.sum() for fit, own in zip(bare, problem.parents.T, strict=True)):
        raise DataError(  # or an empty table would pass for a fit
            "Too few rows are free and measured to test any node. Check more rows, or fewer groups."
        )
    wording = Wording(problem, chosen, graph.columns, sample.rows, labels)
    misfits = find_misfits(problem, level)[0]
    return findings_table(wording.describe(m, _remedies(wording, *m[:3])) for m in misfits)


def _remedies(wording: Wording, kind: str, node: int, other: int) -> dict[str, str]:
    """Return the remedies, with the one for this finding fitted to its place in the graph."""
    parents = wording.problem.parents
    if kind == "off target" and other >= wording.problem.sets.conditions:
        return {kind: _BATCH}
    if kind == "dependence" and other >= parents.shape[1]:
        return {kind: "Add the edge ({other}, {node})."}
    if kind == "dependence" and (parents[other, node] or parents[node, other]):
        return {kind: _JOINED}
    return _REMEDIES


def _models(sem: SEM) -> list[Models]:
    """Return a batch's mean and a few of its draws, of which the best will stand for it.

    The mean alone would not do: a hidden cause's sign is arbitrary, so its weights can cancel.
    """
    count = sem.sigma[..., 0].size
    draws = Models(*(part.reshape(count, -1) for part in parameters_of(sem)))
    picks = np.unique(np.linspace(0, count - 1, _DRAWS).astype(int)) if count > 1 else ()
    return [Models(*(part.mean(axis=0) for part in draws)), *map(draws.take, picks)]
