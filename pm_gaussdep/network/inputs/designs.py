"""Designs: lists of ``({node: value}, replicates)``, alone or as named candidates."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import join_labels, repeated
from pm_gaussdep._shared.options import check_count, check_limit
from pm_gaussdep._shared.types import Array, Flags
from pm_gaussdep.network.core.conditions import Condition
from pm_gaussdep.network.core.graph import Graph
from pm_gaussdep.network.inputs.do import (
    Levels,
    check_level,
)

type Design = Sequence[tuple[Levels | None, int]]
#: A design as the package returns it.
type DesignList = list[tuple[dict[Hashable, Any], int]]
type Candidates = Mapping[Any, Design] | Iterable[Design]

MAX_CANDIDATES = 200_000


def read_design(graph: Graph, design: Design) -> list[Condition]:
    """Return the entries of a design that have any replicates."""
    conditions = []
    for entry in [design] if isinstance(design, Mapping | str) else design:
        is_pair = isinstance(entry, tuple | list) and len(entry) == 2
        if not is_pair or not isinstance(entry[0], Mapping | None):
            raise ModelError(
                "A design is a list of (do, replicates), such as [({'Raf': 0.0}, 40), ({}, 10)]; "
                f"got the entry {entry!r}."
            )
        do, replicates = entry[0] or {}, check_count("replicates", entry[1], minimum=0)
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
        order = np.argsort(graph.rank[targets])
        if replicates:
            conditions.append(Condition(targets[order], values[:, order], replicates))
    return conditions


def read_condition(graph: Graph, do: Levels | None) -> tuple[Flags, Array]:
    """Return which nodes one condition fixes, and their values or tensors, with 0 elsewhere."""
    if not isinstance(do, Mapping | None):
        raise ModelError(f"do must be one condition, as in {{node: 0.0}}, not {do!r}.")
    do, every = do or {}, np.arange(len(graph.nodes))
    targets, values = graph.positions(do, "intervention target"), np.zeros(len(every))
    for target, (node, value) in zip(targets, do.items(), strict=True):
        level: Array = value if is_tensor(value) else check_level(node, value)
        if level.ndim:
            raise ModelError(f"do must set {node!r} to one number here, not to an array.")
        values = values + level * (every == target)
    return np.isin(every, targets), values


def name_candidates[T](candidates: Mapping[Any, T] | Iterable[T]) -> dict[Hashable, T]:
    """Return candidates by name; those in a list are numbered from 0."""
    named = dict(candidates if isinstance(candidates, Mapping) else enumerate(candidates))
    if not named:
        raise ModelError(
            "The list of candidates is empty. Give at least one, as in "
            "{'Raf off': [({'Raf': 0.0}, 40)]}, or make them with gd.candidate_designs."
        )
    check_limit("candidates", len(named), MAX_CANDIDATES, "Score them in several calls.")
    if twice := repeated(map(str, named)):
        raise ModelError(f"Duplicate candidate names: {join_labels(twice)}. Rename one.")
    return named


def read_candidates(graph: Graph, candidates: Candidates) -> dict[Hashable, list[Condition]]:
    """Return named candidate designs, checked against a network."""
    read = {}
    for name, design in name_candidates(candidates).items():
        try:
            read[name] = read_design(graph, design)
        except ModelError as error:
            raise ModelError(f"In the candidate {name!r}: {error}") from None
    return read
