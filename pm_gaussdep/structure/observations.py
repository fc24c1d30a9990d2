"""What the models that read single rows share: the rows, their conditions, and their check."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from itertools import compress
from typing import ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from pm_gaussdep._shared.errors import DataError, IdentifiabilityWarning, LimitError, warn
from pm_gaussdep._shared.influence import Influence, warn_of_constant_cells, warn_of_influence
from pm_gaussdep._shared.labels import join_labels, storable_labels
from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.linalg import find_exact_dependence, refuse_collinear, refuse_constant
from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep.network.checks.findings import REMEDIES, Finding, Wording
from pm_gaussdep.network.checks.residuals import MOST_LEVELS, Problem, find_sets
from pm_gaussdep.network.checks.search import find_misfits
from pm_gaussdep.network.experiment import Experiment, check_inputs_vary
from pm_gaussdep.network.readings import refuse_undeclared
from pm_gaussdep.structure.protocol import Fold, GraphModel, are_levels
from pm_gaussdep.structure.storage import Variables

#: An input with many values is a covariate, and no condition, unless this share of them is 0.
_OFTEN_ZERO = 0.1
#: A relation is exact if its squared residuals are this share of the longest column's, or less.
_EXACT = 1e-28
#: A column is named as part of a relation if it has this weight in the unit vector.
_INVOLVED = 0.05
#: Higher than for a known graph, since a learned one has taken up the strongest chance findings.
_LEVEL = 0.04
#: Two series with this autocorrelation give a fifth more variance to a chance correlation.
_SERIAL = 0.3
#: Noise that differs by less than this factor does little harm.
_NOISE_RATIO = 1.5
#: The findings that feedback, a hidden cause or noisy readings give.
OF_THE_GRAPH = ("shared factor", "off target", "dependence", "diffuse")
_REMEDIES = REMEDIES | dict.fromkeys(
    OF_THE_GRAPH,
    "Feedback, a hidden cause or noisy readings do this; leave out using='rows' to allow for them. "
    "Pass a batch as groups=, and a measured cause as inputs=.",
)


class Rows(NamedTuple):
    """An experiment as dense arrays (row, column), in any order of the columns."""

    values: Floats
    #: True where a cell was set.
    mask: Flags
    #: Non-zero where a node was shifted; different numbers mean different shifts.
    shifts: Floats
    #: Each row's group, from 0; all -1 if there are no groups.
    groups: Ints
    #: Which columns are inputs. These are set in every row, and have no parents.
    inputs: Flags
    labels: Sequence[Hashable]

    @property
    def touched(self) -> Flags:
        """The cells of nodes that were set or shifted."""
        return (self.mask & ~self.inputs) | (self.shifts != 0)

    @property
    def chosen(self) -> Flags:
        """The cells of nodes that were set, and those of inputs that are not 0."""
        return self.mask & (~self.inputs | (self.values != 0))

    def select(self, kept: Flags | Ints) -> Self:
        """Return some of the rows."""
        return self._replace(**{name: getattr(self, name)[kept] for name in self._fields[:4]})

    def take(self, order: Ints) -> Self:
        """Return the same data with the nodes in another order."""
        values, mask, shifts = self.values[:, order], self.mask[:, order], self.shifts[:, order]
        labels = [self.labels[column] for column in order]
        return type(self)(values, mask, shifts, self.groups, self.inputs[order], labels)

    @property
    def treated(self) -> Flags:
        """The `chosen` cells that define conditions: all but those of covariates."""
        return self.chosen & [
            not given or len(np.unique(own)) <= MOST_LEVELS or np.mean(own == 0) > _OFTEN_ZERO
            for own, given in zip(self.values.T, self.inputs, strict=True)
        ]

    def conditions(self, marked: Flags) -> Ints:
        """Return a code for each row's shifts and ``marked`` cells, with any exact levels."""
        keys = [np.zeros(len(marked)), *self.shifts.T[self.shifts.any(axis=0)]]
        for column in np.flatnonzero(marked.any(axis=0)):
            values, own = self.values[:, column], marked[:, column]
            exact = self.inputs[column] or are_levels(values[own])
            keys += [own, values * own * (exact and len(pd.unique(values[own])) <= MOST_LEVELS)]
        return pd.DataFrame(np.transpose(keys)).groupby([*range(len(keys))]).ngroup().to_numpy()

    def units(self) -> tuple[Floats, Floats]:
        """Return each column's mean, and its spread among the free cells of one condition.

        Knock-outs move their descendants far, so the plain standard deviation describes the design
        more than the noise. It counts as one row.
        """
        table, codes = pd.DataFrame(self.values), self.conditions(self.mask & ~self.inputs)
        cells = table.mask(self.mask).groupby(codes)
        freedom = (cells.count() - 1).clip(lower=0)
        variance = ((cells.var() * freedom).sum() + table.var()) / (freedom.sum() + 1)
        # Leaving out a condition can leave a column constant.
        return table.mean().to_numpy(), np.sqrt(variance.where(variance > 0, 1.0).to_numpy())


