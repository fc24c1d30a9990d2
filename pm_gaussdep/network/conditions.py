"""Designs: lists of ``({node: value}, replicates)``, alone or as named candidates."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from pm_gaussdep._shared.arrays import backend, is_tensor
from pm_gaussdep._shared.containers import read_table
from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import as_dict, as_labels, join_labels, repeated
from pm_gaussdep._shared.limits import Limit, check_choice, check_count
from pm_gaussdep._shared.types import Array, Flags, Floats, Ints, LabelsLike, TableLike
from pm_gaussdep.network.do import Levels, check_level
from pm_gaussdep.network.experiment import read_for_graph
from pm_gaussdep.network.graph import Graph
from pm_gaussdep.network.parameters import plain_tensor
from pm_gaussdep.network.readings import Readings, Readout, read_readings


class Condition(NamedTuple):
    """One entry of a design, checked against a network."""

    #: Positions in `Graph.columns` of the nodes that are set, parents first, and then the inputs.
    targets: Ints
    #: Shape ``(1, target)``, or ``(replicate, target)`` if the values differ by replicate.
    values: Floats
    replicates: int
    #: Conditions of one batch share intercepts of their own. Those of none share the usual ones.
    batch: Hashable = None
    #: The positions of the nodes that are not read.
    missing: tuple[int, ...] = ()
    #: A position in `Graph.groups`.
    group: int = 0
    #: If any node is counted, the depth of each node, with 0 for the others.
    depth: tuple[float, ...] = ()


def reading_rows(conditions: Sequence[Condition], n_nodes: int) -> tuple[Flags, Floats]:
    """Return which nodes are missing, and their depths, each of shape ``(condition, node)``."""
    depth = np.zeros((len(conditions), n_nodes))
    missing = depth > 0
    for at, condition in enumerate(conditions):
        missing[at, list(condition.missing)], depth[at] = True, condition.depth or 0.0
    return missing, depth


def free_rows(conditions: Sequence[Condition], n_nodes: int) -> Floats:
    """Return, for each node, the number of rows in which it is not set."""
    fixed = np.array(list(fixed_nodes(conditions, n_nodes)), dtype=bool).reshape(-1, n_nodes)
    return np.array([condition.replicates for condition in conditions], dtype=float) @ ~fixed


def after(base: Sequence[Condition], design: Sequence[Condition]) -> list[Condition]:
    """Join a candidate to the runs already done, with which it shares no labelled batch."""
    return [*base, *(c if c.batch is None else c._replace(batch=("new", c.batch)) for c in design)]


def repeat_design(conditions: Sequence[Condition], times: int) -> list[Condition]:
    """Return a design with so many times the replicates of each condition."""
    return [
        c._replace(
            values=np.tile(c.values, (times if len(c.values) > 1 else 1, 1)),
            replicates=times * c.replicates,
        )
        for c in conditions
    ]


def fixed_nodes(conditions: Iterable[Condition], n_nodes: int) -> Iterator[Flags]:
    """Yield, for each condition, which nodes it sets."""
    for condition in conditions:
        fixed = np.zeros(n_nodes, dtype=bool)
        fixed[condition.targets[condition.targets < n_nodes]] = True
        yield fixed


def design_rows(conditions: Sequence[Condition], n_nodes: int) -> tuple[Flags, Floats]:
    """Return the mask and the values (0 where free) of a design, one row for each replicate."""
    shape = (sum(condition.replicates for condition in conditions), n_nodes)
    mask, values, start = np.zeros(shape, dtype=bool), np.zeros(shape), 0
    for targets, levels, replicates, *_ in conditions:
        rows = slice(start, start := start + replicates)
        mask[rows, targets], values[rows, targets] = True, levels
    return mask, values


type Design = Sequence[tuple[Levels | None, int]]
#: A design as the package returns it.
type DesignList = list[tuple[dict[Hashable, Any], int]]
type Candidates = (
    Mapping[Any, Design | Levels | None] | Iterable[Design | Levels | None] | TableLike
)


@dataclass(frozen=True, eq=False)
class Record:
    """The data behind a design, as the user gave them, so that the design can be pickled."""

    data: TableLike
    readings: Readings | None

    def read(self, graph: Graph) -> tuple[Floats, Readout]:
        """Return the values of `Graph.columns`, and how they were read."""
        experiment = read_for_graph(graph, read_table(self.data))
        return experiment.values, read_readings(self.readings, graph.nodes, experiment.table)

    def range(self, graph: Graph) -> tuple[Floats, Floats]:
        """Return the lowest and highest level of each column, with rough log rates for counts."""
        values, readout = self.read(graph)
        levels = readout.rough_levels(values, np.zeros(values.shape, dtype=bool))
        return np.fmin.reduce(levels), np.fmax.reduce(levels)


class Setup(dict[Hashable, Any]):
    """A condition of a design, with how its rows are run and read.

    Use it in place of the plain ``{node: value}`` in any ``(do, replicates)``.

    Parameters
    ----------
    do : {node: value}, optional
        The nodes that are set, and the doses of the inputs.
    batch : label, optional
        Rows of one batch share intercepts of their own, so they are compared only with each other.
        Rows with no label form one more batch. A candidate's labels always mean new batches.
    missing : node or list of nodes, optional
        The nodes that give no reading.
    group : label, optional
        For a model whose weights, sigmas or correlations vary by group, the group in which the
        rows are run. By default they are run in every group.
    readings : Readings, optional
        Which nodes are counted, and at what depth.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> sem = gd.SEM(gd.Network([("drug", "a")], inputs="drug"), 0, 1, 1)
    >>> plates = [(gd.Setup({"drug": dose}, batch=plate), 4) for plate in "AB" for dose in (0, 1)]
    >>> float(sem.standard_errors(plates)["drug -> a"].round(2))
    0.5
    """

    def __init__(
        self,
        do: Levels | None = None,
        /,
        *,
        batch: Hashable = None,
        missing: LabelsLike = (),
        group: Hashable = None,
        readings: Readings | None = None,
    ) -> None:
        super().__init__(do or {})
        self.batch, self.missing, self.group, self.readings = batch, missing, group, readings
        #: From `design_of`: the data and this entry's rows, to be read once the network is known.
        self._source: tuple[Record, Ints] | None = None

    def __repr__(self) -> str:
        given = {k: v for k, v in vars(self).items() if k[0] != "_" and v not in (None, (), [])}
        extras = "".join(f", {name}={value!r}" for name, value in given.items())
        return f"Setup({super().__repr__()}{extras})" if extras else super().__repr__()

    def copy(self) -> Self:
        """Return a copy that keeps the batch and the rest."""
        return copy(self)


def as_setup(do: Levels | None) -> Setup:
    """Return a copy of any condition as a `Setup`."""
    return do.copy() if isinstance(do, Setup) else Setup(do)


def split_rows(*keys: Array) -> list[Ints]:
    """Return the rows that have each distinct key, in order of first appearance."""
    found: dict[bytes, list[int]] = {}
    for row, key in enumerate(np.column_stack(keys) + 0.0):  # adding 0.0 merges -0.0 with 0.0
        found.setdefault(key.tobytes(), []).append(row)
    return [np.array(rows) for rows in found.values()]


def read_design(graph: Graph, design: Design) -> list[Condition]:
    """Return the entries of a design that have any replicates."""
    if graph.lags:
        return _scored_rows(read_design(graph.without_past(), design), graph.lags)
    conditions, rank = [], np.append(graph.rank, np.arange(len(graph.nodes), len(graph.columns)))
    measured = cache(partial(Record.read, graph=graph))
    for entry in [design] if isinstance(design, Mapping | str) else design:
        is_pair = isinstance(entry, tuple | list) and len(entry) == 2
        if not is_pair or not isinstance(entry[0], Mapping | None):
            raise ModelError(
                "A design is a list of (do, replicates), such as [({'Raf': 0.0}, 40), ({}, 10)]; "
                f"got the entry {entry!r}. Candidates may also be a DataFrame with a row for each, "
                "or every combination of doses, from gd.candidate_designs(net, grid=...)."
            )
        setup = entry[0] if isinstance(entry[0], Setup) else _PLAIN
        do = graph.encode(entry[0] or {})
        replicates = check_count("replicates", entry[1], 0, Limit.ROWS)
        targets = graph.positions(do, "intervention target")
        levels = [check_level(node, value) for node, value in do.items()]
        for node, level in zip(do, levels, strict=True):
            if level.shape not in ((), (replicates,)):
                raise ModelError(
                    f"{node!r} has {level.size} values for {replicates} replicates. "
                    "Give one value, or one for each replicate."
                )
        values = np.empty((replicates if any(v.ndim for v in levels) else 1, len(levels)))
        for column, level in zip(values.T, levels, strict=True):
            column[:] = level
        order = np.argsort(rank[targets])
        condition = Condition(targets[order], values[:, order], replicates)
        if replicates:
            conditions += _set_up(graph, condition, setup, measured)
    return conditions


_PLAIN = Setup()


def _scored_rows(tracks: Sequence[Condition], lags: int) -> list[Condition]:
    """Return each condition of a series as a track, less the first rows, which are not scored."""
    if any(len(track.values) > 1 or track.depth for track in tracks):
        raise ModelError(
            "With lags, each entry of a design is a track that holds one level of each node or "
            "input that it sets, and has no counts. Give each level its own entry."
        )
    return [c._replace(replicates=c.replicates - lags) for c in tracks if c.replicates > lags]


def _set_up(
    graph: Graph,
    condition: Condition,
    setup: Setup,
    measured: Callable[..., tuple[Floats, Readout]],
) -> list[Condition]:
    """Return the conditions that one entry of a design stands for."""
    if setup is _PLAIN and not graph.groups:
        return [condition]
    batch, group = setup.batch, setup.group
    if setup._source is not None and graph.groups:  # the data's groups are the model's
        parts = [batch] if batch in graph.groups or not isinstance(batch, tuple) else batch
        if (group := next((part for part in parts if part in graph.groups), None)) is None:
            raise ModelError(
                f"The parameters vary among the groups {join_labels(graph.groups)}, so say which "
                "rows are in which, as in gd.design_of(data, do, groups=...)."
            )
        batch = batch if len(parts) > 1 else None
    condition = condition._replace(batch=batch, missing=_unread(graph, setup.missing))
    if setup._source is None:
        readout = read_readings(setup.readings, graph.nodes)
        found = [condition._replace(depth=_depths(readout, ...))]
    else:
        values, readout = measured(setup._source[0])
        found = _as_measured(condition, values, readout, setup._source[1])
    if group is None or not graph.groups:
        return [c._replace(group=at) for c in found for at in range(len(graph.groups) or 1)]
    at = graph.groups.index(check_choice("group", group, graph.groups))
    return [c._replace(group=at) for c in found]


def _depths(readout: Readout, rows: Any) -> tuple[float, ...]:
    """Return `Condition.depth`. Estimates from counts weight rows by depth, so its mean counts."""
    if np.isfinite(readout.lower).any() or np.isfinite(readout.upper).any():
        raise ModelError(
            "Designs take counts, but not detection limits. Leave out lower= and upper=, and give "
            "a node that is mostly beyond its limit as missing= instead."
        )
    return tuple(readout.gain * readout.depth[rows].mean()) if readout.counted.any() else ()


def _unread(graph: Graph, missing: LabelsLike) -> tuple[int, ...]:
    positions = graph.positions(as_labels(missing, graph.nodes), "missing node").tolist()
    if inputs := [graph.columns[at] for at in positions if at >= len(graph.nodes)]:
        raise ModelError(f"The input {join_labels(inputs)} is chosen, so it cannot be missing.")
    return tuple(positions)


def _as_measured(
    condition: Condition, data: Floats, readout: Readout, rows: Ints
) -> list[Condition]:
    """Give a condition the doses and depth of its ``rows``, and split it by their missing cells."""
    rows, every = np.resize(rows, condition.replicates), np.arange(data.shape[1])
    unset = np.ones(len(every), dtype=bool)
    unset[condition.targets] = False
    inputs, gaps = every[unset & (every >= len(readout.gain))], np.isnan(data[rows]) & unset
    if not (len(inputs) or gaps.any() or readout.gain.any()):
        return [condition]
    values = np.broadcast_to(condition.values, (len(rows), len(condition.targets)))
    values = np.column_stack([values, data[rows[:, None], inputs]])
    # The noise of a count depends on the doses, and outside a batch each dose is a condition.
    apart = condition.batch is None or readout.counted.any()
    return [
        condition._replace(
            targets=np.append(condition.targets, inputs),
            values=values[own[: None if np.ptp(values[own], axis=0).any() else 1]],
            replicates=len(own),
            missing=tuple(sorted({*condition.missing, *every[gaps[own[0]]].tolist()})),
            depth=_depths(readout, rows[own]),
        )
        for own in split_rows(gaps, values * apart)
    ]


def extrapolates(
    graph: Graph, given: Design | None, designs: Iterable[Sequence[Condition]]
) -> Flags | None:
    """Mark the designs that go beyond the levels in the data behind ``given``, if it has any."""
    graph = graph.without_past()
    setups = (do for do, _ in given or [] if isinstance(do, Setup))
    if not (sources := {do._source[0] for do in setups if do._source}):
        return None
    ends = np.vstack([source.range(graph) for source in sources])
    low, high = np.fmin.reduce(ends), np.fmax.reduce(ends)
    for targets, values, *_ in read_design(graph, given or []):
        low[targets] = np.fmin(low[targets], values.min(axis=0))
        high[targets] = np.fmax(high[targets], values.max(axis=0))

    def beyond(condition: Condition) -> bool:
        levels = np.zeros((len(condition.values), len(low)))  # an input that is not named is 0
        levels[:, : len(graph.nodes)], levels[:, condition.targets] = np.nan, condition.values
        return bool(((levels < low) | (levels > high)).any())

    return np.array([any(map(beyond, design)) for design in designs])


def read_condition(graph: Graph, do: Levels | None) -> tuple[Flags, Array]:
    """Return which nodes one condition fixes, and the value of each column, 0 if not set."""
    if not isinstance(do, Mapping | None):
        raise ModelError(f"do must be one condition, as in {{node: 0.0}}, not {do!r}.")
    do, every = graph.encode(do or {}), np.arange(len(graph.columns))
    targets, values = graph.positions(do, "intervention target"), np.zeros(len(every))
    for target, (node, value) in zip(targets, do.items(), strict=True):
        values = values + _one_level("do", node, value) * (every == target)
    return np.isin(every[: len(graph.nodes)], targets), values


def read_seen(graph: Graph, given: Levels | LabelsLike, fixed: Flags) -> tuple[Ints, Array]:
    """Return the nodes whose readings were seen, and their values; bare labels get the value 0."""
    if not isinstance(given := as_dict(given), Mapping):
        given = dict.fromkeys(as_labels(given, graph.nodes), 0.0)
    seen = graph.positions(given, "given node")
    for node, position in zip(given, seen, strict=True):
        if position >= len(fixed):
            raise ModelError(f"{node!r} is an input, which is chosen and not seen. Set it in do.")
        if fixed[position]:
            raise ModelError(f"{node!r} is both set by do and seen in given. Keep it in one.")
    values = [_one_level("given", node, value) for node, value in given.items()]
    return seen, backend(*values).xp.stack(values) if values else np.empty(0)


def _one_level(what: str, node: Hashable, value: object) -> Array:
    level: Array = plain_tensor(value) if is_tensor(value) else check_level(node, value, what)
    if level.ndim:
        raise ModelError(f"{what} must set {node!r} to one number here, not to an array.")
    return level


def name_candidates(graph: Graph, candidates: Any, besides: Hashable = None) -> dict[Hashable, Any]:
    """Return candidates by name, each as a design. Those in a list are numbered from 0.

    A table has a row for each, in which an empty cell sets nothing. It may have the columns
    that `_table_entry` reads, and one named ``besides``.
    """
    if hasattr(candidates, "columns"):
        table = read_table(candidates, "candidates")
        if twice := repeated(table.index):
            raise ModelError(f"Duplicate candidate names: {join_labels(twice)}. Reset the index.")
        rows = table.to_frame([k for k in table.labels if k != besides]).to_dict("index")
        candidates = {name: [_table_entry(graph, row)] for name, row in rows.items()}
    given = candidates.items() if isinstance(candidates, Mapping) else enumerate(candidates)
    named = {k: [(v, 1)] if isinstance(v, Mapping | None) else v for k, v in given}
    if not named:
        raise ModelError(
            "The list of candidates is empty. Give at least one, as in "
            "{'Raf off': [({'Raf': 0.0}, 40)]}, or make them with gd.candidate_designs."
        )
    Limit.CANDIDATES.check(len(named), "Score them in several calls.")
    if twice := repeated(map(str, named)):
        raise ModelError(f"Duplicate candidate names: {join_labels(twice)}. Rename one.")
    return named


def _table_entry(graph: Graph, row: dict[Hashable, Any]) -> tuple[Setup, int]:
    """Read one row of candidates. A column that names a node or an input is never an option."""
    do = {label: cell for label, cell in row.items() if pd.notna(cell)}
    names = {"replicates", "group", "depth"} - {*graph.columns, *graph.levels}
    options = {name: do.pop(name) for name in names if name in do}
    replicates, group, depth = (
        options.get("replicates", 1),
        options.get("group"),
        options.get("depth"),
    )
    readings = None if depth is None else Readings(counts=True, depth=depth)
    return Setup(do, group=group, readings=readings), replicates


def read_candidates(
    graph: Graph, candidates: Any, read: Callable[[Graph, Any], list[Any]] = read_design
) -> dict[Hashable, list[Any]]:
    """Return named candidate designs, each checked against a network by ``read``."""
    found = {}
    for name, design in name_candidates(graph, candidates).items():
        try:
            found[name] = read(graph, design)
        except ModelError as error:
            raise ModelError(f"In the candidate {name!r}: {error}") from None
    return found
