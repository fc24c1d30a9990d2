"""The inputs of the network's random variable, and checks that they describe the same rows."""

from typing import NamedTuple, Self

import numpy as np
import pytensor.tensor as pt
from pymc.data import MinibatchOp
from pytensor.graph import Variable, graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.type import RandomType

from pm_gaussdep._shared.errors import DataError
from pm_gaussdep._shared.model.tensors import constant_value, current_shape
from pm_gaussdep._shared.types import Array, Ints
from pm_gaussdep.network.graph import Graph, read_edges
from pm_gaussdep.network.readings import Readout


class RVInputs(NamedTuple):
    """The inputs of the random variable, in order."""

    intercepts: Array
    #: These four have an axis of groups before their own, of length 1 if all groups share them.
    weights: Array
    sigma: Array
    #: ``measurement_sigma``.
    noise: Array
    correlations: Array
    #: Shape ``(group, node)``, and each row's group. Row offsets are groups of one row.
    offset: Array
    groups: Array
    #: Which cells are set, and to what; NaN where the value is to be read from the data.
    mask: Array
    levels: Array
    #: The value of each input.
    doses: Array
    #: Each row's depth, and `Readout.limits`.
    depth: Array
    limits: Array
    #: The two ends of each edge and of each link, and `Graph.order`.
    edges: Array
    links: Array
    order: Array

    @property
    def graph(self) -> Graph:
        """The graph that the constant inputs describe, with positions as its labels."""
        edges, links, order = (np.array(constant_value(part)) for part in self[-3:])
        size, columns = len(order), len(order) + self.doses.type.shape[-1]
        spans = range(size), range(size, columns), range(columns, edges.max(initial=0) + 1)
        nodes, inputs, hidden = map(tuple, spans)
        return Graph(nodes, read_edges(edges.T), order, None, inputs, hidden, read_edges(links.T))

    @property
    def size(self) -> int:
        """The number of nodes."""
        return self.sigma.type.shape[-1]

    @property
    def is_direct(self) -> bool:
        """Whether no node is counted or has a limit."""
        limits: Array = constant_value(pt.as_tensor(self.limits))
        return np.array_equal(limits, Readout.plain(self.size).limits)

    @property
    def is_regression(self) -> bool:
        """Whether each node's reading is one regression, which needs no compiled kernel."""
        exact = (noise := constant_value(self.noise)) is not None and not noise.any()
        return exact and self.is_direct and not self.by_group and self.graph.is_recursive

    @property
    def by_group(self) -> bool:
        """Whether any parameter but the intercepts differs among the groups."""
        return not all(part.type.broadcastable[-2] for part in self[1:5])

    def for_rows(self) -> Self:
        """Return the inputs with each row's parameters in place of the axis of groups."""
        own = (p[..., 0, :] if p.type.broadcastable[-2] else p[self.groups] for p in self[1:5])
        return self._replace(**dict(zip(self._fields[1:5], own, strict=True)))

    def by_row(self) -> dict[str, Array]:
        """Return the inputs that have one entry for each row."""
        axes = {"mask": 2, "levels": 2, "doses": 2, "groups": 1, "depth": 1}
        return {name: part for name, part in self._asdict().items() if part.ndim == axes.get(name)}

    def take(self, rows: Ints) -> Self:
        """Return the same rows in another order."""
        parts = self.by_row().items()
        return self._replace(**{k: v[rows] for k, v in parts if not v.type.broadcastable[0]})

    def reorder(self, nodes: Ints) -> Self:
        """Return the same network with its nodes in another order."""
        by_node = ("intercepts", "sigma", "noise", "offset", "mask", "levels", "limits")
        moved = np.arange(max(len(nodes), self.edges[0].max(initial=0) + 1))
        moved[nodes] = np.arange(len(nodes))
        parts = {name: getattr(self, name)[..., nodes] for name in by_node}
        return self._replace(**parts, **{k: moved[getattr(self, k)] for k in self._fields[-3:]})


_RESIZE = "The data, do, groups and row coordinates must be pm.Data and be resized together."
_check_resized = CheckAndRaise(DataError, _RESIZE)


#: What messages call the inputs that have rows.
_NAMES = {"mask": "do", "levels": "Do.values", "doses": "the inputs", "groups": "groups or offset"}


def check_rows(value: Array | None, given: RVInputs) -> None:
    """Refuse parts that now differ in their number of rows, or are not picked together."""
    parts = {"the data": value} if value is not None and value.ndim == 2 else {}
    for name, part in given.by_row().items():
        if name not in ("levels", "doses") or not (part is value or part.type.broadcastable[0]):
            parts[_NAMES.get(name, name)] = part
    lengths = {what: current_shape(part)[0] for what, part in parts.items()}
    if len(set(lengths.values()) - {None}) > 1:
        sizes = ", ".join(f"{n} in {what}" for what, n in lengths.items() if n is not None)
        resizable = any(part.type.shape[0] is None for part in parts.values())
        remedy = _RESIZE if resizable else "They must agree."
        raise DataError(f"Mismatched lengths: the rows number {sizes}. {remedy}")
    if _minibatches(given.offset):
        parts["groups or offset"] = given.offset
    picks = {frozenset(_minibatches(part)) for part in parts.values()}
    if len(picks) > 1 or any(len(one) > 1 for one in picks):
        raise DataError(
            f"The rows of {' and '.join(parts)} are not picked by the same minibatch, so they "
            "would not belong together. Batch them in one call, as in "
            "values, mask = pm.Minibatch(values, mask, batch_size=100)."
        )


def resized_together(result: Array, value: Array, given: RVInputs) -> Array:
    """Return ``result``, checking when it is computed that the parts fit ``value``."""
    if value.ndim < 2:
        return result
    parts = given.by_row().values()
    fits = [pt.eq(value.shape[-2], p.shape[0]) for p in parts if not p.type.broadcastable[0]]
    return _check_resized(result, *fits) if fits else result


def _minibatches(part: Array) -> set[Variable]:
    """Return the random generator of each call to ``pm.Minibatch`` that picks a tensor's rows."""
    nodes = [variable.owner for variable in ancestors([part])]
    sources = {node.inputs[-1] for node in nodes if node and isinstance(node.op, MinibatchOp)}
    return {source for source in sources if isinstance(source.type, RandomType)}


def as_observed(table: Array) -> Array:
    """Return columns taken from a minibatch as a minibatch, the only random data PyMC accepts."""
    batches = [v for v in ancestors([table]) if v.owner and isinstance(v.owner.op, MinibatchOp)]
    if len(batches) != 1 or batches[0] is table:
        return table
    inner = batches[0].type()
    return MinibatchOp([inner], [graph_replace(table, {batches[0]: inner})])(batches[0])
