"""The row model's check of itself: the likeliest graph, tested as a known network would be.

A graph can imitate a hidden factor with enough edges, and then leaves nothing in its residuals.
What gives it away is their number, so `factor_for_edges` also fits a rival with one factor.
"""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import pandas as pd

from pm_gaussdep._shared.errors import ReliabilityWarning, warn
from pm_gaussdep._shared.influence import warn_of_influence
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.types import Flags, Floats
from pm_gaussdep.network.checks.findings import REMEDIES, Finding, Wording
from pm_gaussdep.network.checks.residuals import Misfit, Problem, adjust, find_sets
from pm_gaussdep.network.checks.search import find_misfits, rank_misfits
from pm_gaussdep.structure.rows.regression import RowHyperparameters, Rows

#: Higher than for a known graph, since a learned one has taken up the strongest chance findings.
_LEVEL = 0.04
#: Two series with this autocorrelation give a fifth more variance to a chance correlation.
_SERIAL = 0.3
#: Noise that differs by less than this factor, and counts less skewed than this, do little harm.
_NOISE_RATIO, _SKEW = 1.5, 0.5
#: An edge depends on a refinement if its probability moves this much without it.
_MOVED = 0.4
#: A factor needs three weights, so it cannot save any among fewer edges than this.
_FEWEST_EDGES = 5
_STARTS, _ROUNDS, _ROWS_PER_NODE = 2, 15, 3
#: Keeps a node from becoming the factor itself, and every matrix invertible.
_RIDGE = 1e-9

#: Findings that the graph itself is wrong, the most telling first. A warning spells out one.
_OF_THE_GRAPH = ("shared factor", "off target", "dependence", "diffuse")

_RESPONSES = "using='responses' learns from the interventions alone, and is valid under"
_REMEDIES = REMEDIES | {
    "shared factor": "Edges among them may only imitate it. If it was measured, as depth or a "
    f"batch is, pass it as inputs= or groups=. Otherwise {_RESPONSES} hidden causes.",
    "dependence": "Feedback, a hidden cause or noisy readings do this, as does a wrong constraint. "
    f"{_RESPONSES} the first three.",
    "diffuse": f"Feedback, a hidden cause or noisy readings do this, and {_RESPONSES} all three.",
    "off target": "Feedback, a hidden cause or noisy readings do this, and "
    f"{_RESPONSES} all three. For a batch effect pass groups=, and for a reagent with other "
    "targets, inputs=.",
}

#: What the check cannot do without interventions. It is reported, and gives no warning.
UNTESTED = (
    "No node was set or shifted, so most feedback and hidden causes would go unnoticed. They make "
    "false edges look sure."
)
UNTESTED_FINDING = Finding(
    "untested",
    None,
    None,
    np.nan,
    np.nan,
    f"{UNTESTED} Read the edges as causes only if you can rule both out, or add interventions.",
)


