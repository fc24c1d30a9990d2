"""Experiments that could be run: listing them, and reading them as users write them."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from itertools import combinations, product
from math import prod
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pm_gaussdep._shared.containers import read_observations, read_table
from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import as_dict, as_labels, join_labels, repeated
from pm_gaussdep._shared.limits import Limit, check_count
from pm_gaussdep._shared.table import Table
from pm_gaussdep._shared.types import Floats, LabelsLike, TableLike, ValuesLike
from pm_gaussdep.network.conditions import Design, DesignList, Setup, read_design
from pm_gaussdep.network.do import Levels, check_level
from pm_gaussdep.network.experiment import read_for_graph
from pm_gaussdep.network.graph import Graph, read_graph
from pm_gaussdep.network.network import Network, graph_of
from pm_gaussdep.network.readings import Readings, read_readings

type _Candidate = Design | Levels | None
type Candidates = Mapping[Any, _Candidate] | Iterable[_Candidate] | TableLike
#: What may be done to one node or input, by name. The empty name leaves it free.
type _Choices = dict[str, dict[Hashable, Any]]


def candidate_designs(
    net: Network | Iterable[Hashable],
    replicates: int = 1,
    *,
    levels: ValuesLike | Sequence[ValuesLike] | None = None,
    max_targets: int = 1,
    exclude: LabelsLike = (),
    observation: bool = True,
    data: TableLike | None = None,
    readings: Readings | None = None,
    grid: Mapping[Any, Iterable[Any]] | None = None,
) -> dict[str, DesignList]:
    """List single and multiple knock-outs, knock-downs and doses as named designs.

    Parameters
    ----------
    net : Network or list of nodes
    replicates : int, default 1
        The rows in each candidate.
    levels : number, mapping or list of these, optional
        The values to which a node may be set. A mapping or Series gives each node its own level or
        levels, and leaves out the nodes it omits: ``[0.0, wild_type_mean / 2]`` allows knock-outs
        and knock-downs. Inputs take their doses in the same way, but as 0 is no dose, a plain 0
        gives the dose 1 to each input that has no other. The default is 0, but see ``data``.
    max_targets : int, default 1
        The most nodes and inputs set at once; 2 adds all double interventions.
    exclude : node or list of nodes
        Nodes and inputs that cannot be targeted.
    observation : bool, default True
        Include more rows with no intervention, named ``"observe"``.
    data : table, optional
        The observations so far. The default level of each node is then the lowest that it has
        shown, and the default doses of an input are its lowest and highest. Give this whenever 0
        does not mean "off", as with logarithms.
    readings : Readings, optional
        Which columns of ``data`` are counts, whose levels are log rates.
    grid : mapping, optional
        From nodes and inputs to their levels. The candidates are then every combination of these,
        and nothing else. The level ``None`` leaves a node free.

    Returns
    -------
    dict
        From a name such as ``"Raf=0, PKA=0"`` to a design.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> net = gd.Network([("a", "b"), ("b", "c")])
    >>> list(gd.candidate_designs(net, 10, max_targets=2, exclude="c"))
    ['observe', 'a=0', 'b=0', 'a=0, b=0']
    >>> list(gd.candidate_designs(net, grid={"a": [-1, 1], "b": [None, 0]}))
    ['a=-1', 'a=-1, b=0', 'a=1', 'a=1, b=0']
    """
    graph = graph_of(net).without_past() if isinstance(net, Network) else read_graph(nodes=net)
    replicates = check_count("replicates", replicates, 1, Limit.ROWS)
    barred = set(graph.positions(as_labels(exclude, graph.columns), "excluded node").tolist())
    if grid is not None:
        if levels is not None or max_targets != 1 or barred:
            raise ModelError("A grid lists every level, so give no levels, max_targets or exclude.")
        choices = [_name_levels(node, as_labels(own)) for node, own in grid.items()]
        read_design(graph, [(do, 1) for own in choices for do in own.values()])
        Limit.CANDIDATES.check(prod(map(len, choices)), "Allow fewer nodes or levels.")
        return _combine(choices, replicates)
    if levels is None:
        levels = 0.0 if data is None else _observed_levels(graph, read_observations(data), readings)
    most = min(check_count("max_targets", max_targets, limit=None), len(graph.columns))
    by_node = enumerate(_levels_by_node(graph, levels).items())
    if not (
        choices := [_name_levels(k, own) for j, (k, own) in by_node if own and j not in barred]
    ):
        raise ModelError("The list of candidates is empty: every node is excluded or has no level.")
    counts = np.ones(1, dtype=object)  # of candidates with 0, 1, 2, ... targets
    for own in choices:
        counts = np.convolve(counts, [1, len(own)])[: most + 1]
    Limit.CANDIDATES.check(counts[1:].sum(), "Allow fewer nodes or levels.")
    sizes = range(0 if observation else 1, most + 1)
    subsets = (some for size in sizes for some in combinations(choices, size))
    return {name: design for some in subsets for name, design in _combine(some, replicates).items()}


def _combine(choices: Sequence[_Choices], replicates: int) -> dict[str, DesignList]:
    """Return every design that takes one of each node's choices."""
    found = {}
    for chosen in product(*(own.items() for own in choices)):
        do = {node: level for _, own in chosen for node, level in own.items()}
        found[", ".join(name for name, _ in chosen if name) or "observe"] = [(do, replicates)]
    return found


