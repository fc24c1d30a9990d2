"""An experiment, read once for networks, designs and every model of the graph."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress, starmap
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from pm_gaussdep._shared.column import Categories, as_series
from pm_gaussdep._shared.containers import read_observations, read_table, rows_only
from pm_gaussdep._shared.errors import DataError, DataWarning, ModelError, warn
from pm_gaussdep._shared.groups import Tracks, read_groups
from pm_gaussdep._shared.labels import (
    as_labels,
    find_labels,
    join_labels,
    label_index,
    plain,
    repeated,
    suggest,
    tidy,
)
from pm_gaussdep._shared.lags import lag_name, read_series, with_lags
from pm_gaussdep._shared.table import Table
from pm_gaussdep._shared.types import (
    Array,
    ColumnLike,
    Flags,
    Floats,
    GroupsLike,
    LabelsLike,
    TableLike,
)
from pm_gaussdep.network.do import DoLike, DoReader, Marks
from pm_gaussdep.network.graph import Graph
from pm_gaussdep.network.readings import Readings, Readout, read_readings

_UNKNOWN_INPUT = "An input is chosen and has no distribution: fill in 0 where it was not given."


@dataclass(frozen=True, eq=False)
class Experiment:
    """Readings, with the cells that were set or shifted, the inputs and the groups.

    The dense arrays are made when first used. A large screen can instead be taken a `block` of
    rows at a time.
    """

    table: Table
    nodes: tuple[Hashable, ...]
    inputs: tuple[Hashable, ...]
    #: Their columns count in `columns`.
    do: Marks
    shifts: Marks
    groups: Categories

    @property
    def columns(self) -> tuple[Hashable, ...]:
        """The nodes and then the inputs."""
        return self.nodes + self.inputs

    @cached_property
    def values(self) -> Floats:
        """The readings and inputs, of shape ``(row, column)``, with NaN for a missing reading."""
        return self.block(slice(0, len(self.table)), allow_missing=True)

    def block(self, rows: slice, *, allow_missing: bool = False) -> Floats:
        """Return a run of rows of `values`, without reading the others."""
        table, do = self.table, self.do
        stated = not np.isnan(do.levels).all()  # do may then fill the gaps
        values = table.numbers(self.nodes, rows, allow_missing=allow_missing or stated)
        if self.inputs:  # read apart, since an AnnData keeps them outside its matrix
            values = np.column_stack([values, *(table[k].numbers()[rows] for k in self.inputs)])
        own = (rows.start <= do.rows) & (do.rows < rows.stop)
        marks = Marks(do.rows[own] - rows.start, do.columns[own], do.levels[own], len(values))
        marks.fill(values, self.columns, table.index[rows])
        readings, doses = np.hsplit(values, [len(self.nodes)])
        table.check_complete(doses, self.inputs, _UNKNOWN_INPUT, rows)
        if not allow_missing:
            table.check_complete(readings, self.nodes, rows=rows)
        return values

    @cached_property
    def mask(self) -> Flags:
        """True where a node was set, and for every input; of shape ``(row, column)``."""
        mask = np.zeros((len(self.table), len(self.columns)), dtype=bool)
        mask[self.do.rows, self.do.columns] = mask[:, len(self.nodes) :] = True
        return mask

    def with_past(self, series: Tracks, lags: int, past: Sequence[tuple[Hashable, int]]) -> Self:
        """Return the rows whose ``past`` is known, with those columns and lags as the first inputs.

        The first ``lags`` rows of each track are left out too.
        """
        now, size = with_lags(series.track, lags), len(self.nodes)
        column, lag = np.array([(self.columns.index(k), n) for k, n in past], int).reshape(-1, 2).T
        cells = self.values[series.rows[now[:, None] - lag], column]
        rows = series.rows[now[known := ~np.isnan(cells).any(axis=1)]]
        place = np.full(len(self.table), -1)
        place[rows] = np.arange(len(rows))

        def moved(marks: Marks) -> Marks:
            kept = (place[marks.rows] >= 0) & (marks.columns < size)
            parts = place[marks.rows[kept]], marks.columns[kept], marks.levels[kept]
            return Marks(*parts, len(rows))

        inputs = (*starmap(lag_name, past), *self.inputs)
        cells = np.hstack([self.values[rows, :size], cells[known], self.values[rows, size:]])
        frame = pd.DataFrame(cells, self.table.index[rows], label_index(self.nodes + inputs))
        groups = self.groups._replace(codes=self.groups.codes[rows])
        do, shifts = moved(self.do), moved(self.shifts)
        return type(self)(read_table(frame), self.nodes, inputs, do, shifts, groups)


def check_inputs_vary(inputs: Sequence[Hashable], doses: Floats) -> None:
    """Refuse an input whose column of ``doses`` never changes."""
    if flat := list(compress(inputs, np.ptp(doses, axis=0) == 0)):
        raise DataError(
            f"The input {join_labels(flat)} is constant in the data, so its weights cannot be "
            "told from the intercepts. Add rows with another value, or leave it out."
        )


def read_experiment(
    table: Table,
    nodes: Sequence[Hashable],
    do: DoLike = None,
    *,
    inputs: Sequence[Hashable] = (),
    shifts: DoLike = None,
    groups: GroupsLike = None,
    control: LabelsLike = None,
    refuse_outside: bool = False,
    strangers: dict[str, Flags] | None = None,
) -> Experiment:
    """Read any form of ``do``, ``shifts`` and ``groups`` against a table.

    An array's columns are the nodes and then the inputs. A target that was measured but is no
    node is ignored with a warning, or else refused. ``strangers`` is as for `DoReader`.
    """
    columns = [*nodes, *inputs]
    if not table.labelled and columns != table.labels and set(columns) == set(table.labels):
        raise DataError(
            f"An array's columns are read in node order ({join_labels(columns)}), so column i "
            "would not be node i. Label the data: pd.DataFrame(data, columns=...)."
        )
    table = table.named(columns)
    table.positions(nodes, "column for the node")
    table.positions(inputs, "column for the input")
    if twice := set(inputs) & set(repeated(table.labels)):
        raise DataError(
            f"The input {join_labels(twice)} is in both .obs and .var_names. Rename one."
        )
    readers = [
        DoReader(nodes, inputs, table, what, control, strangers) for what in ("do", "shifts")
    ]
    sets, moves = readers[0].read(do), readers[1].read(shifts)
    if control is not None and not any(reader.read_names for reader in readers):
        raise ModelError("control names the control rows in a column of targets. Give do= as one.")
    if outside := join_labels(readers[0].outside | readers[1].outside):
        if refuse_outside:
            raise ModelError(
                f"The intervention targets {outside} are not among nodes=, and their rows are no "
                "controls. Add them to nodes, or drop their rows."
            )
        warn(
            f"do sets {outside}, outside the network, and those interventions are ignored. If they "
            "can reach a node, add them to the graph or drop their rows.",
            DataWarning,
        )
    set_cells, moved_cells = (marks.rows * len(columns) + marks.columns for marks in (sets, moves))
    for cell in moved_cells[np.isin(moved_cells, set_cells) | (moves.columns >= len(nodes))]:
        row, column = divmod(int(cell), len(columns))
        raise DataError(
            f"{columns[column]!r} is both set and shifted in row {plain(table.index[row])!r}. "
            "Mark it in do or in shifts, not in both; an input cannot be shifted."
        )
    return Experiment(table, tuple(nodes), tuple(inputs), sets, moves, read_groups(table, groups))


def read_for_graph(
    graph: Graph, table: Table, do: DoLike = None, groups: GroupsLike = None
) -> Experiment:
    """Return `read_experiment` for a network, whose hidden causes may have no column."""
    if seen := [cause for cause in graph.hidden if table.labelled and cause in table]:
        raise DataError(
            f"The hidden cause {join_labels(seen)} has a column in the data. If it was measured, "
            "make it a node or an input. Otherwise drop the column, or rename the cause."
        )
    table = _with_indicators(graph, table)
    do = graph.encode(do) if isinstance(do, Mapping) else do
    return read_experiment(table, graph.nodes, do, inputs=graph.inputs, groups=groups)


def _with_indicators(graph: Graph, table: Table) -> Table:
    """Return the table with a column of 0 and 1 for each level of a categorical input."""
    added: dict[Hashable, Floats] = {}
    for label in (k for k in graph.inputs if k in table and table[k].kind == "categories"):
        raise DataError(
            f"The input {label!r} holds categories, and this network has one weight for it. Give "
            f"gd.Network inputs={{{label!r}: {table[label].factorize().levels}}}, or use "
            "gd.SEM.prior. For amounts, convert the column with .astype(float)."
        )
    for label in (label for label in graph.levels if label in table):
        (codes, levels), known = table[label].categories(), list(map(str, graph.levels[label]))
        if graph.levels[label][0] is None and sum(str(k) not in known for k in levels) == 1:
            levels = [level if str(level) in known else None for level in levels]
        encoded = graph.encode({label: levels}).items()
        added |= {name: own[codes] for name, own in encoded if name not in table}
    return table.joined(read_table(added)) if added else table


def with_past(
    graph: Graph,
    data: TableLike,
    do: DoLike = None,
    groups: GroupsLike = None,
    tracks: GroupsLike = None,
    any_dates: bool = False,
) -> tuple[TableLike, DoLike, GroupsLike]:
    """Return the rows whose past is known, with a column for each parent from the past.

    The first `Graph.lags` rows of each track are left out, as are those with a missing cell among
    those parents. ``do`` and ``groups`` follow the rows. A table that has the columns is returned.
    """
    if not graph.lags:
        if tracks is not None:
            raise ModelError("tracks names unbroken series, so the network needs lags=.")
        return data, do, groups
    table, present = read_table(data), graph.without_past()
    if graph.past and all(label in table for label in graph.columns[len(present.columns) :]):
        return data, do, groups
    whole = replace(read_for_graph(present, table, do), groups=read_every_group(table, groups))
    own = whole.with_past(read_series(table, groups, tracks, any_dates), graph.lags, graph.past)
    mask = pd.DataFrame(own.mask[:, : len(graph.nodes)], own.table.index, label_index(graph.nodes))
    if groups is not None:
        groups = pd.Categorical.from_codes(own.groups.codes, label_index(own.groups.levels))
    return own.table.to_frame(graph.columns), mask, groups


class Sample(NamedTuple):
    """Observations of a network, as arrays with the columns `Graph.columns`."""

    values: Floats
    mask: Flags
    groups: Categories
    rows: Sequence[Hashable]
    readout: Readout
    #: Whether the user said how the levels were read.
    declared: bool

    @property
    def levels(self) -> Floats:
        """The values, with a rough log rate for each count."""
        return self.readout.rough_levels(self.values, self.mask)

    @property
    def is_direct(self) -> bool:
        """Whether no cell is a count or at a limit."""
        return not (self.declared and self.readout.indirect(self.values, self.mask).any())

    def take(self, rows: Flags) -> "Sample":
        """Return some of the rows, as one group."""
        groups, index = Categories(0 * self.groups.codes[rows], []), pd.Index(self.rows)[rows]
        readout = self.readout._replace(depth=self.readout.depth[rows])
        return Sample(self.values[rows], self.mask[rows], groups, index, readout, self.declared)


def read_for_fit(
    graph: Graph,
    data: TableLike,
    do: DoLike = None,
    groups: GroupsLike = None,
    readings: Readings | None = None,
    tracks: GroupsLike = None,
) -> Sample:
    """Return `read_for_graph`, refusing a table that cannot be observations of the network."""
    data, do, groups = with_past(graph, data, do, groups, tracks)
    experiment = read_for_graph(graph, read_observations(data), do, groups)
    values, mask, marks, table = experiment.values, experiment.mask, experiment.do, experiment.table
    readout = read_readings(readings, graph.nodes, table)
    counted = np.append(readout.counted, np.zeros(len(graph.inputs), dtype=bool))
    for node in np.unique(marks.columns[counted[marks.columns] & np.isnan(marks.levels)]):
        if ((levels := values[mask[:, node], node]) >= 0).all() and not (levels % 1).any():
            raise DataError(
                f"{graph.nodes[node]!r} is counted, and a count does not say to what level it was "
                "set. Give a knock-out its own column of 0 and 1, as an input with an edge to the "
                "node; or state the log rate, with one {node: level} for each row as do."
            )
    if declared := readings is not None or bool(counted.any()):
        values = readout.checked(values, mask, graph.nodes, table.index)
        if graph.lags and readout.indirect(values, mask).any():
            raise ModelError(
                "A lagged network needs the levels of the past, which counts and values at a limit "
                "do not give. Transform the columns, and pass readings=gd.Readings()."
            )
    return Sample(values, mask, experiment.groups, table.index, readout, declared)


def read_every_group(table: Table | None, groups: Array) -> Categories:
    """Read the groups. One categorical column keeps its unused levels, which may have offsets."""
    if table is None:
        table = rows_only(as_series(groups, "groups").index, indexed=False)
    found, columns = read_groups(table, groups), table.vectors(groups, "groups")
    if len(columns) == 1 and (declared := columns[0].declared_levels):
        return Categories(find_labels(declared, found.levels)[found.codes], declared)
    return found


def interventions(
    data: TableLike, condition: ColumnLike, targets: Mapping[Any, LabelsLike]
) -> pd.DataFrame:
    """Mark the cells that were set, from a column that names each row's condition.

    Parameters
    ----------
    data : table or AnnData
        For an AnnData the conditions are in ``.obs``, and the targets are among ``.var_names``.
    condition : label or vector
        The column of conditions, or one condition for each row.
    targets : mapping
        From a condition to the column, or list of columns, that it sets. Conditions that are left
        out are observational.

    Returns
    -------
    pandas.DataFrame
        Boolean, with the index of ``data`` and all its columns but ``condition``.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> data = {"line": ["wt", "ko"], "a": [1.2, 0.0], "b": [0.7, 0.1]}
    >>> gd.interventions(data, "line", {"ko": ["a"]})
           a      b
    0  False  False
    1   True  False
    """
    table = read_observations(data)
    column = table.vector(condition, "condition")
    table.check_no_empty_rows(np.flatnonzero(column.missing))
    codes, levels = column.categories()
    labels = [label for label in table.labels[: table.matrix_width] if label != column.label]
    mask = np.zeros((len(table), len(labels)), dtype=bool)
    unlisted = {tidy(k).casefold().rstrip("."): k for k in levels if k not in targets}
    for level, nodes in targets.items():
        if level not in levels:
            raise DataError(
                f"Unknown condition {plain(level)!r}: no row has it.{suggest(level, levels)} "
                f"The conditions are {join_labels(levels, 12)}."
            )
        if (key := tidy(level).casefold()) in unlisted:
            raise DataError(
                f"Some rows have the condition {unlisted[key]!r}, which differs from {level!r} "
                "only in letter case, a stray space or a dot, and would count as observational. "
                "Correct them, or list that condition too, with [] if it sets nothing."
            )
        rows = np.flatnonzero(codes == levels.index(level))
        own = [] if nodes is None else as_labels(nodes, labels)
        table.positions(own, "column for the intervention target")
        if isinstance(nodes, Mapping):  # the stated values must be there
            readings = table.take(rows).numbers(own, allow_missing=True)
            DoReader(own, table=table.take(rows)).read(nodes).fill(readings, own, table.index[rows])
        mask[np.ix_(rows, [labels.index(label) for label in own])] = True
    return pd.DataFrame(mask, index=table.index, columns=label_index(labels))