class SelfCheck:
    """The findings for one graph. Nodes are in the data's order, with the inputs last."""

    def __init__(self, data: Rows, graph: Flags, hyper: RowHyperparameters, loud: Flags) -> None:
        self._data = data
        values, mask, shifts, groups, inputs, _ = data
        size, groups = int((~inputs).sum()), groups.clip(0)
        self._problem = Problem(
            values=values,
            levels=values,
            responses=np.where(mask, np.nan, values)[:, :size],
            parents=graph[:, :size],
            sets=find_sets(values, data.chosen, shifts, groups),
            groups=groups,
            group_variance=hyper.group_variance,
            shifts=shifts[:, :size],
            weights=np.where(loud, 1 / hyper.loud_rows, 1.0),
        )
        found, self._rows = find_misfits(self._problem, _LEVEL)
        scatter, freedom = self._untreated_scatter()
        found += factor_for_edges(scatter, freedom, graph[:size, :size])
        self.misfits = rank_misfits(found, _LEVEL)

    def findings(self, index: Sequence[Hashable], groups: Sequence[Hashable]) -> list[Finding]:
        """Return the findings in words, given the labels of the rows and of the groups."""
        wording = Wording(self._problem, self._data.chosen, self._data.labels, index, groups)
        return [wording.describe(misfit, _REMEDIES) for misfit in self.misfits]

    def warn_of_row(self, index: Sequence[Hashable]) -> None:
        """Name the one row that most decides the result, if any does."""
        if rows := [misfit for misfit in self.misfits if misfit.kind == "influential row"]:
            node, row = rows[0][1:3]
            warn_of_influence(self._rows[node, row], index, [self._data.labels[node]])

    def _untreated_scatter(self) -> tuple[Floats, int]:
        """Return the nodes' cross-products and their freedom, in the rows with no target.

        The groups and the inputs are taken out.
        """
        data, size = self._data, self._problem.parents.shape[1]
        rows = ~data.touched.any(axis=1) & (self._problem.weights == 1)
        rows[[row for _, row in self._rows]] = False
        if not rows.any():
            return np.zeros((size, size)), 0
        table, groups = data.values[rows], data.groups[rows]
        table = table - pd.DataFrame(table).groupby(groups).transform("mean").to_numpy()
        nodes, inputs = table[:, :size], table[:, size:]
        inputs = inputs / np.linalg.norm(inputs, axis=0).clip(1e-300)  # or units decide the rank
        nodes = nodes - inputs @ np.linalg.lstsq(inputs, nodes)[0]
        freedom = len(table) - len(np.unique(groups)) - inputs.shape[1]
        return nodes.T @ nodes, freedom


def warn_of_findings(table: pd.DataFrame, refinements: Sequence[str] = ()) -> None:
    """Warn if any finding is of a kind, and a size, that makes false edges look sure.

    Chains that disagree may not have reached a graph that fits, so they then take the blame.
    """
    unmixed = " ".join(table["remedy"][table["kind"] == "chains"])
    table = table[table["kind"] != "chains"]
    kind, size = table["kind"], table["size"].abs()
    serial = (kind == "autocorrelation") & (size > _SERIAL)
    grave = table[
        ~kind.isin(
            ["heavy tails", "influential row", "autocorrelation", "unequal noise", "raw counts"]
        )
        | (serial & (serial.sum() > 1))
        | ((kind == "unequal noise") & ~size.between(1 / _NOISE_RATIO, _NOISE_RATIO))
        | ((kind == "raw counts") & (table["size"] > _SKEW))
    ]
    if grave.empty:
        if unmixed:
            warn(unmixed, ReliabilityWarning)
        return
    worst = grave.drop_duplicates("kind")
    kinds = worst["kind"].tolist()
    causes = worst[worst["kind"].isin([kinds[0], *[k for k in _OF_THE_GRAPH if k in kinds][:1]])]
    found = ", ".join(f"{name} ({(grave['kind'] == name).sum()})" for name in worst["kind"])
    also = f", and any edges that depend on {join_labels(refinements)}" * bool(refinements)
    opening = "These edge probabilities cannot be trusted, because the data do not fit the model."
    if unmixed:
        opening = (
            f"{unmixed} The best graph so far also fails its check, perhaps only because the "
            "chains have missed a better one. Act on what follows if it remains once they agree."
        )
    warn(
        f"{opening} {' '.join(causes['remedy'])} "
        f"result.check() lists every finding{also}: {found}.",
        ReliabilityWarning,
    )


def refinement_findings(
    columns: Sequence[Hashable],
    edges: Floats,
    without: dict[tuple[str, ...], Floats],
    allowed: Sequence[str],
) -> list[Finding]:
    """List the edges whose probability moves when some ``allowed`` refinements are dropped."""
    found, listed = [], np.zeros(edges.shape, dtype=bool)
    for dropped, other in without.items():
        moved = (np.abs(edges - other) > _MOVED) & ~(listed & (len(dropped) > 1))
        listed |= moved
        barred = join_labels(dropped) if len(dropped) == 1 else "any refinement"
        kept = [name for name in allowed if name not in dropped]
        for parent, child in np.argwhere(moved):
            remedy = (
                f"The edge {columns[parent]} -> {columns[child]} has probability "
                f"{edges[parent, child]:.2f}, and {other[parent, child]:.2f} without "
                f"{barred}. Treat it as undecided, and compare with "
                f"refinements={kept or False}."
            )
            change = float(edges[parent, child] - other[parent, child])
            found.append(
                Finding("refinement", columns[parent], columns[child], change, np.nan, remedy)
            )
    return sorted(found, key=lambda finding: -abs(finding.size))


