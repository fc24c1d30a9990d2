"""Matching the rows and the columns of tensors to those of the data, by label."""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace

import numpy as np
import pymc as pm

from pm_gaussdep._shared.errors import DataError, DataWarning, ModelError, warn
from pm_gaussdep._shared.labels import join_labels, plain, repeated
from pm_gaussdep._shared.model.variables import Labelled
from pm_gaussdep._shared.ordering import find_labels, loose_spelling
from pm_gaussdep._shared.types import Array, Ints
from pm_gaussdep.network.core.graph import Graph

#: The labels of the rows of data, or ``None`` if they have none.
type Rows = Sequence[Hashable] | None


def node_dims(graph: Graph) -> list[str]:
    """Return the names that mark an axis as one of nodes."""
    return [f"{dim}{end}" for dim in ("node", graph.dim("node")) for end in ("", "_aux")]


def read_columns(what: str, value: Array, graph: Graph, columns: Sequence[Hashable]) -> Labelled:
    """Read a tensor, and put its axis of ``columns`` last and in that order."""
    read = Labelled.read(what, value)
    if len(read.shape) == 2 and read.find_axis(columns, node_dims(graph)) == 0:
        read = read.transpose([1, 0])
    if read.shape and read.shape[-1] == len(columns):
        order = read.order(-1, columns)
        if (order != np.arange(len(order))).any():
            return replace(read, tensor=read.tensor[..., order], trails=[*read.trails[:-1], []])
    return read


def read_table(what: str, value: Array, graph: Graph) -> Labelled:
    """Read a tensor that has a column for each node, and perhaps then for each input."""
    read = read_columns(what, value, graph, graph.columns)
    if graph.inputs and read.shape[-1:] != (len(graph.columns),):
        return read_columns(what, value, graph, graph.nodes)
    return read


def row_labels(read: Labelled) -> list[Sequence[Hashable]]:
    """Return every full set of labels that the first axis of a tensor certainly has."""
    trails = [trail for trail in read.trails[0] if trail.certain and min(trail.positions) >= 0]
    return list(dict.fromkeys(tuple(trail.labels) for trail in trails))


def in_row_order(read: Labelled, rows: Rows) -> Array:
    """Return a tensor with its first axis in the order of ``rows``."""
    order = find_rows(read.what, row_labels(read), rows)
    return read.tensor if order is None else read.tensor[order]


def find_rows(what: str, labellings: Iterable[Sequence[Hashable]], rows: Rows) -> Ints | None:
    """Return where each of the data's rows lies in ``what``, or ``None`` if nothing moves."""
    orders = {_permutation(what, labels, rows) for labels in labellings if rows is not None}
    if len(orders := orders - {None}) > 1:
        raise ModelError(
            f"{what} is computed from dimensions that list the rows in different orders. "
            "List the coordinates in one order."
        )
    order = np.array(orders.pop() if orders else (), dtype=np.int64)
    return None if (order == np.arange(len(order))).all() else order


def _permutation(
    what: str, labels: Sequence[Hashable], rows: Sequence[Hashable]
) -> tuple[int, ...] | None:
    given, wanted, counter = list(labels), list(rows), list(range(len(rows)))
    if given == wanted:
        return tuple(counter)
    if len(given) != len(wanted):
        return None
    places = find_labels(given, wanted)
    if (np.sort(places) == counter).all():
        if counter in (given, wanted) and (places != counter).any():
            warn(
                f"The rows of {what} are labelled {join_labels(given, 4)} and those of the data "
                f"{join_labels(wanted, 4)}. They are matched by label, though such numbers could "
                "be positions. To remove the doubt, make the data's index the coordinate.",
                DataWarning,
            )
        return tuple(places.tolist())
    numbers = any(type(plain(label)) is int for label in (given[0], wanted[0]))
    moved = ((places >= 0) & (places != counter)).any()
    if Counter(given) == Counter(wanted) or (moved and not numbers):
        cause = "repeat" if repeated(given) else "differ"
        raise DataError(
            f"The rows of {what} ({join_labels(given, 4)}) are not in the order of the data's "
            f"({join_labels(wanted, 4)}), and cannot be matched because the labels {cause}. "
            "Make the data's index the coordinate."
        )
    return None


def node_order(graph: Graph, dim: str | None, model: pm.Model) -> Ints | None:
    """Return the node that each label of a variable's last dimension names, unless in order."""
    if (labels := model.coords.get(dim)) is None:
        return None
    order = find_labels(graph.nodes, labels, loose_spelling)
    if sorted(order) != list(range(len(graph.nodes))):
        raise ModelError(
            f"The last of dims must list the network's nodes ({join_labels(graph.nodes)}), "
            f"not {join_labels(labels)}. Use net.coords."
        )
    return None if (order == np.arange(len(order))).all() else order