def _name_levels(node: Hashable, given: Sequence[Any]) -> _Choices:
    """Name a node's levels with as few digits, from three up, as tell them apart."""
    levels = [level for level in dict.fromkeys(given) if level is not None]
    for digits in range(3, 18):
        texts = [f"{level:.{digits}g}" if isinstance(level, Real) else level for level in levels]
        if not repeated(texts):
            break
    named = {f"{node}={text}": {node: level} for text, level in zip(texts, levels, strict=True)}
    return {"": {}} | named if None in given else named


def level_range(graph: Graph, table: Table, readings: Readings | None) -> Floats:
    """Return the lowest and the highest level of each column, with rough log rates for counts."""
    experiment = read_for_graph(graph, table)
    readout = read_readings(readings, graph.nodes, experiment.table)
    values = experiment.values  # in a column of counts, any other number is a level that was set
    levels = readout.rough_levels(values, (values < 0) | (values % 1 > 0))
    return np.array([np.fmin.reduce(levels), np.fmax.reduce(levels)])


def _observed_levels(graph: Graph, table: Table, readings: Readings | None) -> dict[Hashable, Any]:
    """Return each node's lowest value, and the ends of each input's range other than 0."""
    ends = zip(graph.columns, level_range(graph, table, readings).T, strict=True)
    return {k: own[own != 0] if k in graph.inputs else own[~np.isnan(own)][:1] for k, own in ends}


def _levels_by_node(
    graph: Graph, levels: ValuesLike | Sequence[ValuesLike]
) -> dict[Hashable, list[float]]:
    found: dict[Hashable, list[float]] = {node: [] for node in graph.columns}
    undosed: tuple[Hashable, ...] = ()
    for level in levels if isinstance(levels, list | tuple | np.ndarray) else [levels]:
        shared = not isinstance(level := as_dict(level), Mapping)
        by_node = dict.fromkeys(found, level) if shared else level
        graph.positions(by_node, "intervention target")
        for node, values in by_node.items():
            own = check_level(node, values).ravel()
            found[node].extend((own[own != 0] if shared and node in graph.inputs else own).tolist())
        undosed = graph.inputs if shared else undosed
    return found | {label: [1.0] for label in undosed if not found[label]}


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
    readings = Readings(counts=True, depth=options["depth"]) if "depth" in options else None
    return Setup(do, group=options.get("group"), readings=readings), options.get("replicates", 1)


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
