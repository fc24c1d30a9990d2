"""Designs: lists of ``({node: value}, replicates)``, and how each entry is run and read."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from copy import copy
from itertools import chain
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from pm_gaussdep._shared.arrays import backend, is_tensor
from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import as_dict, as_labels, join_labels
from pm_gaussdep._shared.limits import Limit, check_choice, check_count
from pm_gaussdep._shared.types import Array, Flags, Floats, Ints, LabelsLike
from pm_gaussdep.network.do import Levels, check_level
from pm_gaussdep.network.graph import Graph
from pm_gaussdep.network.parameters import plain_tensor
from pm_gaussdep.network.readings import Readings, Readout, read_readings


class Condition(NamedTuple):
    """One entry of a design, checked against a network."""

    #: Positions in `Graph.columns` of the inputs and nodes that are set, parents first.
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

    @classmethod
    def observe(cls, replicates: int) -> Self:
        """Return rows with no intervention."""
        return cls(np.empty(0, dtype=np.int64), np.empty((1, 0)), replicates)


def pool(graph: Graph, conditions: Sequence[Condition]) -> list[Condition]:
    """Merge conditions that differ only in their levels, and keep only the moments of those.

    The first row of `Condition.values` is then the mean, and the rest are a root of the covariance.
    Levels stay apart if they decide the noise of a count, or the past of a track.
    """
    alike, pooled = dict[Hashable, list[Condition]](), []
    for at, c in enumerate(conditions):
        key = at if c.depth or graph.lags else (c.targets.tobytes(), *c[3:])
        alike.setdefault(key, []).append(c)
    for first, *rest in alike.values():
        if rest or len(first.values) > 1:
            own = [first, *rest]
            values = np.vstack([c.values for c in own])
            rows = np.hstack([np.full(len(c.values), c.replicates / len(c.values)) for c in own])
            shares, shifted = rows / rows.sum(), values - values[0]  # a constant has no spread
            root = np.linalg.qr((shifted - shares @ shifted) * np.sqrt(shares)[:, None], mode="r")
            moments = np.vstack([values[0] + shares @ shifted, root])
            first = first._replace(values=moments, replicates=round(rows.sum()))
        pooled.append(first)
    return pooled


class Entries(NamedTuple):
    """Conditions from `pool` as arrays, with a row for each."""

    #: The list that each came from.
    owner: Ints
    rows: Floats
    #: Shape (entry, node).
    free: Flags
    #: Shape (entry, point, column): the mean levels, and then a root of their covariance.
    levels: Floats
    missing: Flags
    depth: Floats
    group: Ints

    @classmethod
    def of(cls, graph: Graph, lists: Sequence[Sequence[Condition]]) -> Self:
        """Lay out several lists of conditions."""
        every, size = list(chain(*lists)), len(graph.nodes)
        points = max((len(c.values) for c in every), default=1)
        levels = np.zeros((len(every), points, len(graph.columns)))
        free = np.ones((len(every), len(graph.columns)), dtype=bool)
        for at, (targets, values, *_) in enumerate(every):
            levels[at][: len(values), targets], free[at][targets] = values, False
        owner = np.repeat(np.arange(len(lists)), list(map(len, lists)))
        rows = np.array([c.replicates for c in every], dtype=float)
        group = np.array([c.group for c in every], dtype=np.int64)
        return cls(owner, rows, free[:, :size], levels, *reading_rows(every, size), group)

    def free_rows(self, count: int) -> Floats:
        """Return, for each of ``count`` owners and each node, the rows in which it is not set."""
        cells = self.owner, np.arange(len(self.rows))
        return csr_array((self.rows, cells), shape=(count, len(self.rows))) @ self.free

    def take(self, index: slice) -> "Entries":
        """Return some of the entries."""
        return Entries._make(part[index] for part in self)


def reading_rows(conditions: Sequence[Condition], n_nodes: int) -> tuple[Flags, Floats]:
    """Return which nodes are missing, and their depths, each of shape ``(condition, node)``."""
    depth = np.zeros((len(conditions), n_nodes))
    missing = depth > 0
    for at, condition in enumerate(conditions):
        if condition.missing or condition.depth:
            missing[at, list(condition.missing)], depth[at] = True, condition.depth or 0.0
    return missing, depth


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

    def __repr__(self) -> str:
        given = {k: v for k, v in vars(self).items() if k[0] != "_" and v not in (None, (), [])}
        extras = "".join(f", {name}={value!r}" for name, value in given.items())
        return f"Setup({super().__repr__()}{extras})" if extras else super().__repr__()

    def copy(self) -> Self:
        """Return a copy that keeps the batch and the rest."""
        return copy(self)

    def _conditions(self, graph: Graph, plain: Condition) -> list[Condition]:
        """Return what this entry stands for in a network, given its levels as a ``plain`` one."""
        depth = read_depths(read_readings(self.readings, graph.nodes), ...)
        return in_group(graph, [plain._replace(batch=self.batch, depth=depth)], self.group)


def in_group(graph: Graph, conditions: list[Condition], group: Hashable) -> list[Condition]:
    """Return the conditions as run in one group, or else in each."""
    if group is None:
        return [c._replace(group=at) for c in conditions for at in range(len(graph.groups) or 1)]
    if not graph.groups:
        raise ModelError(
            f"A condition has group={group!r}, but here no weight, sigma or correlation varies by "
            "group. Leave it out, and choose a group's model with sem.sel(group=...). For rows "
            "that only have intercepts of their own, give batch= instead."
        )
    at = graph.groups.index(check_choice("group", group, graph.groups))
    return [c._replace(group=at) for c in conditions]


def read_depths(readout: Readout, rows: Any) -> tuple[float, ...]:
    """Return `Condition.depth`, from the mean depth of some ``rows``."""
    if np.isfinite(readout.lower).any() or np.isfinite(readout.upper).any():
        raise ModelError(
            "Designs take counts, but not detection limits. Leave out lower= and upper=, and give "
            "a node that is mostly beyond its limit as missing= instead."
        )
    return tuple(readout.gain * readout.depth[rows].mean()) if readout.counted.any() else ()


def read_design(graph: Graph, design: Design) -> list[Condition]:
    """Return the entries of a design that have any replicates."""
    if graph.lags:
        return _scored_rows(read_design(graph.without_past(), design), graph.lags)
    conditions = []
    for entry in [design] if isinstance(design, Mapping | str) else design:
        is_pair = isinstance(entry, tuple | list) and len(entry) == 2
        if not is_pair or not isinstance(do := entry[0], Mapping | None):
            raise ModelError(
                "A design is a list of (do, replicates), such as [({'Raf': 0.0}, 40), ({}, 10)]; "
                f"got the entry {entry!r}. Candidates may also be a DataFrame with a row for each, "
                "or every combination of doses, from gd.candidate_designs(net, grid=...)."
            )
        plain = _read_levels(graph, graph.encode(do or {}), entry[1])
        if plain.replicates and isinstance(do, Setup):
            conditions += do._conditions(graph, plain._replace(missing=_unread(graph, do.missing)))
        elif plain.replicates:
            conditions += in_group(graph, [plain], None)
    return conditions


def _read_levels(graph: Graph, do: Levels, replicates: Any) -> Condition:
    replicates = check_count("replicates", replicates, 0, Limit.ROWS)
    targets = graph.positions(do, "intervention target")
    levels = [check_level(node, value) for node, value in do.items()]
    values = np.empty((replicates if any(level.ndim for level in levels) else 1, len(levels)))
    for node, level, column in zip(do, levels, values.T, strict=True):
        if level.shape not in ((), (replicates,)):
            raise ModelError(
                f"{node!r} has {level.size} values for {replicates} replicates. "
                "Give one value, or one for each replicate."
            )
        column[:] = level
    order = np.argsort(graph.variable_rank[targets])
    return Condition(targets[order], values[:, order], replicates)


def _scored_rows(tracks: Sequence[Condition], lags: int) -> list[Condition]:
    """Return each condition of a series as a track, less the first rows, which are not scored."""
    if any(len(track.values) > 1 or track.depth for track in tracks):
        raise ModelError(
            "With lags, each entry of a design is a track that holds one level of each node or "
            "input that it sets, and has no counts. Give each level its own entry."
        )
    return [c._replace(replicates=c.replicates - lags) for c in tracks if c.replicates > lags]


def _unread(graph: Graph, missing: LabelsLike) -> tuple[int, ...]:
    positions = graph.positions(as_labels(missing, graph.nodes), "missing node").tolist()
    if inputs := [graph.columns[at] for at in positions if at >= len(graph.nodes)]:
        raise ModelError(f"The input {join_labels(inputs)} is chosen, so it cannot be missing.")
    return tuple(positions)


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
