"""Findings as a labelled table, each in words and with its remedy."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pm_gaussdep._shared.labels import join_labels, plain
from pm_gaussdep._shared.types import Flags
from pm_gaussdep.network.checks.residuals import Misfit, Problem


class Finding(NamedTuple):
    """One row of the table that a check returns."""

    kind: str
    node: Hashable
    other: Hashable
    size: float
    p_value: float
    remedy: str


def findings_table(findings: Iterable[Finding]) -> pd.DataFrame:
    """Return findings as a table, in the order given. Labels keep their types."""
    table = pd.DataFrame(list(findings), columns=list(Finding._fields), dtype=object)
    return table.astype({"kind": str, "size": float, "p_value": float, "remedy": str})


_FACTS = {
    "influential row": "Row {other} alone moves an estimate for {node} by {size:.0f} standard "
    "errors.",
    "shared factor": "One hidden factor explains dependence among {members}.",
    "dependence": "{node} depends on {other} in a way that the graph leaves out.",
    "off target": "{node} lies {size:+.1f} noise sds from its equation {where}.",
    "diffuse": "Taken together, the responses and the correlations disagree with the graph, most "
    "of all at {node}.",
    "curvature": "{node} is not linear in {other}.",
    "parameters": "The intercept, weights or sigma of {node} do not fit these data.",
    "unequal noise": "The noise of {node} is {size:.2g} times as large {where} as elsewhere.",
    "heavy tails": "The noise of {node} has heavy tails.",
    "autocorrelation": "Successive rows of {node} have a correlation of {size:.2f}, so they hold "
    "less information than independent rows.",
}
#: The remedies that hold whether or not the graph is known.
REMEDIES = {
    "influential row": "If it is a total or a slip, correct it or use data.drop(index=[{other}]). "
    "If it is real, compare fits without it.",
    "curvature": "Take logs if the values are positive, or add a square or a product with "
    "data.assign and list it in inputs=.",
    "unequal noise": "Take logs if noise grows with the level, or fit those rows on their own.",
    "heavy tails": "Take logs if the values are positive, or limit the extremes with data.clip.",
    "autocorrelation": "Keep every few rows with data.iloc[::k]. If the rows drift, pass blocks of "
    "them as groups=.",
}


@dataclass(frozen=True)
class Wording:
    """The labels of a `Problem`'s columns, rows and groups, which put its findings into words."""

    problem: Problem
    #: Shape (row, column): the cells that were set, and the inputs that are not 0.
    chosen: Flags
    columns: Sequence[Hashable]
    index: Sequence[Hashable]
    groups: Sequence[Hashable]

    def describe(self, misfit: Misfit, remedies: Mapping[str, str]) -> Finding:
        """Label a finding. A remedy may use ``{node}`` and ``{other}``."""
        kind, node, where = misfit.kind, self.columns[misfit.node], ""
        other: Hashable = None
        if kind in ("off target", "unequal noise"):
            other, where = self._name_set(misfit)
        elif misfit.other >= 0:
            other = plain((self.index if kind == "influential row" else self.columns)[misfit.other])
        text = f"{_FACTS[kind]} {remedies[kind]}".format(
            node=repr(node),
            other=repr(other),
            size=misfit.size,
            where=where,
            members=join_labels(self.columns[member] for member in misfit.members),
        )
        return Finding(kind, node, other, float(misfit.size), misfit.p_value, text)

    def _name_set(self, misfit: Misfit) -> tuple[Hashable, str]:
        """Return a group's label or a condition's targets, and a phrase that locates its rows."""
        problem = self.problem
        if misfit.other >= problem.sets.conditions:
            label = plain(self.groups[misfit.other - problem.sets.conditions])
            return label, f"in group {label!r}"
        rows = problem.sets.rows(misfit.other)
        targets, phrases = [], []
        for column in np.flatnonzero(self.chosen[rows[0]]).tolist():
            levels = problem.values[rows, column]
            targets.append(self.columns[column])
            phrases.append(f"{targets[-1]!r} is set" + f" to {levels[0]:g}" * (not np.ptp(levels)))
        for column in np.flatnonzero(problem.shifts[rows[0]]).tolist():
            targets.append(self.columns[column])
            phrases.append(f"{targets[-1]!r} is shifted")
        label = targets[0] if len(targets) == 1 else ", ".join(map(str, targets))
        return label, f"where {' and '.join(phrases)}"