def read_rows(experiment: Experiment, values: Floats, declared: bool) -> Rows:
    """Return an experiment with these ``values``, refusing data that no regression can fit.

    Unless the readings were ``declared``, they must look like plain measurements.
    """
    nodes, size = experiment.nodes, len(experiment.nodes)
    readings = values[:, :size]
    free = ~experiment.mask[:, :size] & ~np.isnan(readings)
    check_inputs_vary(experiment.inputs, values[:, size:])
    measured = free.sum(axis=0) >= 2
    judged = pd.DataFrame(readings).mask(~free & measured)
    refuse_constant(compress(nodes, judged.nunique() < 2), " never vary unless they are set")
    complete = readings[~np.isnan(readings).any(axis=1)]
    # Columns that the experimenter chose throughout may well be collinear.
    if len(complete) > size and measured.any():
        found = find_exact_dependence(complete[:, measured])
        refuse_collinear(found, list(compress(nodes, measured)))
    if not measured.all():
        warn(
            f"The data say nothing about the parents of {join_labels(compress(nodes, ~measured))}, "
            "which are free in fewer than two rows. Edges into them keep their prior; tiers= can "
            "rule those out.",
            IdentifiabilityWarning,
        )
    moved, (codes, levels) = experiment.shifts, experiment.groups
    shifts = np.zeros(values.shape)
    shifts[moved.rows, moved.columns] = moved.levels
    if moved.reagents:  # each reagent against a node shifts it by an amount of its own
        reagents = pd.Series(np.unique(moved.reagents, return_inverse=True)[1][moved.rows])
        shifts[moved.rows, moved.columns] = reagents.groupby(moved.columns).rank("dense")
    inputs = np.arange(values.shape[1]) >= size
    data = Rows(values, experiment.mask, shifts, codes - (not levels), inputs, experiment.columns)
    if not declared:
        refuse_undeclared(values, data.touched, nodes)
        warn_of_constant_cells(readings, ~free, experiment.table.index, nodes)
    _check_range(data)
    return data


def _check_range(data: Rows) -> None:
    """Refuse data in which the rounding of cross-products would hide some noise."""
    centre, scale = data.units()
    standard = (data.values - centre) / scale
    most = np.nansum(standard**2, axis=0).max()
    quiet = standard[~(data.touched | np.isnan(standard)).any(axis=1)][:, ~data.inputs]
    if len(quiet) > 2 * quiet.shape[1]:
        _, lengths, directions = np.linalg.svd(quiet - quiet.mean(axis=0), full_matrices=False)
        lost = (lengths**2 * Limit.RANGE.size < most) & (lengths**2 > _EXACT * most)
        for direction in directions[lost]:
            related = sorted(compress(data.labels, abs(direction) > _INVOLVED), key=str)
            raise LimitError(
                f"A linear relation among {join_labels(related)} is so nearly exact that rounding "
                "would hide its noise. Drop one of them, or replace it by its residual."
            )


def row_variables(data: Rows, experiment: Experiment) -> Variables:
    """Return the variables of a result that hold its rows."""
    index, cell = experiment.table.index, ("row", "node")
    found: Variables = {"data": (cell, data.values), "do": (cell, data.mask)}
    found |= {"shift": (cell, data.shifts), "group": ("row", data.groups)}
    if not index.equals(pd.RangeIndex(len(index))):
        found["row_label"] = "row", storable_labels(index)
    if experiment.groups.levels:
        found["group_label"] = "group_code", storable_labels(experiment.groups.levels)
    return found


