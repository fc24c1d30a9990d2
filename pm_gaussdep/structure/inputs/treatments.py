"""Reading conditions to predict, and designs to rank: what is set, shifted and dosed."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep.network.conditions import name_candidates, read_condition, read_design
from pm_gaussdep.network.do import Levels
from pm_gaussdep.network.graph import Graph
from pm_gaussdep.structure.core.records import Treatment

type Conditions = Levels | Sequence[Levels | None] | Mapping[Any, Levels] | None
#: Entries are ``(do, replicates)`` or ``(do, replicates, shifts)``.
type Design = Sequence[tuple[Levels | None, int] | tuple[Levels | None, int, Levels | None]]
type Candidates = Mapping[Any, Design] | Iterable[Design]


def read_conditions(do: Conditions, shifts: Conditions) -> tuple[list[Hashable], Design]:
    """Return the names of several conditions, or none for a single one, and one row of each.

    A single ``do`` or ``shifts`` applies to all. If both are dicts, their names are pooled.
    """
    sets, pushes = _named("do", do), _named("shifts", shifts)
    by_name = isinstance(do, Mapping) and isinstance(shifts, Mapping)
    if sets and pushes and not by_name and list(sets) != list(pushes):
        raise ModelError("do and shifts must be lists of one length, or both dicts by name.")
    names = list(sets | pushes)

    def pick(given: Any, named: dict[Hashable, Levels | None], name: Hashable) -> Levels | None:
        return named.get(name) if named else given

    return names, [(pick(do, sets, k), 1, pick(shifts, pushes, k)) for k in names or [None]]


def _named(what: str, given: Conditions) -> dict[Any, Any]:
    """Return several conditions by name, or nothing for a single one."""
    if isinstance(given, Mapping | None):
        several = given and all(isinstance(c, Mapping) for c in given.values())
        return dict(given) if given and several else {}
    listed = given if isinstance(given, list | tuple) else ()
    if listed and all(isinstance(c, Mapping | None) for c in listed):
        return dict(enumerate(listed))
    raise ModelError(
        f"{what} must be a condition such as {{'Raf': 0.0, 'PKA': 0.0}}, or a non-empty list or "
        f"dict of conditions, not {given!r}."
    )


def read_treatments(graph: Graph, inputs: Sequence[Hashable], design: Any) -> list[Treatment]:
    """Return a design's entries. ``graph`` has every column as a node; an unnamed input is 0."""
    found = []
    entries: Iterable[Any] = [design] if isinstance(design, Mapping | str) else design
    for entry in entries:
        shifts = None
        is_entry = isinstance(entry, tuple | list) and len(entry) in (2, 3)
        if is_entry and isinstance(entry[0], Mapping | None):
            do, shifts = dict.fromkeys(inputs, 0.0) | dict(entry[0] or {}), (*entry, None)[2]
            entry = do, entry[1]
        try:
            moved, amounts = read_condition(graph, shifts)
        except ModelError as error:
            raise ModelError(f"In shifts, which takes the form of do: {error}") from None
        for condition in read_design(graph, [entry]):
            if both := [graph.nodes[k] for k in condition.targets if moved[k]]:
                raise ModelError(
                    f"{join_labels(both)} cannot be shifted, being set already or an input. Give "
                    "its value in do."
                )
            found.append(Treatment(*condition, np.asarray(amounts, dtype=float)))
    return found


def read_candidates(
    graph: Graph, inputs: Sequence[Hashable], candidates: Candidates
) -> dict[Hashable, list[Treatment]]:
    """Return named candidate designs."""
    read = {}
    for name, design in name_candidates(candidates).items():
        try:
            read[name] = read_treatments(graph, inputs, design)
        except ModelError as error:
            raise ModelError(f"In the candidate {name!r}: {error}") from None
    return read
