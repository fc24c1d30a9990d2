"""Matching the rows, columns and groups of tensors to those of the data, by declared labels."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pytensor.tensor as pt

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.column import Categories
from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.labels import find_labels, join_labels, merely_counts, plain, suggest
from pm_gaussdep._shared.model.tensors import (
    Labelled,
    constant_value,
    coordinate,
    current_value,
    pin_labels,
    root_model,
)
from pm_gaussdep._shared.types import Array, Ints, Tensor, ValuesLike
from pm_gaussdep.network.graph import Graph
from pm_gaussdep.network.parameters import in_label_order, own_axis_last, read_vector

#: The labels of the rows of data, or ``None`` if they have none.
type Rows = Sequence[Hashable] | None


def read_columns(what: str, value: Array, graph: Graph) -> Labelled:
    """Read a tensor that has a column for each node, and perhaps then for each input."""
    read = Labelled.read(what, value)
    for columns in (graph.columns, graph.nodes):
        if len(columns) in read.shape:
            moved = own_axis_last(read, columns, graph.node_dims)
            if moved.shape[-1] == len(columns):
                return moved.in_order(-1, columns)
    return read


def node_order(graph: Graph, dim: str | None) -> Ints | None:
    """Return the node that each label of a variable's last dimension names, unless in order."""
    if (labels := coordinate(dim)) is None:
        return None
    order = find_labels(graph.nodes, labels)
    if sorted(order) != list(range(len(graph.nodes))):
        raise ModelError(
            f"The last of dims must list the network's nodes ({join_labels(graph.nodes)}), "
            f"not {join_labels(labels)}. Use net.coords."
        )
    return None if (order == np.arange(len(order))).all() else order


def find_rows(what: str, labels: Rows, rows: Rows) -> Ints | None:
    """Return where each of the data's ``rows`` lies among ``labels``, or ``None`` if none moves.

    Two orders of the same labels are matched. Labels that have nothing to do with the data's,
    and other whole numbers, go by position.
    """
    if labels is None or rows is None or len(labels) != len(rows) or list(labels) == list(rows):
        return None
    positions, counter = find_labels(labels, rows), np.arange(len(rows))
    if (positions == counter).all():
        return None
    if (np.sort(positions) == counter).all():
        if not (merely_counts(labels) or merely_counts(rows)):
            return positions
        cause = "such numbers could be labels or positions"
    elif Counter(labels) == Counter(rows):
        cause = "the labels repeat"
    elif type(plain(labels[0])) is int or ((positions < 0) | (positions == counter)).all():
        return None
    else:
        cause = "the labels differ"
    raise DataError(
        f"The rows of {what} ({join_labels(labels, 4)}) are not in the order of the data's "
        f"({join_labels(rows, 4)}), and cannot be matched because {cause}. Make the data's index "
        "the coordinate."
    )


def row_order(read: Labelled, rows: Rows) -> Ints | None:
    """Return `find_rows` for a tensor's first axis. That of an expression is positional."""
    if read.labels[0] is None and rows is not None:
        inherited = (labels for axes in read.inherited for _, labels in axes)
        if any(find_rows(read.what, labels, rows) is not None for labels in inherited):
            read.check_positional(0, rows)
    if (order := find_rows(read.what, read.labels[0], rows)) is not None:
        pin_labels(read.tensor, read.dims[0])
    return order


def in_row_order(read: Labelled, rows: Rows) -> Array:
    """Return a tensor with its first axis in the order of ``rows``."""
    order = row_order(read, rows)
    return read.tensor if order is None else read.tensor[order]


def _read_offset(graph: Graph, offset: ValuesLike | None) -> tuple[Tensor, Labelled]:
    """Return an offset with the nodes last and in order, and what is declared about its axes."""
    if offset is None or isinstance(offset, Mapping | list | tuple):
        offset = read_vector("offset", 0.0 if offset is None else offset, graph.nodes, "node")
    read = Labelled.read("offset", offset)
    named_vector = read.by_name and len(read.shape) == 1
    if named_vector and read.find_axis(graph.nodes, graph.node_dims) is None:
        return read.tensor[:, None] * np.ones(len(graph.nodes)), read  # the same for every node
    read = own_axis_last(read, graph.nodes, graph.node_dims)
    table = in_label_order(read, graph.nodes, "node")
    if not is_tensor(offset):
        read_vector("offset", current_value(table), graph.nodes, "node")  # refuses NaN
    return table, read


