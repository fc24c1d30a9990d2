"""The row model's check of itself: the likeliest graph, tested as a known network would be."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from pm_gaussdep._shared.errors import ReliabilityWarning, warn
from pm_gaussdep._shared.influence import most_influential_cell
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.tables.rows import warn_of_influence
from pm_gaussdep._shared.types import Flags, Floats
from pm_gaussdep.network.checks.findings import REMEDIES, Finding, Wording
from pm_gaussdep.network.checks.residuals import Problem, find_sets
from pm_gaussdep.network.checks.search import find_misfits, rank_misfits
from pm_gaussdep.structure.core.records import Experiment
from pm_gaussdep.structure.core.regression import Settings
from pm_gaussdep.structure.core.rivals.confounding import factor_for_edges
from pm_gaussdep.structure.core.rivals.feedback import Rival, feedback_for_edges

#: Higher than for a known graph, since a learned one has taken up the strongest chance findings.
_LEVEL = 0.04
#: Two series with this autocorrelation give a fifth more variance to a chance correlation.
_SERIAL = 0.3
#: Noise that differs by less than this factor, and counts less skewed than this, do little harm.
_NOISE_RATIO, _SKEW = 1.5, 0.5
#: An edge depends on a refinement if its probability moves this much without it.
_MOVED = 0.4
#: A printed total agrees with the sum to this share of the absolute values, its own included.
_PRINTED = 0.005
_WORST_R_HAT, _WORST_EDGE_ERROR = 1.05, 0.1

#: Findings that the graph itself is wrong, the most telling first. A warning spells out one.
_OF_THE_GRAPH = ("shared factor", "feedback", "off target", "dependence", "diffuse")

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
    """The findings for one graph. Nodes are in the experiment's order, with the inputs last."""

    def __init__(
        self, experiment: Experiment, graph: Flags, allowed: Flags, settings: Settings, loud: Flags
    ) -> None:
        self._experiment, self._graph = experiment, graph
        values, mask, shifts, groups, inputs = experiment
        size, groups = int((~inputs).sum()), groups.clip(0)
        self._problem = Problem(
            values=values,
            levels=values,
            responses=np.where(mask, np.nan, values)[:, :size],
            parents=graph[:, :size],
            sets=find_sets(values, experiment.chosen, shifts, groups),
            groups=groups,
            group_variance=settings.group_variance,
            shifts=shifts[:, :size],
            weights=np.where(loud, 1 / settings.loud_rows, 1.0),
        )
        found, self._rows = find_misfits(self._problem, _LEVEL)
        scatter, freedom = self._untreated_scatter()
        found += factor_for_edges(scatter, freedom, graph[:size, :size])
        self.misfits = rank_misfits(found, _LEVEL)
        # Interventions test for feedback far better, and a named cause needs no second one.
        explained = any(misfit.kind in _OF_THE_GRAPH for misfit in self.misfits)
        tested = explained or experiment.touched.any()
        self._rival = None if tested else self._find_rival(scatter, freedom, allowed)

    def findings(
        self, columns: Sequence[Hashable], index: Sequence[Hashable], groups: Sequence[Hashable]
    ) -> list[Finding]:
        """Return the findings in words."""
        wording = Wording(self._problem, self._experiment.chosen, columns, index, groups)
        found = [wording.describe(misfit, _REMEDIES) for misfit in self.misfits]
        if self._rival:
            members = [columns[node] for node in self._rival.members]
            remedy = (
                f"A graph with feedback among {join_labels(members)} explains the data better than "
                "any acyclic one that was found. Feedback or a hidden cause does this. Only "
                f"interventions can tell which; {_RESPONSES} both."
            )
            found.append(Finding("feedback", members[0], members[1], *self._rival[1:], remedy))
        return found

    def warn_of_row(self, columns: Sequence[Hashable], index: Sequence[Hashable]) -> None:
        """Name the one row that most decides the result, if any does."""
        values = self._experiment.values
        rows = [misfit for misfit in self.misfits if misfit.kind == "influential row"]
        if rows:
            node, row = rows[0][1:3]
            warn_of_influence(self._rows[node, row], values, index, [columns[node]])
            return
        # A total that has a label of its own is alone in its group, whose intercept hides it.
        gaps = np.abs(2 * values - values.sum(axis=0)) / np.abs(values).sum(axis=0)
        if (totals := gaps.max(axis=1) < _PRINTED).any():
            standard = (values - values.mean(axis=0)) / values.std(axis=0)
            found = most_influential_cell(standard, len(values) - 1, 1 / len(values))
            if found and totals[found[1].row]:
                warn_of_influence(found[1], values, index, [columns[found[0]]])

    def _find_rival(self, scatter: Floats, freedom: int, allowed: Flags) -> Rival | None:
        """Try feedback in place of edges, in an order that does not depend on the columns'."""
        order = self._experiment.canonical_order()
        order = order[order < len(scatter)]
        pairs = np.ix_(order, order)
        rival = feedback_for_edges(scatter[pairs], freedom, self._graph[pairs], allowed[pairs])
        return rival and rival._replace(members=sorted(order[rival.members].tolist()))

    def _untreated_scatter(self) -> tuple[Floats, int]:
        """Return the nodes' cross-products and their freedom, in the rows with no target.

        The groups and the inputs are taken out.
        """
        experiment, size = self._experiment, self._problem.parents.shape[1]
        rows = ~experiment.touched.any(axis=1) & (self._problem.weights == 1)
        rows[[row for _, row in self._rows]] = False
        if not rows.any():
            return np.zeros((size, size)), 0
        table, groups = experiment.values[rows], experiment.groups[rows]
        table = table - pd.DataFrame(table).groupby(groups).transform("mean").to_numpy()
        nodes, inputs = table[:, :size], table[:, size:]
        inputs = inputs / np.linalg.norm(inputs, axis=0).clip(1e-300)  # or units decide the rank
        nodes = nodes - inputs @ np.linalg.lstsq(inputs, nodes)[0]
        freedom = len(table) - len(np.unique(groups)) - inputs.shape[1]
        return nodes.T @ nodes, freedom


def disagreement(r_hat: float, error: Floats, nodes: Sequence[Hashable]) -> list[Finding]:
    """Return a finding if the chains have not mixed; ``error`` is that of each edge."""
    if not (r_hat > _WORST_R_HAT or error.max() > _WORST_EDGE_ERROR):
        return []
    parent, child = (nodes[int(k)] for k in np.unravel_index(error.argmax(), error.shape))
    remedy = (
        f"The chains disagree: R-hat is {r_hat:.2f}, and {(error > _WORST_EDGE_ERROR).sum()} edge "
        f"probabilities have a standard error above {_WORST_EDGE_ERROR} (the largest is "
        f"{error.max():.2f}, for {parent} -> {child}; see .idata['graph']['edge_mcse']). Raise "
        "tune and thin, or add tiers or other constraints."
    )
    return [Finding("chains", parent, child, r_hat, np.nan, remedy)]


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
