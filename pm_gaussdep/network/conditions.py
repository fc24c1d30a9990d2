"""Designs: lists of ``({node: value}, replicates)``, alone or as named candidates."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pm_gaussdep._shared.arrays import backend, is_tensor
from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import as_dict, as_labels, join_labels, repeated
from pm_gaussdep._shared.limits import Limit, check_count
from pm_gaussdep._shared.types import Array, Flags, Floats, Ints, LabelsLike
from pm_gaussdep.network.do import Levels, check_level
from pm_gaussdep.network.graph import Graph
from pm_gaussdep.network.parameters import plain_tensor


class Condition(NamedTuple):
    """One entry of a design, checked against a network."""

    #: Positions in `Graph.columns` of the nodes that are set, parents first, and then the inputs.
    targets: Ints
    #: Shape ``(1, target)``, or ``(replicate, target)`` if the values differ by replicate.
    values: Floats
    replicates: int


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
    for targets, levels, replicates in conditions:
        rows = slice(start, start := start + replicates)
        mask[rows, targets], values[rows, targets] = True, levels
    return mask, values


type Design = Sequence[tuple[Levels | None, int]]
#: A design as the package returns it.
type DesignList = list[tuple[dict[Hashable, Any], int]]
type Candidates = Mapping[Any, Design] | Iterable[Design]


class ReadWithoutNetwork(dict[Hashable, Any]):
    """A condition that `design_of` read from a table, without knowing which columns are inputs."""

    def __init__(self, levels: Any = (), unread: frozenset[Hashable] = frozenset()) -> None:
        super().__init__(levels)
        self._unread = unread

    def _check(self, graph: Graph) -> None:
        if lost := [label for label in graph.inputs if label in self._unread and label not in self]:
            raise ModelError(
                f"This design was read without the doses of {join_labels(lost)}, which would count "
                "as 0. Pass the network, as in gd.design_of(data, do, net=net)."
            )


def read_design(graph: Graph, design: Design) -> list[Condition]:
    """Return the entries of a design that have any replicates."""
    conditions, rank = [], np.append(graph.rank, np.arange(len(graph.nodes), len(graph.columns)))
    for entry in [design] if isinstance(design, Mapping | str) else design:
        is_pair = isinstance(entry, tuple | list) and len(entry) == 2
        if not is_pair or not isinstance(entry[0], Mapping | None):
            raise ModelError(
                "A design is a list of (do, replicates), such as [({'Raf': 0.0}, 40), ({}, 10)]; "
                f"got the entry {entry!r}."
            )
        if isinstance(entry[0], ReadWithoutNetwork):
            entry[0]._check(graph)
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
        if replicates:
            conditions.append(Condition(targets[order], values[:, order], replicates))
    return conditions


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


def name_candidates[T](candidates: Mapping[Any, T] | Iterable[T]) -> dict[Hashable, T]:
    """Return candidates by name; those in a list are numbered from 0."""
    named = dict(candidates if isinstance(candidates, Mapping) else enumerate(candidates))
    if not named:
        raise ModelError(
            "The list of candidates is empty. Give at least one, as in "
            "{'Raf off': [({'Raf': 0.0}, 40)]}, or make them with gd.candidate_designs."
        )
    Limit.CANDIDATES.check(len(named), "Score them in several calls.")
    if twice := repeated(map(str, named)):
        raise ModelError(f"Duplicate candidate names: {join_labels(twice)}. Rename one.")
    return named


def read_candidates(
    graph: Graph, candidates: Iterable[Any], read: Callable[[Graph, Any], list[Any]] = read_design
) -> dict[Hashable, list[Any]]:
    """Return named candidate designs, each checked against a network by ``read``."""
    found = {}
    for name, design in name_candidates(candidates).items():
        try:
            found[name] = read(graph, design)
        except ModelError as error:
            raise ModelError(f"In the candidate {name!r}: {error}") from None
    return found