def match_groups(
    graph: Graph,
    offset: ValuesLike | None,
    groups: Categories | Tensor | None,
    rows: Rows,
    varying: Sequence[Labelled],
) -> tuple[Tensor, Tensor, Array]:
    """Return offsets of shape ``(group, node)``, and the group of each row (or 0 for all).

    Last comes each group's row of the parameters that are ``varying`` by group, if any are.
    """
    table, read = _read_offset(graph, offset)
    if table.ndim > 2 or (table.ndim == 1 and offset is not None and groups is not None):
        raise ModelError(
            f"offset has {table.ndim} dimensions, and must be (group, node) with groups=, "
            "or (row, node) without."
        )
    if groups is None and table.ndim == 1:
        return table[None], pt.constant(0, dtype="int64"), None
    if groups is None:
        order, every = row_order(read, rows), table.type.shape[0] or table.shape[0]
        return table, pt.arange(every, dtype="int64") if order is None else pt.constant(order), None
    if offset is None and not varying:
        raise ModelError(
            "groups= has no effect unless the parameters vary by group. Use gd.SEM.prior(net, "
            "data, groups=...), or give parameters, or offset=, with dims=('group', 'node')."
        )
    if any(len(own.shape) != 2 for own in varying):
        raise ModelError("With groups=, the SEM's parameters may have one leading dimension only.")
    if isinstance(groups, Categories):
        codes, levels = pt.constant(groups.codes, dtype="int64"), groups.levels
        models = [_group_rows(levels, own) for own in varying]
        if any((own != models[0]).any() for own in models):
            raise ModelError("The parameters list the groups in different orders. Use one dim.")
        blank = pt.zeros((len(levels), len(graph.nodes)))
        table = blank if offset is None else table[_group_rows(levels, read)]
        return table, codes, models[0] if models else None
    if groups.ndim != 1 or not groups.dtype.startswith(("int", "uint")):
        raise DataError("groups given as pm.Data must hold one whole number for each row.")
    codes = in_row_order(Labelled.read("groups", groups), rows).astype("int64")
    if offset is None:
        table = pt.zeros((varying[0].tensor.shape[0], len(graph.nodes)))
    elif (labels := read.labels[0]) and type(labels[0]) is int and not merely_counts(labels):
        raise DataError(
            "groups given as pm.Data are positions among the offset's rows, and could be taken "
            f"for their labels ({join_labels(labels)}). Give those rows text labels."
        )
    codes = pt.where(codes < 0, table.shape[0], codes)  # out of range, not wrapped
    return table, codes, slice(None) if varying else None


def _group_rows(levels: Sequence[Hashable], offset: Labelled) -> Ints:
    """Return each group's row of the offset: by label, else by its number, else in order."""
    labels, length = offset.labels[0], offset.shape[0]
    numbered = all(type(level) is int and 0 <= level < (length or np.inf) for level in levels)
    rows = np.array(levels) if numbered else np.arange(len(levels))
    if labels is None or (merely_counts(labels) and type(levels[0]) is not int):
        _check_no_other_order(levels, rows, offset)
        if not numbered and length not in (None, len(levels)):
            raise ModelError(
                f"{offset.what} has {length} rows, but there are {len(levels)} groups "
                f"({join_labels(levels)}). Give it one row for each."
            )
        return rows
    found = find_labels(labels, levels)
    if numbered and found.max() < 0:
        return rows
    if absent := [level for level, row in zip(levels, found, strict=True) if row < 0]:
        raise DataError(
            f"{offset.what} has no row for the group {join_labels(absent)}."
            f"{suggest(absent[0], labels)} Its rows are {join_labels(labels)}."
        )
    if numbered and (found != rows).any():
        raise DataError(
            f"The groups {join_labels(levels)} could be positions or labels of the rows of "
            f"{offset.what} ({join_labels(labels)}). Give both of them text labels."
        )
    return found


def _check_no_other_order(levels: Sequence[Hashable], rows: Ints, offset: Labelled) -> None:
    """Refuse to read a variable's rows by position if the model lists the groups otherwise."""
    offset.check_positional(0, levels)
    model = root_model()
    for dim in model.coords if model and constant_value(offset.tensor) is None else ():
        if (labels := coordinate(dim)) and len(labels) == offset.shape[0]:
            found = find_labels(labels, levels)
            if found.min() >= 0 and (found != rows).any():
                raise ModelError(
                    f"The rows of {offset.what} have no labels, and the dimension {dim!r} lists "
                    f"the groups in an order of its own ({join_labels(labels)}). Say which order "
                    f"it follows with pm.Deterministic(name, value, dims=({dim!r}, ...))."
                )