class ModelOfRows(GraphModel):
    """A model whose results hold their rows."""

    #: The kinds of finding that the model allows for.
    allowed_for: ClassVar[tuple[str, ...]] = ()

    def testable(self) -> Flags:
        """Return the rows in which the noise about the best graph should be Gaussian."""
        return np.ones(len(self.data.values), dtype=bool)

    @cached_property
    def data(self) -> Rows:
        """The stored rows, in the user's order."""
        stored = self.stored
        arrays = stored["data"], stored["do"] > 0, stored["shift"], stored["group"]
        return Rows(*arrays, np.arange(len(stored.columns)) >= len(stored.nodes), stored.columns)

    def folds(self) -> list[Fold]:
        """Return each treated condition, named as in ``Raf=0`` or ``Mek shifted``."""
        (values, mask, shifts, _, inputs, labels), (chosen, held) = self.data, self.left_out
        table, untreated, found = pd.DataFrame(values), ~(chosen | (shifts != 0)).any(axis=1), []
        for rows in held:
            first, names = rows.argmax(), []
            for column, label in enumerate(labels):
                levels, dose = values[rows, column], shifts[first, column]
                if chosen[first, column]:
                    names.append(f"{label} set" if np.ptp(levels) else f"{label}={levels[0]:g}")
                elif dose:
                    names.append(f"{label} shifted" + f" ({dose:g})" * bool(dose != 1))
            name, mean = ", ".join(names), table[rows].mean().to_numpy()
            if (~rows).sum() < 3:
                raise DataError(f"Leaving out {name} leaves under 3 rows to learn from.")
            control = table[untreated if untreated.any() else ~rows].mean().to_numpy()
            targeted, doses = mask[first] | (shifts[first] != 0), (values * chosen)[first, inputs]
            found.append(Fold(name, mean, control, targeted, doses))
        return found

    @cached_property
    def left_out(self) -> tuple[Flags, list[Flags]]:
        """The cells that define conditions, and the rows of each that is not the whole table."""
        data = self.data
        codes = data.conditions(chosen := data.treated)
        treated = pd.unique(codes[(chosen | data.touched).any(axis=1)])
        return chosen, [codes == code for code in treated if codes.any()]

    def findings(self) -> list[Finding]:
        """Return what the checks of a known graph find in the best one."""
        return super().findings() + self._check[0]

    def doubts(self) -> list[Finding]:
        """Return the findings of a kind, and a size, that makes false edges look sure."""
        found = super().doubts()
        serial = [f for f in found if f.kind == "autocorrelation" and abs(f.size) > _SERIAL]

        def is_grave(finding: Finding) -> bool:
            return {
                "autocorrelation": len(serial) > 1 and finding in serial,
                "unequal noise": not 1 / _NOISE_RATIO <= finding.size <= _NOISE_RATIO,
            }.get(finding.kind, True)

        return list(filter(is_grave, found))

    def warn_of_data(self) -> None:
        """Name the one row that most decides the result."""
        for node, row in self._check[1][:1]:
            warn_of_influence(row, self._labels("row_label"), [self.stored.nodes[node]])

    @cached_property
    def _check(self) -> tuple[list[Finding], list[tuple[int, Influence]]]:
        """The findings, and each influential row with its node."""
        if not (rows := self.testable()).any():
            return [], []
        data, size = self.data.select(rows), len(self.stored.nodes)
        values, mask, shifts, groups, _, labels = data
        best = self.stored.weights[[self.summary.best]].toarray().reshape(len(labels), -1)
        problem = Problem(
            values=values,
            levels=values,
            responses=np.where(mask, np.nan, values)[:, :size],
            parents=best[:, :size] != 0,
            sets=find_sets(values, data.chosen, shifts, groups.clip(0)),
            groups=groups.clip(0),
            group_variance=self.hyperparameters["group_variance"],
            shifts=shifts[:, :size],
        )
        misfits, far = find_misfits(problem, _LEVEL)
        index = list(compress(self._labels("row_label"), rows))
        wording = Wording(problem, data.chosen, labels, index, self._labels("group_label"))
        found = [wording.describe(m, _REMEDIES) for m in misfits if m.kind not in self.allowed_for]
        cells, at = [m[1:3] for m in misfits if m.kind == "influential row"], np.flatnonzero(rows)
        return found, [(node, far[node, row]._replace(row=int(at[row]))) for node, row in cells]

    def _labels(self, name: str) -> Sequence[Hashable]:
        """Return the labels of the rows or the groups, which are not stored if they only count."""
        return self.stored[name].tolist() if name in self.stored else range(len(self.data.values))