def factor_for_edges(scatter: Floats, rows: int, graph: Flags) -> Iterator[Misfit]:
    """Compare ``graph`` with a factor plus some of its edges, by Schwarz's criterion.

    The finding's size is the share of the edges that the factor replaces, and its p-value the
    reciprocal of the approximate Bayes factor.
    """
    size, spread = len(graph), np.sqrt(np.diag(scatter))
    if graph.sum() < _FEWEST_EDGES or rows < _ROWS_PER_NODE * size or not spread.all():
        return
    corr = scatter / spread / spread[:, None] + _RIDGE * np.eye(size)
    price = (np.log(rows) + 2) / rows  # what a weight must take from a log residual variance
    weights, noise = _prune_regressions(corr, graph, price)
    edges, plain = np.count_nonzero(weights), np.log(noise).sum() + size
    values, vectors = np.linalg.eigh(corr)
    for start in range(1, _STARTS + 1):
        loadings = vectors[:, -start] * np.sqrt(max(values[-start] - 1, 0.1))
        misfit, kept, loadings = _fit_factor(corr, graph, loadings, price)
        members = np.argsort(-np.abs(loadings))[: np.count_nonzero(loadings)].tolist()
        gain = rows / 2 * (plain - misfit + price * (edges - kept - len(members)))
        if gain > 0 and len(members) > 2 and kept + len(members) < edges:
            p_value, share = adjust(np.exp(-gain), _STARTS), 1 - kept / edges
            yield Misfit(
                "shared factor", members[0], members[1], share, p_value, np.inf, tuple(members)
            )


def _fit_factor(
    corr: Floats, graph: Flags, loadings: Floats, price: float
) -> tuple[float, int, Floats]:
    """Run structural EM from no edges; return the deviance of a row, the edges and the loadings."""
    size = len(corr)
    allowed = np.vstack([graph, np.ones(size, dtype=bool)])
    system, noise = np.eye(size), (1 - loadings**2).clip(0.1)
    for _ in range(_ROUNDS):
        variance = 1 / (1 + loadings @ (loadings / noise))
        reading = system @ (loadings / noise) * variance  # turns a row into the factor's mean
        cross = corr @ reading
        cross = cross[:, None] / np.sqrt(variance + reading @ cross)
        weights, noise = _prune_regressions(
            np.block([[corr, cross], [cross.T, 1.0]]), allowed, price
        )
        system, loadings = np.eye(size) - weights[:size], weights[size]
        if np.count_nonzero(loadings) < 3:
            break
    cov = np.diag(noise) + np.outer(loadings, loadings)
    misfit = np.linalg.slogdet(cov)[1] + np.trace(np.linalg.solve(cov, system.T @ corr @ system))
    return misfit, int(np.count_nonzero(weights[:size])), loadings


def _prune_regressions(corr: Floats, allowed: Flags, price: float) -> tuple[Floats, Floats]:
    """Regress each node on its allowed parents, by backward elimination at ``price`` a weight."""
    weights, noise = np.zeros(allowed.shape), np.ones(allowed.shape[1])
    for node, column in enumerate(allowed.T):
        parents = np.flatnonzero(column)
        while len(parents):
            inverse = np.linalg.inv(corr[parents][:, parents])
            slopes = inverse @ corr[parents, node]
            left = max(corr[node, node] - slopes @ corr[parents, node], _RIDGE)
            losses = slopes**2 / inverse.diagonal() / left
            if losses.min() > np.expm1(price):
                weights[parents, node], noise[node] = slopes, left
                break
            parents = parents[np.arange(len(parents)) != losses.argmin()]
    return weights, noise
